"""One POST to somebody else's server, with a deadline."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz

import aiohttp
from yarl import URL

# After any other redirect a client sends a GET with no body, whose 200 would look like delivery.
_REDIRECTS_THAT_KEEP_THE_BODY = (307, 308)
_MOST_REDIRECTS = 5


@dataclass(frozen=True)
class PostResult:
    failure: str = ""  # empty if it was delivered
    status: int | None = None
    retry_after: float = 0.0  # seconds that the server asked to be left alone


async def post_json(
    session: aiohttp.ClientSession,
    url: str | URL,
    body: bytes,
    seconds: float,
    headers: Mapping[str, str] | None = None,
    *,
    redirects: bool = False,
) -> PostResult:
    """With `redirects`, a 307 or a 308 is followed. Any other redirect is a failure."""
    url, headers = URL(url), {"content-type": "application/json", **(headers or {})}
    try:
        async with asyncio.timeout(seconds):
            for _ in range(_MOST_REDIRECTS + 1):
                async with session.post(
                    url, data=body, headers=headers, allow_redirects=False
                ) as response:
                    target = _redirect_target(url, response)
                if not (redirects and target and response.status in _REDIRECTS_THAT_KEEP_THE_BODY):
                    break
                url = target
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        return PostResult(type(error).__name__)  # its text may hold the URL's password
    if response.status // 100 == 2:
        return PostResult(status=response.status)
    redirected = f", a redirect to {target.origin()}: set the final URL" if target else ""
    return PostResult(
        f"HTTP {response.status}{redirected}",
        response.status,
        _seconds_to_wait(response.headers.get("Retry-After", "")),
    )


def _redirect_target(url: URL, response: aiohttp.ClientResponse) -> URL | None:
    """The URL's user and password go with it only within the same origin."""
    if response.status // 100 != 3 or "Location" not in response.headers:
        return None
    target = url.join(URL(response.headers["Location"]))
    if url.user and target.origin() == url.origin():
        return target.with_user(url.user).with_password(url.password)
    return target


def _seconds_to_wait(retry_after: str) -> float:
    """The header holds either seconds or a date. One that holds neither asks for nothing."""
    if retry_after.isascii() and retry_after.isdecimal():
        return float(retry_after)
    date = parsedate_tz(retry_after)
    return max(mktime_tz(date) - time.time(), 0.0) if date and date[0] <= 9999 else 0.0
