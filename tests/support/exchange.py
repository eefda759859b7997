"""The simulated exchange, with the faults and the controls that only tests and benchmarks need."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from aiohttp import web

from tailwatch.core.market_data import Candle
from tailwatch.simulator import account, exchange
from tailwatch.simulator.ledger import Fill, Holdings
from tailwatch.simulator.listing import Refused
from tailwatch.simulator.margin import CoinSums
from tailwatch.simulator.market_data import MarketData
from tailwatch.simulator.options import OptionDesk
from tailwatch.simulator.orders import OrderDesk
from tailwatch.simulator.rest import RestApi
from tailwatch.simulator.rows import coin_row
from tailwatch.simulator.streams import StreamApi
from tailwatch_engine.core.times import DAY, MINUTE, format_time, round_down
from tailwatch_engine.data.bars import HIGH, LOW

LEGACY = (3, 4)  # values of `unifiedMarginStatus`
QUIET_TICKERS_EVERY = 20  # seconds


@dataclass
class Faults:
    muted: set[str] = field(default_factory=set)  # topics or whole symbols: subscribed, but silent
    refused: set[str] = field(default_factory=set)  # topics
    broken_history: set[str] = field(default_factory=set)  # symbols whose klines give an error
    rest_statuses: deque[int] = field(default_factory=deque)  # HTTP statuses for the next requests
    handshake_statuses: deque[int] = field(default_factory=deque)
    stalled_handshakes: int = 0  # the next ones are never answered
    # Gives the frames to send in place of a data frame: none, duplicates, earlier ones, or garbage.
    tamper: Callable[[dict], Iterable[object]] | None = None
    delivery_times: dict[str, int] = field(default_factory=dict)  # symbols about to be delisted
    delisted: set[str] = field(default_factory=set)
    quiet: set[str] = field(default_factory=set)  # symbols: no trades, and other frames seldom
    # By symbol, each as a share of the last price: how far from it these lie.
    block_trades: dict[str, float] = field(default_factory=dict)
    mark_gaps: dict[str, float] = field(default_factory=dict)
    index_gaps: dict[str, float] = field(default_factory=dict)
    # Between an order book's levels, as a share of the price; by category and symbol.
    level_spacings: dict[tuple[str, str], float] = field(default_factory=dict)
    funding_rates: dict[str, float] = field(default_factory=dict)  # in place of the usual one
    # By option: fields of its ticker to send in place of the true ones.
    option_fields: dict[str, dict[str, str]] = field(default_factory=dict)
    # By symbol: what a closed candle becomes on the stream. REST still gives the true one.
    misstated: dict[str, Callable[[Candle], Candle]] = field(default_factory=dict)
    deaf: bool = False  # the socket stays open, and answers nothing
    failing_urls: str = ""  # a request whose path and query hold this text gets an error


class Account(account.Account):
    """Its key may expire or be allowed to trade, and it may be of a legacy kind."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.read_only, self.key_expires = True, None
        self.unified_margin_status = 5
        self.inverse_coins = {}  # a legacy account's other wallet
        self.liquidations = deque(maxlen=100)  # each one's time and positions

    def fill(self, category, symbol, change, index=0):
        """Trade, and push nothing."""
        return self.trade([Fill(category, symbol, change, index)])

    def _liquidate(self):
        for change in super()._liquidate():
            if lost := [s for s in change.slots if self.positions[s].status == "Liq"]:
                self.liquidations.append((self.now(), lost))
            yield change

    def check_request(self, request, body=None):
        is_ours = request.headers.get("X-BAPI-API-KEY") in (self.key, self.trading_key)
        if is_ours and self.key_expires and self.now() >= self.key_expires:
            raise Refused(33004, "Your api key has expired.")
        super().check_request(request, body)

    def key_info(self, query):
        left = self.key_expires - self.now() if self.key_expires else 0
        return super().key_info(query) | {
            "readOnly": int(self.read_only),
            "deadlineDay": math.ceil(left / DAY),
            "expiredAt": format_time(self.key_expires or 0),
        }

    def info(self, query):
        return super().info(query) | {"unifiedMarginStatus": self.unified_margin_status}

    def wallet(self, query):
        if query.get("accountType") != "CONTRACT" or self.unified_margin_status not in LEGACY:
            return super().wallet(query)
        coins = [coin_row(self.margin, c, CoinSums(n)) for c, n in self.inverse_coins.items()]
        return {"list": [{"accountType": "CONTRACT", "totalEquity": "", "coin": coins}]}

    def _wallet_row(self, state, coins=None):
        return super()._wallet_row(self._unified(state), coins)

    def _out_of_margin(self):
        return self.margin.to_liquidate(self._unified(self))

    def _unified(self, state):
        """Less a legacy account's inverse side."""
        if self.unified_margin_status not in LEGACY:
            return state
        positions = {s: held for s, held in state.positions.items() if s[0] != "inverse"}
        return Holdings(state.coins, positions, state.loans)


