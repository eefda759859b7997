"""Bybit's REST API, paged and within its rate limit."""

import asyncio
import statistics
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from urllib.parse import unquote, urlencode

import aiohttp
from yarl import URL

from tailwatch.bybit import wire
from tailwatch.bybit.margin_wire import Collateral, Depth, PriceLimit, RiskLimit, risk_tiers
from tailwatch.core.contracts import Contract, ListedContract
from tailwatch.core.failures import why_unanswered
from tailwatch.core.market_data import Candle, OptionTicker
from tailwatch.core.sources import BYBIT, SIMULATED, SOURCE_HEADER, WORST_CLOCK
from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.margin.closing import OrderBook
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

TIMEOUT = 10.0
PAGE_ROWS = 1_000  # of candles
BAR_SIZES = tuple(sorted(wire.INTERVALS))  # in seconds
MOST_PAGES = 50
BAN_SECONDS = 600.0
TOO_MANY_VISITS = 10006
RATE_LIMIT_CODES = (TOO_MANY_VISITS, 10018)

_THROTTLE_PAUSE = 1.0
_MOST_REPLY_BYTES = 16 * 2**20
_IDLE_TURNS = 2  # that must have gone unused


class RestError(TailwatchError):
    """A request failed. It may succeed later."""

    def __init__(
        self,
        message: str,
        code: int | None = None,
        *,
        status: int | None = None,
        cause: Exception | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code  # Bybit's, if it gave one
        self.status = status  # HTTP's, if that was not 200
        self.cause = cause  # what kept a reply from coming, or from being read

    def reworded(self, message: str) -> "RestError":
        return RestError(message, self.code, status=self.status, cause=self.cause)


# Gives the headers that sign a query string.
Signer = Callable[[str], dict[str, str]]


def query_for(key: str) -> dict[str, str]:
    contract = Contract.of(key)
    return {"category": contract.category, "symbol": contract.symbol}


class Rest:
    def __init__(
        self, session: aiohttp.ClientSession, url: str, requests_per_second: float
    ) -> None:
        self.requests: Counter[str] = Counter(ok=0, error=0)
        self.server_time = 0  # in the latest reply
        self.source = ""  # whose market that reply was of; empty until there is one
        self._session, self._url = session, url.rstrip("/")
        self._spacing = 1 / requests_per_second
        self.clock_offset: float | None = None  # the exchange's clock less the wall's, in seconds
        self.heard = 0.0  # the monotonic time of that reply
        self._leads: deque[float] = deque(maxlen=9)  # of its clock over the monotonic one
        self._next_turn = self._banned_until = 0.0

    def now(self) -> int:
        """The exchange's time in milliseconds.

        It lags by the network's delay, and is never ahead.
        """
        if not self.heard:
            return int(time.time() * 1000)
        return self.server_time + int((time.monotonic() - self.heard) * 1000)

    def true_time(self) -> float:
        """Bybit's time in seconds, since the wall clock may be wrong. In a replay, the wall's."""
        if self.source != BYBIT or not self._leads:
            return time.time()
        now = time.monotonic() + statistics.median(self._leads)  # one late reply changes nothing
        return now if abs(now - time.time()) < WORST_CLOCK else time.time()

    async def ask_the_time(self) -> None:
        await self.get("/v5/market/time", {}, wire.Clock)

    async def instruments(self, category: str, coin: str = "") -> list[ListedContract]:
        """Every instrument that is trading. Options are listed for one `coin` at a time."""

        async def page(query: dict[str, str]) -> wire.Page[wire.InstrumentInfo]:
            return (
                await self.get("/v5/market/instruments-info", query, wire.Page[wire.InstrumentInfo])
            )[0]

        rows = await self.every_row({"category": category, "baseCoin": coin, "limit": "1000"}, page)
        return [row.read(category) for row in rows]

    async def risk_tiers(self, key: str) -> RiskTiers:
        page, _ = await self.get("/v5/market/risk-limit", query_for(key), wire.Page[RiskLimit])
        if not (rows := [row for row in page.rows if row.symbol == Contract.of(key).symbol]):
            raise RestError("Bybit lists none")
        return risk_tiers(rows)

    async def collateral_tiers(self) -> dict[str, CollateralTiers]:
        """By coin."""
        page, _ = await self.get("/v5/spot-margin-trade/collateral", {}, wire.Page[Collateral])
        if not page.rows:
            raise RestError("Bybit lists none")
        return {row.currency: row.tiers for row in page.rows}

    async def option_tickers(self, coin: str) -> tuple[list[OptionTicker], int]:
        """A coin's whole chain, and the server's time."""
        query = {"category": "option", "baseCoin": coin}
        page, now = await self.get("/v5/market/tickers", query, wire.Page[wire.OptionRow])
        return [row.read(now) for row in page.rows], now

    async def order_book(self, key: str) -> tuple[OrderBook, float]:
        """As many levels as Bybit gives, and their age in seconds: 0 if it gives no time."""
        contract = Contract.of(key)
        levels = 25 if contract.category == "option" else 1_000
        query = query_for(key) | {"limit": str(levels)}
        depth, now = await self.get("/v5/market/orderbook", query, Depth)
        if depth.symbol != contract.symbol:
            raise RestError(f"Bybit sent that of {depth.symbol}")
        sides = sorted(depth.bids, reverse=True), sorted(depth.asks)
        bids, asks = (floats(side).reshape(-1, 2) for side in sides)
        age = (now - depth.time) / 1000 if depth.time else 0.0
        return OrderBook(bids, asks, contract.unit, levels), age

    async def price_band(self, key: str) -> tuple[float, float]:
        """The lowest price of a sale, and the highest of a purchase. Options have none."""
        band, _ = await self.get("/v5/market/price-limit", query_for(key), PriceLimit)
        if band.symbol != Contract.of(key).symbol or band.lowest_sale >= band.highest_purchase:
            raise RestError(f"Bybit's reply makes no sense: {band}")
        return band.lowest_sale, band.highest_purchase

    async def every_row(
        self,
        query: dict[str, str],
        fetch: Callable[[dict[str, str]], Awaitable[wire.Page[wire.Row]]],
    ) -> list[wire.Row]:
        """A partial list is never returned."""
        return [row async for rows in self.pages(query, fetch) for row in rows]

    async def pages(
        self,
        query: dict[str, str],
        fetch: Callable[[dict[str, str]], Awaitable[wire.Page[wire.Row]]],
    ) -> AsyncIterator[list[wire.Row]]:
        """Follow the cursors to the last page."""
        cursors = [""]
        while len(cursors) <= MOST_PAGES:
            # Cursors arrive percent-encoded, and would otherwise be encoded twice.
            page = await fetch(query | {"cursor": unquote(cursors[-1])})
            yield page.rows
            if not page.rows or (page.next_page_cursor or "") in cursors:
                return
            cursors.append(page.next_page_cursor or "")
        raise RestError(f"a list has over {MOST_PAGES} pages")

    async def kline_pages(
        self, key: str, seconds: int, start: int, end: int
    ) -> AsyncIterator[tuple[list[Candle], int]]:
        """The candles that start from `start` to `end` (seconds), and the server's time.

        Pages come newest first. Each asks for no more than it can hold, so none is cut short.
        """
        for last in range(end - end % seconds, start - 1, -PAGE_ROWS * seconds):
            first = max(start, last - (PAGE_ROWS - 1) * seconds)
            query = query_for(key) | {
                "interval": wire.INTERVALS[seconds],
                "start": str(first * 1000),
                "end": str(last * 1000),
                "limit": str(PAGE_ROWS),
            }
            page, now = await self.get("/v5/market/kline", query, wire.KlinePage)
            yield [c for c in page.candles if first * 1000 <= c.start <= last * 1000], now

    async def get(
        self, path: str, query: dict[str, str], kind: type[wire.Result], sign: Signer | None = None
    ) -> tuple[wire.Result, int]:
        """The result, and the server's time. Parameters that are empty are left out."""
        await self._wait_turn()
        encoded = urlencode({name: value for name, value in query.items() if value})
        try:
            url = URL(f"{self._url}{path}?{encoded}", encoded=True)
            reply = wire.decode_reply(await self._fetch(url, sign(encoded) if sign else {}), kind)
        except RestError as error:
            self.requests["error"] += 1
            raise error.reworded(f"{path}: {error}") from None
        except (wire.WireError, aiohttp.ClientError, TimeoutError) as error:
            self.requests["error"] += 1
            if isinstance(error, wire.WireError):
                raise RestError(f"{path}: {error}", cause=error) from None
            raise RestError(
                f"Bybit does not answer: {why_unanswered(error)}", cause=error
            ) from None
        self.requests["error" if reply.result is None else "ok"] += 1
        if reply.time:
            self.server_time, self.heard = reply.time, time.monotonic()
            self.clock_offset = reply.time / 1000 - time.time()
            self._leads.append(reply.time / 1000 - self.heard)
        # An account's limit is for one endpoint, so the other requests need not wait.
        if reply.code in RATE_LIMIT_CODES and not (sign and reply.code == TOO_MANY_VISITS):
            self._slow_down()
        if reply.result is None:
            raise RestError(f"{path}: Bybit answered {reply.code}: {reply.message}", reply.code)
        return reply.result, reply.time

    async def _fetch(self, url: URL, headers: dict[str, str]) -> bytes:
        async with (
            asyncio.timeout(TIMEOUT),
            self._session.get(url, headers=headers, allow_redirects=False) as response,
        ):
            if response.status == 403:
                self._banned_until = time.monotonic() + BAN_SECONDS
                self._refuse_if_banned()
            if response.status == 429:
                self._slow_down()
            if response.status != 200:
                raise RestError(f"HTTP {response.status}", status=response.status)
            self._read_headers(response.headers)
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > _MOST_REPLY_BYTES:
                    raise RestError(f"the reply is over {_MOST_REPLY_BYTES:,} bytes")
            return bytes(body)

    def _read_headers(self, headers: Mapping[str, str]) -> None:
        named = headers.get(SOURCE_HEADER, "")
        self.source = named if named in SIMULATED else BYBIT

    async def wait_until_idle(self) -> None:
        """For a request that can wait, so that it takes a turn that no other wants."""
        while True:
            if (left := self._next_turn + _IDLE_TURNS * self._spacing - time.monotonic()) <= 0:
                return
            await asyncio.sleep(left)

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
                f"refuses; REST is paused for another {left:.0f} s",
                status=403,
            )
