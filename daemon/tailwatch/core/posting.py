"""One POST to somebody else's server, with a deadline."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime

import aiohttp
from yarl import URL

from tailwatch.core.failures import why_unanswered

# After any other redirect a client sends a GET with no body, whose 200 would look like delivery.
_REDIRECTS_THAT_KEEP_THE_BODY = (307, 308)
_MOST_REDIRECTS = 5
_LONGEST_WAIT = 86_400.0
_JSON = {"content-type": "application/json"}


@dataclass(frozen=True)
class PostResult:
    failure: str = ""  # empty if it was delivered
    status: int | None = None
    retry_after: float = 0.0  # seconds that the server asked to be left alone, up to a day
    web_page: bool = False  # it was accepted with a page of HTML, such as a proxy's login form


async def post_json(
    session: aiohttp.ClientSession,
    url: str | URL,
    body: bytes,
    seconds: float,
    headers: Mapping[str, str] | None = None,
    *,
    redirects: bool = False,
) -> PostResult:
    """With `redirects`, a 307 or a 308 is followed. Any other redirect is a failure.

    `headers`, and the URL's user and password, go only to the URL's own origin.
    """
    try:
        first = url = URL(url)
        async with asyncio.timeout(seconds):
            for _ in range(_MOST_REDIRECTS + 1):
                sent = _JSON
                if url.origin() == first.origin():
                    url = url.with_user(first.user).with_password(first.password)
                    sent = {**_JSON, **(headers or {})}
                async with session.post(
                    url, data=body, headers=sent, allow_redirects=False
                ) as response:
                    target = _redirect_target(url, response)
                if not (redirects and target and _may_follow(url, response.status, target)):
                    return _result(response, target)
                url = target
    except ValueError:
        return PostResult("its address cannot be used")
    except (aiohttp.ClientError, TimeoutError) as error:
        return PostResult(why_unanswered(error))
    return PostResult(f"HTTP {response.status}, after too many redirects", response.status)


def _redirect_target(url: URL, response: aiohttp.ClientResponse) -> URL | None:
    """None unless the answer is a redirect to somewhere that could take a POST."""
    if response.status // 100 != 3 or "Location" not in response.headers:
        return None
    try:
        target = url.join(URL(response.headers["Location"]))
        return target if target.scheme in ("http", "https") and target.host else None
    except ValueError:
        return None


def _may_follow(url: URL, status: int, target: URL) -> bool:
    loses_tls = (url.scheme, target.scheme) == ("https", "http")
    return status in _REDIRECTS_THAT_KEEP_THE_BODY and not loses_tls


def _result(response: aiohttp.ClientResponse, target: URL | None) -> PostResult:
    if response.status // 100 == 2:
        web_page = response.content_type == "text/html" and response.content_length != 0
        return PostResult(status=response.status, web_page=web_page)
    redirected = f", a redirect to {target.origin()}: set the final URL" if target else ""
    return PostResult(
        f"HTTP {response.status}{redirected}",
        response.status,
        min(_seconds_to_wait(response.headers), _LONGEST_WAIT),
    )


def _seconds_to_wait(headers: Mapping[str, str]) -> float:
    """Retry-After holds either seconds or a date. One that holds neither asks for nothing."""
    retry_after = headers.get("Retry-After", "").strip()
    if retry_after.isascii() and retry_after.isdecimal():
        return float(retry_after)
    until = _epoch_seconds(retry_after)
    # The date is by the server's clock, which may not agree with ours.
    now = _epoch_seconds(headers.get("Date", "")) or time.time()
    return max(until - now, 0.0) if until else 0.0


def _epoch_seconds(http_date: str) -> float | None:
    try:
        date = parsedate_to_datetime(http_date)
    except (ValueError, OverflowError):
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
