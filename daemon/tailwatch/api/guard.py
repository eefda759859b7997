"""Who may ask: the token, other sites' pages, how many at once, and how slowly."""

import asyncio
import contextlib
import hmac
import ipaddress
from collections.abc import Iterable

from aiohttp import BasicAuth, web
from aiohttp.typedefs import Handler, Middleware
from pydantic import SecretStr
from yarl import URL

from tailwatch.api.responses import refusal
from tailwatch.report.latest import LatestReport
from tailwatch.settings import Settings
from tailwatch.settings.values import split_address

MOST_AT_ONCE = 256
MOST_BODY_BYTES = 2**20
BODY_WITHIN = 10.0

_PROBES = ("/healthz", "/readyz")


def presents(
    request: web.Request, tokens: Iterable[SecretStr | None], *, basic: bool = False
) -> bool:
    """Whether the request has one of the tokens. `basic` accepts it as a password too."""
    header = request.headers.get("Authorization", "")
    scheme, _, given = header.partition(" ")
    if basic and scheme.lower() == "basic":
        try:
            given = BasicAuth.decode(header, encoding="utf-8").password
        except ValueError:
            return False
    elif scheme.lower() != "bearer":
        return False
    offered = given.strip().encode(errors="replace")
    return any(
        hmac.compare_digest(offered, token.get_secret_value().encode()) for token in tokens if token
    )


def guard(latest: LatestReport) -> Middleware:
    serving = 0

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal serving
        settings = latest.report.settings
        if _is_from_another_site(request, settings):
            raise refusal(web.HTTPForbidden, "this host or origin is not allowed: see api.hosts")
        if request.path in _PROBES:
            return await handler(request)
        api = settings.api
        if api.token and not presents(request, (api.token, api.write_token), basic=True):
            raise refusal(
                web.HTTPUnauthorized,
                "a token is needed",
                {"WWW-Authenticate": 'Basic realm="Tailwatch"'},
            )
        if request.path == "/metrics":
            return await handler(request)
        # A request counts only once it has come whole, so stalled ones keep no other out.
        await _receive_body(request)
        if serving >= MOST_AT_ONCE:
            raise refusal(web.HTTPServiceUnavailable, f"{MOST_AT_ONCE} requests are being served")
        serving += 1
        try:
            return await handler(request)
        finally:
            serving -= 1

    return middleware


async def _receive_body(request: web.Request) -> None:
    if (request.content_length or 0) > MOST_BODY_BYTES:
        raise web.HTTPRequestEntityTooLarge(MOST_BODY_BYTES, request.content_length or 0)
    try:
        async with asyncio.timeout(BODY_WITHIN):
            await request.read()
    except TimeoutError:
        raise refusal(web.HTTPRequestTimeout, "the body did not come in time") from None
    except (ConnectionError, web.RequestPayloadError) as error:
        raise refusal(web.HTTPBadRequest, f"the body cannot be read: {error}") from None


def _is_from_another_site(request: web.Request, settings: Settings) -> bool:
    """A cross-site request shows in Origin or, with DNS rebinding, in Host."""
    try:
        asked = URL(f"http://{request.host}")
        origin = URL(request.headers.get("Origin") or str(asked))
    except ValueError:
        return True
    hosts = {host.lower() for host in settings.api.hosts}
    if origin.raw_authority != asked.raw_authority and origin.host not in hosts:
        return True
    # Unless it listens on loopback, the daemon knows its host names only from the settings.
    local = _is_loopback(split_address(settings.listen)[0])
    if not (local or hosts):
        return False
    return not (asked.host in (*hosts, "localhost") or _address(asked.host or ""))


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with contextlib.suppress(ValueError):  # not an IP address
        return ipaddress.ip_address(host)
    return None


def _is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"
