"""A market played through Bybit's v5 API, on a clock that its owner moves."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from functools import lru_cache
from typing import Self

from aiohttp import web

from tailwatch.bybit.wire import INTERVALS, SECONDS
from tailwatch.core.market_data import Candle
from tailwatch.core.serving import serving
from tailwatch.core.sources import label_replies
from tailwatch.simulator.account import Account, Prices
from tailwatch.simulator.controls import Controls
from tailwatch.simulator.ledger import Change
from tailwatch.simulator.listing import FUNDING_CAP, expiry_of
from tailwatch.simulator.margin import Rules
from tailwatch.simulator.market_data import MarketData
from tailwatch.simulator.options import OptionDesk, terms_of
from tailwatch.simulator.orders import OrderDesk
from tailwatch.simulator.playback import Playback
from tailwatch.simulator.pushes import Pushes
from tailwatch.simulator.rest import RestApi
from tailwatch.simulator.streams import Client, StreamApi
from tailwatch_engine.core.times import round_down
from tailwatch_engine.data.bars import Bars

_TICK = 0.1
_FUNDING = 0.0001
_MOST_BARS_A_TICK = 200  # at 4 prints a bar, this stays within Bybit's 1,024 trades a frame


class Exchange:
    """Where an `account` may be named, its first is the default."""

    account_type = Account

    def __init__(
        self, market: Mapping[str, Bars], now: float, speed: float = 1.0, source: str = "synthetic"
    ) -> None:
        self.now, self.speed, self.source = now, speed, source
        self.end = max(bars.end for bars in market.values())
        self.address = ""
        self._market = {symbol: Playback(bars) for symbol, bars in market.items()}
        self._bar = min(bars.seconds for bars in market.values())
        self._price_at = lru_cache(256)(self._last_price)
        self.rules = Rules()
        self.options = OptionDesk(self._index_at, lambda: self.now)
        self.accounts: list[Account] = []
        self._pushes: dict[str, Pushes] = {}  # by the account's key
        self.account = self.open_account("simulated")
        data = MarketData(self._market, self.rules, self._price, lambda: self.now)
        self.rest = RestApi(self._market, lambda: self.now, self.accounts, data, self.options)
        self._orders = OrderDesk(data)
        self.streams = StreamApi(self._exists, self.accounts)
        self._trade_ids = itertools.count(1)

    def open_account(self, name: str) -> Account:
        """Its key is NAME-key, and its secret NAME-secret."""
        prices = Prices(
            self._price,
            self.mark_price,
            self.index_price,
            self.options.quote,
            self.options.delivery_price,
        )
        self.accounts.append(
            account := self.account_type(name, prices, self.rules, lambda: self.now)
        )
        self._pushes[account.key] = Pushes(account, self._subscribers, self._send_frame)
        return account

    @property
    def urls(self) -> dict[str, str]:
        return {"rest_url": f"http://{self.address}", "ws_url": f"ws://{self.address}"}

    @asynccontextmanager
    async def serving(self, port: int = 0) -> AsyncIterator[Self]:
        app = web.Application()
        label_replies(app, lambda: self.source)
        app.add_routes(
            [
                *self.rest.routes(),
                *self.streams.routes(),
                web.post("/v5/order/create", self._create_order),
                self.rest.private_route("order/realtime", self._orders.find),
                *Controls(self.accounts, self.open_account, self.tell).routes(),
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
        await self.send_pushes_due()
        followed = {t.rpartition(".")[2] for each in self.streams.clients for t in each.topics}
        for symbol in self._market:
            if symbol in followed and not 0 < expiry_of(symbol) <= before:
                await self._play_symbol(symbol, before)
        await self.send_options()
        for account in self.accounts:
            for change in account.changes_due():
                await self.tell(change, account)

    async def tell(self, change: Change, account: Account | None = None) -> None:
        """Push it on the account's private stream."""
        await self._pushes[(account or self.account).key].tell(change)

    async def send_pushes_due(self) -> None:
        for account in self.accounts:
            await self._pushes[account.key].send_those_due()

    async def send_options(self) -> None:
        topics = {
            t for each in self.streams.clients if each.category == "option" for t in each.topics
        }
        for topic in sorted(topics):
            if self.options.quotes(symbol := topic.removeprefix("tickers.")):
                for client in self._subscribers(topic):
                    await self._deliver(
                        client, topic, self.options.ticker(symbol, streamed=True), "snapshot"
                    )

    async def _create_order(self, request: web.Request) -> web.StreamResponse:
        body, changes = await request.read(), list[tuple[Account, Change]]()

        def create(request: web.Request) -> object:
            account = self.rest.account_of(request, body)
            reply, change = self._orders.create(account, body)
            changes.extend([(account, change)] if change else [])
            return reply

        response = await self.rest.handler(create)(request)
        for account, change in changes:
            await self.tell(change, account)
        return response

    def _price(self, symbol: str) -> float:
        """0 if it has none."""
        return self.options.mark(symbol) if terms_of(symbol) else self._price_at(symbol, self.now)

    def _last_price(self, symbol: str, time: float) -> float:
        playback, first = self._market.get(symbol), int(time) - 10 * self._bar
        candles = playback.candles(self._bar, first, int(time), time) if playback else []
        return candles[-1].close if candles else 0.0

    def mark_price(self, symbol: str) -> float:
        return self._mark_and_index(symbol, self._price(symbol))[0]

    def index_price(self, symbol: str) -> float:
        return self._mark_and_index(symbol, self._price(symbol))[1]

    def _mark_and_index(self, symbol: str, price: float) -> tuple[float, float]:
        """Both follow the last trade's price."""
        return price, price

    def _index_at(self, symbol: str, time: float) -> float:
        return self._price_at(symbol, time)

    async def _play_symbol(self, symbol: str, before: float) -> None:
        playback = self._market[symbol]
        if prints := playback.prints(before, self.now):
            await self._send_prints(symbol, prints)
        for seconds in filter(playback.serves, INTERVALS):
            if self._subscribers(f"kline.{INTERVALS[seconds]}.{symbol}"):
                await self._send_candles(symbol, seconds, before)

    async def _send_prints(self, symbol: str, prints: list[tuple[float, float]]) -> None:
        await self.send(f"publicTrade.{symbol}", self._trades(symbol, prints))
        await self.send_mark(symbol, prints[-1][1])

    def _trades(self, symbol: str, prints: list[tuple[float, float]]) -> list[dict[str, object]]:
        return [
            {
                "T": int(at * 1000),
                "s": symbol,
                "S": "Buy",
                "v": "0.01",
                "p": str(price),
                "i": str(next(self._trade_ids)),
                "BT": False,
            }
            for at, price in prints
        ]

    async def send_mark(self, symbol: str, price: float) -> None:
        """`price` is the last trade's."""
        topic = f"tickers.{symbol}"
        mark, index = map(str, self._mark_and_index(symbol, price))
        for client in self._subscribers(topic):
            data = {"symbol": symbol, "lastPrice": str(price)}
            if client.category == "spot":
                data["usdIndexPrice"] = index
            else:
                data |= {"markPrice": mark, "indexPrice": index}
                terms = {"fundingRate": _FUNDING, "fundingCap": FUNDING_CAP}
                data |= {name: "" if expiry_of(symbol) else str(x) for name, x in terms.items()}
            delta = client.category != "spot" and topic in client.has_snapshot
            client.has_snapshot.add(topic)
            await self._deliver(client, topic, data, "delta" if delta else "snapshot")

    async def send(self, topic: str, data: object) -> None:
        for client in self._subscribers(topic):
            await self._deliver(client, topic, data, "snapshot")

    def _new_candles(self, symbol: str, seconds: int, before: float) -> list[Candle]:
        """Bybit pushes a forming candle once a second at most."""
        if int(before) == int(self.now):
            return []
        first, last = round_down(int(before), seconds), round_down(int(self.now), seconds)
        return self._market[symbol].candles(seconds, first, last, self.now)

    async def _send_candles(self, symbol: str, seconds: int, before: float) -> None:
        data = [
            {"start": c.start, "end": c.start + seconds * 1000 - 1, "interval": INTERVALS[seconds]}
            | {name: str(getattr(c, name)) for name in ("open", "high", "low", "close", "volume")}
            | {
                "turnover": str(c.volume * c.close),
                "confirm": c.confirm,
                "timestamp": int(self.now * 1000),
            }
            for c in self._new_candles(symbol, seconds, before)
        ]
        if data:
            await self.send(f"kline.{INTERVALS[seconds]}.{symbol}", data)

    async def _deliver(self, client: Client, topic: str, data: object, kind: str) -> None:
        frame = {"topic": topic, "type": kind, "ts": int(self.now * 1000), "data": data}
        await self._send_frame(frame, [client])

    async def _send_frame(self, frame: object, clients: Iterable[Client]) -> None:
        for client in clients:
            await client.send(frame)

    def _subscribers(self, topic: str) -> list[Client]:
        return [client for client in self.streams.clients if topic in client.topics]

    def _exists(self, topic: str) -> bool:
        if self.options.quotes(topic.removeprefix("tickers.")):
            return True
        kind, _, symbol = topic.rpartition(".")
        if symbol not in self._market:
            return False
        seconds = SECONDS.get(kind.removeprefix("kline."))
        return (
            self._market[symbol].serves(seconds) if seconds else kind in ("publicTrade", "tickers")
        )
