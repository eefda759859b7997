"""Whether Bybit's REST API answers from here, and whether the clocks agree."""

import time
from functools import partial

from yarl import URL

from tailwatch.bybit import wire
from tailwatch.core.sources import SIMULATED
from tailwatch.doctor.findings import REPORT_IT, Fault, Section
from tailwatch.doctor.probe import NO_REST, Probe
from tailwatch.doctor.remedies import REGION_CODES
from tailwatch.market.origin import same_by_name
from tailwatch.settings.sections import BybitSettings

# Seconds. A proposal expires after a minute, and a heartbeat after a minute and a half.
_CLOCK_DRIFTS, _CLOCK_BREAKS_POSTS = 1.0, 30.0
# Any reply gives the time, so the second stands in if only the first endpoint is broken.
_FIRST_REQUESTS: dict[str, dict[str, str]] = {
    "/v5/market/time": {},
    "/v5/market/instruments-info": {"category": "linear", "limit": "1"},
}


async def check_exchange(probe: Probe, section: Section) -> float | None:
    """Sets `probe.now`. Gives the clock's offset, if there is a real clock to compare with."""
    check_hosts(probe.settings.bybit, section)
    faults: list[Fault] = []
    for path, query in _FIRST_REQUESTS.items():
        sent = time.time()
        reply = await probe.attempt(
            partial(probe.rest.get, path, query, wire.Clock), "bybit.rest_url"
        )
        if isinstance(reply, Fault):
            faults.append(reply)
        elif not reply[1]:
            faults.append(Fault(f"{path}: the reply does not give the time", REPORT_IT))
        else:
            probe.now, stamp = reply[1] // 1000, reply[1] / 1000
            break
    if faults:
        section.fault("REST", faults[0])
    else:
        section.ok("REST", "it answers")
    if blocked := next(filter(_is_blocked, faults), None):
        section.fail("region", "Bybit refuses this address", blocked.remedy)
    elif probe.now:
        section.ok("region", "market data is served to this address")
    else:
        section.fault("region", NO_REST)
    if not probe.now:
        section.fault("clock", NO_REST)
        return None
    # The reply was stamped at some moment between the request and now.
    offset: float | None = stamp - min(max(stamp, sent), time.time())
    if probe.rest.source in SIMULATED:
        offset = probe.rest.recorded_clock_offset
    _check_clock(probe, offset, section)
    return offset


def _is_blocked(fault: Fault) -> bool:
    return fault.status in (403, 451) or fault.code in REGION_CODES


def _check_clock(probe: Probe, offset: float | None, section: Section) -> None:
    settings = probe.settings
    if offset is None:
        section.ok("clock", "the simulator keeps a time of its own, so there is none to compare")
        return
    if abs(offset) <= _CLOCK_DRIFTS:
        section.ok("clock", f"it is within {_CLOCK_DRIFTS:.0f} s of Bybit's")
        return
    posts = settings.alertmanager.urls or (settings.hedging and settings.hedging.webhook_url)
    (section.fail if posts and abs(offset) > _CLOCK_BREAKS_POSTS else section.warn)(
        "clock",
        f"it is {abs(offset):,.1f} s {'behind' if offset > 0 else 'ahead of'} Bybit's. Risk and "
        "signatures go by Bybit's clock, but alerts and hedge proposals are dated by this one",
        "Set this machine's clock by NTP, as with `timedatectl set-ntp true`.",
    )


def check_hosts(bybit: BybitSettings, section: Section) -> None:
    """Hosts of two networks would each answer, and give a book the wrong prices."""
    rest, public = (URL(url).host or "" for url in (bybit.rest_url, bybit.ws_url))
    if public.startswith("stream-demo."):
        section.fail(
            "hosts",
            "demo trading's host has no public streams",
            "Take bybit.ws_url out. The private stream follows bybit.rest_url.",
        )
    elif "bybit" in rest and "bybit" in public and same_by_name(rest, public) is False:
        section.fail(
            "hosts",
            f"{rest} and {public} are of different networks",
            "Set both bybit.rest_url and bybit.ws_url to testnet's, or neither.",
        )
