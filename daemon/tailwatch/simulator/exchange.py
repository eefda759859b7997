"""A market played through Bybit's v5 API, on a clock that its owner moves."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Self

import msgspec
from aiohttp import web

from tailwatch.bybit.wire import INTERVALS, SECONDS
from tailwatch.core.serving import serving
from tailwatch.simulator.account import Account, AccountFaults
from tailwatch.simulator.faults import Faults
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.playback import Playback
from tailwatch.simulator.pushes import Pushes
from tailwatch.simulator.rest import RestApi
from tailwatch.simulator.streams import Client, StreamApi
from tailwatch_engine.core.times import MINUTE, round_down
from tailwatch_engine.data.bars import Bars

_TICK = 0.1
_QUIET_TICKERS_EVERY = 20  # seconds
_MOST_BARS_A_TICK = 200  # at 4 prints a bar, this stays within Bybit's 1,024 trades a frame


class Exchange:
    """It has one account. The routes under `/simulator` act on it, and are not Bybit's."""

    def __init__(self, market: Mapping[str, Bars], now: float, speed: float = 1.0) -> None:
        self.now, self.speed = now, speed
        self.end = max(bars.end for bars in market.values())
        self.faults = Faults()
        self.address = ""
        self._market = {symbol: Playback(bars) for symbol, bars in market.items()}
        self._bar = min(bars.seconds for bars in market.values())
        self.account = Account(self._price, self.mark_price, lambda: self.now)
        self.rest = RestApi(self._market, lambda: self.now, self.faults, self.account)
        self.streams = StreamApi(self._exists, self.faults, self.account)
        self.pushes = Pushes(self.account, self.faults, lambda topic: self._symbol_feeds("", topic))
        self._trade_ids = itertools.count(1)

    @property
    def urls(self) -> dict[str, str]:
        return {"rest_url": f"http://{self.address}", "ws_url": f"ws://{self.address}"}

    @asynccontextmanager
    async def serving(self, port: int = 0) -> AsyncIterator[Self]:
        app = web.Application()
        app.add_routes(
            [
                *self.rest.routes(),
                *self.streams.routes(),
                web.post("/simulator/fill", self._fill),
                web.put("/simulator/account-faults", self._set_account_faults),
            ]
        )
        async with serving(app, "127.0.0.1", port) as self.address:
            try:
                yield self
            finally:
                self.streams.drop_clients()

    async def play(self) -> None:
        """Run the clock at `speed` until the prices end."""
        last = time.monotonic()
        while self.now < self.end:
            await asyncio.sleep(_TICK)
            elapsed, last = time.monotonic() - last, time.monotonic()
            step = min(elapsed * self.speed, _MOST_BARS_A_TICK * self._bar)
            if step:
                await self.advance_to(min(self.now + step, self.end))

    async def advance_to(self, now: float) -> None:
        """Send the trades, marks and candles of the time that passes."""
        before, self.now = self.now, now
        await self.pushes.send_those_due()
        for symbol, playback in self._market.items():
            if not self._symbol_feeds(symbol):
                continue
            if prints := playback.prints(before, now):
                await self._send_prints(symbol, prints, before)
            for seconds in filter(playback.serves, INTERVALS):
                if self._symbol_feeds(symbol, f"kline.{INTERVALS[seconds]}.{symbol}"):
                    await self._send_candles(symbol, seconds, before)

    async def fill(self, category: str, symbol: str, change: float, index: int = 0) -> None:
        await self.trade(Fill(category, symbol, change, index))

    async def trade(self, *legs: Fill) -> None:
        await self.pushes.tell(self.account.trade(legs))

    async def _fill(self, request: web.Request) -> web.Response:
        order = await request.json()
        await self.fill(
            order["category"],
            order["symbol"],
            float(order["qty"]) * (1 if order["side"] == "Buy" else -1),
        )
        return web.Response()

    def _price(self, symbol: str) -> float:
        """0 if it has none."""
        playback, now = self._market.get(symbol), int(self.now)
        candles = (
            playback.candles(self._bar, now - 10 * self._bar, now, self.now) if playback else []
        )
        return candles[-1].close if candles else 0.0

    async def _set_account_faults(self, request: web.Request) -> web.Response:
        try:
            self.account.faults = msgspec.json.decode(await request.read(), type=AccountFaults)
        except msgspec.DecodeError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return web.Response()

    def mark_price(self, symbol: str) -> float:
        return self._price(symbol) * (1 + self.faults.mark_gaps.get(symbol, 0))

    def index_price(self, symbol: str) -> float:
        return self._price(symbol) * (1 + self.faults.index_gaps.get(symbol, 0))

    async def _send_prints(
        self, symbol: str, prints: list[tuple[float, float]], before: float
    ) -> None:
        quiet, (at, last) = symbol in self.faults.quiet, prints[-1]
        if not quiet:
            await self.send_trades(symbol, prints)
        if gap := self.faults.block_trades.get(symbol):
            blocks = [(at + n / 1000, last * (1 + gap)) for n in (1, 2, 3)]
            await self.send_trades(symbol, blocks, block=True)
        if not quiet or before // _QUIET_TICKERS_EVERY < self.now // _QUIET_TICKERS_EVERY:
            await self.send_mark(symbol, last)

    async def send_trades(
        self, symbol: str, prints: list[tuple[float, float]], *, block: bool = False
    ) -> None:
        trades = [
            {
                "T": int(at * 1000),
                "s": symbol,
                "S": "Buy",
                "v": "0.01",
                "p": str(price),
                "i": str(next(self._trade_ids)),
                "BT": block,
            }
            for at, price in prints
        ]
        await self.send(f"publicTrade.{symbol}", trades)

    async def send_mark(self, symbol: str, price: float) -> None:
        """`price` is the last trade's. The mark and the index lie where the faults put them."""
        topic = f"tickers.{symbol}"
        mark = str(price * (1 + self.faults.mark_gaps.get(symbol, 0)))
        index = str(price * (1 + self.faults.index_gaps.get(symbol, 0)))
        for client in self._symbol_feeds(symbol, topic):
            data = {"symbol": symbol, "lastPrice": str(price)}
            if client.category == "spot":
                data["usdIndexPrice"] = index
            else:
                data |= {"markPrice": mark, "indexPrice": index}
            delta = client.category != "spot" and topic in client.has_snapshot
            client.has_snapshot.add(topic)
            await self._deliver(client, topic, data, "delta" if delta else "snapshot")

    async def send(self, topic: str, data: object) -> None:
        for client in self._symbol_feeds(topic.rpartition(".")[2], topic):
            await self._deliver(client, topic, data, "snapshot")

    async def _send_candles(self, symbol: str, seconds: int, before: float) -> None:
        first, last = round_down(int(before), seconds), round_down(int(self.now), seconds)
        candles = self._market[symbol].candles(seconds, first, last, self.now)
        if symbol in self.faults.quiet and first == last and before // MINUTE == self.now // MINUTE:
            return
        if misstate := self.faults.misstated.get(symbol):
            candles = [misstate(c) if c.confirm else c for c in candles]
        data = [
            {"start": c.start, "end": c.start + seconds * 1000 - 1, "interval": INTERVALS[seconds]}
            | {name: str(getattr(c, name)) for name in ("open", "high", "low", "close", "volume")}
            | {
                "turnover": str(c.volume * c.close),
                "confirm": c.confirm,
                "timestamp": int(self.now * 1000),
            }
            for c in candles
        ]
        if data:
            await self.send(f"kline.{INTERVALS[seconds]}.{symbol}", data)

    async def _deliver(self, client: Client, topic: str, data: object, kind: str) -> None:
        frame = {"topic": topic, "type": kind, "ts": int(self.now * 1000), "data": data}
        for sent in self.faults.tamper(frame) if self.faults.tamper else [frame]:
            await client.send(sent)

    def _symbol_feeds(self, symbol: str, topic: str | None = None) -> list[Client]:
        if self.faults.deaf or self.faults.muted & {symbol, topic}:
            return []
        return [
            client
            for client in self.streams.clients
            if (
                topic in client.topics
                if topic
                else any(t.endswith(f".{symbol}") for t in client.topics)
            )
        ]

    def _exists(self, topic: str) -> bool:
        kind, _, symbol = topic.rpartition(".")
        if symbol not in self._market:
            return False
        seconds = SECONDS.get(kind.removeprefix("kline."))
        return (
            self._market[symbol].serves(seconds) if seconds else kind in ("publicTrade", "tickers")
        )
