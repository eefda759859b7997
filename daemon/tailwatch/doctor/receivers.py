"""Whether Alertmanager and the hedge receiver can be reached. Neither is told anything."""

import asyncio
from functools import partial
from urllib.request import getproxies, proxy_bypass

from yarl import URL

from tailwatch.alerting.alertmanager import post_alerts
from tailwatch.doctor.findings import Fault, Section
from tailwatch.doctor.probe import Probe

_CONNECT_WITHIN = 5.0


async def check_receivers(probe: Probe, section: Section) -> None:
    peers, hedging = list(map(URL, probe.settings.alertmanager.urls)), probe.settings.hedging
    faults = await asyncio.gather(*(_try_alertmanager(probe, peer) for peer in peers))
    for peer, fault in zip(peers, faults, strict=True):
        name = f"Alertmanager at {peer.origin()}"
        if fault:
            section.fault(name, fault)
        else:
            section.ok(name, "it accepts an empty list of alerts")
    if hedging and hedging.webhook_url:
        url = URL(hedging.webhook_url)
        name = f"hedge receiver at {url.origin()}"
        if url.scheme in getproxies() and not proxy_bypass(url.host or ""):
            detail = "it is reached through a proxy, so it cannot be tried without a request"
            section.warn(name, detail, "If it needs no proxy, name its host in NO_PROXY.")
        elif fault := await _try_connecting(probe, url, "hedging.webhook_url"):
            section.fault(name, fault)
        else:
            section.ok(name, "it accepts a connection; nothing was sent")


async def _try_alertmanager(probe: Probe, peer: URL) -> Fault | None:
    """An empty list takes the way that alerts take, and neither fires nor resolves any."""
    setting = "alertmanager.urls"
    result = await probe.attempt(partial(post_alerts, probe.session, peer, []), setting)
    if isinstance(result, Fault):
        return result
    if not result.failure:
        return None
    if result.status in (401, 403):
        return Fault(result.failure, f"Give its user and password in the URL in {setting}.")
    if result.status:
        return Fault(result.failure, f"In {setting}, give Alertmanager's own URL, without /api/v2.")
    # A failed post gives only the name of its error, and a bare connection says more.
    return await _try_connecting(probe, peer, setting) or Fault(
        f"it accepts a connection, and gives no answer ({result.failure})",
        f"Check {setting}, and that Alertmanager is well.",
    )


async def _try_connecting(probe: Probe, url: URL, setting: str) -> Fault | None:
    async def connect() -> None:
        _, writer = await asyncio.open_connection(url.host, url.port, ssl=url.scheme == "https")
        writer.close()

    return await probe.attempt(connect, setting, _CONNECT_WITHIN)
