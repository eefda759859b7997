"""One POST to somebody else's server, with a deadline."""

import asyncio
from collections.abc import Mapping

import aiohttp
from yarl import URL


async def post_json(
    session: aiohttp.ClientSession,
    url: str | URL,
    body: bytes,
    seconds: float,
    headers: Mapping[str, str] | None = None,
    *,
    redirects: bool = False,
) -> str:
    """Why it failed, if it did."""
    headers = {"content-type": "application/json", **(headers or {})}
    try:
        async with (
            asyncio.timeout(seconds),
            session.post(url, data=body, headers=headers, allow_redirects=redirects) as response,
        ):
            return "" if response.status // 100 == 2 else f"HTTP {response.status}"
    except (aiohttp.ClientError, TimeoutError) as error:
        return type(error).__name__  # its text may hold the URL's password
