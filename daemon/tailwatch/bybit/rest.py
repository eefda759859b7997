"""Bybit's public REST API, paged and within its rate limit."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator
from urllib.parse import unquote

import aiohttp

from tailwatch.bybit import wire
from tailwatch_engine.errors import TailwatchError

TIMEOUT = 10.0
BAN_SECONDS = 600.0

_THROTTLE_PAUSE = 1.0
_RATE_LIMIT_CODES = (10006, 10018)
_MOST_REPLY_BYTES = 16 * 2**20
_MOST_INSTRUMENT_PAGES = 50


class RestError(TailwatchError):
    """A request failed. It may succeed later."""


class Rest:
    def __init__(
        self, session: aiohttp.ClientSession, url: str, requests_per_second: float
    ) -> None:
        self.requests: Counter[str] = Counter(ok=0, error=0)
        self.server_time = 0  # in the latest reply
        self._session, self._url = session, url.rstrip("/")
        self._spacing = 1 / requests_per_second
        self._next_turn = 0.0
        self._banned_until = 0.0

    async def instruments(self, category: str) -> list[wire.Instrument]:
        """Every instrument that is trading. Half a list is never returned."""
        found: list[wire.Instrument] = []
        cursors = [""]
        while len(cursors) <= _MOST_INSTRUMENT_PAGES:
            # Cursors arrive percent-encoded, and would otherwise be encoded twice.
            query = {"category": category, "limit": "1000", "cursor": unquote(cursors[-1])}
            page, _ = await self._get("instruments-info", query, wire.InstrumentPage)
            found += page.rows
            if not page.rows or page.next_page_cursor in cursors:
                return found
            cursors.append(page.next_page_cursor)
        raise RestError(f"the list of {category} instruments does not end")

    async def kline_pages(
        self, category: str, symbol: str, seconds: int, start: int, end: int
    ) -> AsyncIterator[tuple[list[wire.Candle], int]]:
        """The candles that start from `start` to `end` (seconds), and the server's time.

        Pages come newest first. Each asks for no more than it can hold, so none is cut short.
        """
        for last in range(end - end % seconds, start - 1, -wire.PAGE_ROWS * seconds):
            first = max(start, last - (wire.PAGE_ROWS - 1) * seconds)
            query = {
                "category": category,
                "symbol": symbol,
                "interval": wire.INTERVALS[seconds],
                "start": str(first * 1000),
                "end": str(last * 1000),
                "limit": str(wire.PAGE_ROWS),
            }
            page, now = await self._get("kline", query, wire.KlinePage)
            yield [c for c in page.candles if first * 1000 <= c.start <= last * 1000], now

    async def _get(
        self, path: str, query: dict[str, str], kind: type[wire.Result]
    ) -> tuple[wire.Result, int]:
        await self._wait_turn()
        try:
            reply = wire.decode_reply(await self._fetch(path, query), kind)
            if reply.code in _RATE_LIMIT_CODES:
                self._slow_down()
            if reply.result is None:
                raise RestError(f"Bybit answered {reply.code}: {reply.message}")
        except (RestError, wire.WireError, aiohttp.ClientError, TimeoutError) as error:
            self.requests["error"] += 1
            raise RestError(f"{path}: {str(error) or 'no answer in time'}") from error
        self.requests["ok"] += 1
        self.server_time = reply.time
        return reply.result, reply.time

    async def _fetch(self, path: str, query: dict[str, str]) -> bytes:
        url, params = f"{self._url}/v5/market/{path}", {k: v for k, v in query.items() if v}
        async with asyncio.timeout(TIMEOUT), self._session.get(url, params=params) as response:
            if response.status == 403:
                self._banned_until = time.monotonic() + BAN_SECONDS
                self._refuse_if_banned()
            if response.status == 429:
                self._slow_down()
            if response.status != 200:
                raise RestError(f"HTTP {response.status}")
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > _MOST_REPLY_BYTES:
                    raise RestError(f"the reply is over {_MOST_REPLY_BYTES:,} bytes")
            return bytes(body)

    async def _wait_turn(self) -> None:
        now = time.monotonic()
        turn = max(now, self._next_turn)
        self._next_turn = turn + self._spacing
        await asyncio.sleep(turn - now)
        self._refuse_if_banned()

    def _slow_down(self) -> None:
        self._next_turn = max(self._next_turn, time.monotonic() + _THROTTLE_PAUSE)

    def _refuse_if_banned(self) -> None:
        left = self._banned_until - time.monotonic()
        if left > 0:
            raise RestError(
                "HTTP 403: this address has broken the rate limit, or is in a region that Bybit "
                f"refuses; REST is paused for another {left:.0f} s"
            )