class Exchange(exchange.Exchange):
    account_type = Account

    def __init__(self, *arguments, **options):
        self.faults = faults = Faults()
        self.mark_bars = {}  # by symbol; marks and indices stay within their range
        super().__init__(*arguments, **options)

        def now():
            return self.now

        self.options = _Options(faults, self._index_at, now)
        data = _MarketData(faults, self._market, self.rules, self._price, now)
        self.rest = _Rest(faults, self._market, now, self.accounts, data, self.options)
        self.streams = _Streams(faults, self._exists, self.accounts)
        self._orders = OrderDesk(data)

    async def fill(self, category, symbol, change, index=0):
        await self.trade(Fill(category, symbol, change, index))

    async def trade(self, *legs, account=None):
        await self.tell((account or self.account).trade(legs), account)

    async def split(self, symbol, ratio):
        """Restate the positions in a contract whose price is to be multiplied by `ratio`."""
        restated = {
            slot: replace(
                held,
                size=held.size / ratio,
                entry=held.entry * ratio,
                session=held.session and held.session * ratio,
                seq=next(self.account._seqs),
            )
            for slot, held in self.account.contracts.items()
            if slot[1] == symbol
        }
        await self.tell(self.account.restate(restated))

    def _mark_and_index(self, symbol, price):
        price, gaps = self._within_marks(symbol, price, self.now), self.faults
        return tuple(price * (1 + by.get(symbol, 0)) for by in (gaps.mark_gaps, gaps.index_gaps))

    def _index_at(self, symbol, time):
        return self._within_marks(symbol, super()._index_at(symbol, time), time)

    def _within_marks(self, symbol, price, time):
        if bars := self.mark_bars.get(symbol):
            start = round_down(int(time), bars.seconds)
            for row in bars.between(start, start + bars.seconds).values.tolist():
                price = min(max(price, row[LOW]), row[HIGH])
        return price

    async def _play_symbol(self, symbol, before):
        if not (self.faults.deaf or symbol in self.faults.muted):
            self._before = before
            await super()._play_symbol(symbol, before)

    async def _send_prints(self, symbol, prints):
        quiet, (at, last) = symbol in self.faults.quiet, prints[-1]
        if not quiet:
            await self.send_trades(symbol, prints)
        if gap := self.faults.block_trades.get(symbol):
            blocks = [(at + n / 1000, last * (1 + gap)) for n in (1, 2, 3)]
            await self.send_trades(symbol, blocks, block=True)
        if not quiet or self._before // QUIET_TICKERS_EVERY < self.now // QUIET_TICKERS_EVERY:
            await self.send_mark(symbol, last)

    async def send_trades(self, symbol, prints, *, block=False):
        trades = [each | {"BT": block} for each in self._trades(symbol, prints)]
        await self.send(f"publicTrade.{symbol}", trades)

    def _new_candles(self, symbol, seconds, before):
        if symbol in self.faults.quiet and before // MINUTE == self.now // MINUTE:
            return []  # with no trade, Bybit pushes a forming candle once a minute
        misstate = self.faults.misstated.get(symbol, lambda candle: candle)
        candles = super()._new_candles(symbol, seconds, before)
        return [misstate(each) if each.confirm else each for each in candles]

    async def _deliver(self, client, topic, data, kind):
        rate = self.faults.funding_rates.get(topic.removeprefix("tickers."))
        if rate is not None and data.get("fundingRate"):
            data = data | {"fundingRate": str(rate)}
        await super()._deliver(client, topic, data, kind)

    async def _send_frame(self, frame, clients):
        for sent in self.faults.tamper(frame) if self.faults.tamper else [frame]:
            await super()._send_frame(sent, clients)

    def _subscribers(self, topic):
        is_silent = self.faults.deaf or self.faults.muted & {topic.rpartition(".")[2], topic}
        return [] if is_silent else super()._subscribers(topic)

    def _exists(self, topic):
        return topic not in self.faults.refused and super()._exists(topic)


class _Faulty:
    def __init__(self, faults, *arguments):
        super().__init__(*arguments)
        self._faults = faults


class _Options(_Faulty, OptionDesk):
    def ticker(self, symbol, *, streamed):
        true = super().ticker(symbol, streamed=streamed)
        return true | self._faults.option_fields.get(symbol, {})


class _MarketData(_Faulty, MarketData):
    def _spacing(self, symbol, category):
        usual = super()._spacing(symbol, category)
        return self._faults.level_spacings.get((category, symbol), usual)


class _Rest(_Faulty, RestApi):
    inverse_only = frozenset()  # symbols; any other is linear and spot too

    def handler(self, answer):
        def answer_or_fail(request):
            if self._faults.failing_urls and self._faults.failing_urls in request.path_qs:
                raise Refused(10016, "Server error.")
            return answer(request)

        return super().handler(answer_or_fail)

    def _status(self):
        told = self._faults.rest_statuses.popleft() if self._faults.rest_statuses else 200
        return status if (status := super()._status()) != 200 else told

    def _listed(self, category):
        left_out = self._faults.delisted | (set() if category == "inverse" else self.inverse_only)
        rows = [row for row in super()._listed(category) if row["symbol"] not in left_out]
        for row in rows:
            if category != "spot" and (time := self._faults.delivery_times.get(row["symbol"])):
                row["deliveryTime"] = str(1000 * time)
        return rows

    def _klines(self, query):
        if query.get("symbol") in self._faults.broken_history:
            raise Refused(10001, "params error: Symbol Is Invalid")
        return super()._klines(query)


class _Streams(_Faulty, StreamApi):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.requests = deque(maxlen=10_000)

    async def _serve(self, request):
        if self._faults.handshake_statuses:
            return web.Response(status=self._faults.handshake_statuses.popleft())
        if self._faults.stalled_handshakes:
            self._faults.stalled_handshakes -= 1
            while request.transport and not request.transport.is_closing():  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            return web.Response(status=504)
        return await super()._serve(request)

    def _answer(self, client, request):
        self.requests.append(request)
        return None if self._faults.deaf else super()._answer(client, request)
