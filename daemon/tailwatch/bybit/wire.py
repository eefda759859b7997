"""Decodes Bybit's JSON. Times are epoch milliseconds; unknown fields are ignored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import starmap
from operator import attrgetter
from typing import Annotated, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from tailwatch.bybit.account_wire import WireExecution, WirePosition, WireWallet
from tailwatch.bybit.order_wire import WireOrder
from tailwatch.core.account_data import AccountChange, OrderChange, OrderRow
from tailwatch.core.contracts import OPTION_NAME, ListedContract, LotRules
from tailwatch.core.encoding import encode
from tailwatch.core.market_data import (
    Candle,
    Candles,
    Millis,
    OptionTicker,
    Price,
    Ticker,
    Trade,
    Trades,
    Update,
    Volume,
)
from tailwatch_engine.core.errors import TailwatchError

# Bybit's name for each size of bar, in seconds.
INTERVALS = {60 * m: str(m) for m in (1, 3, 5, 15, 30, 60, 120, 240, 360, 720)} | {86_400: "D"}
SECONDS = {interval: seconds for seconds, interval in INTERVALS.items()}
# The usual first bytes of a frame of trades. Other frames take a slower path.
TRADES_OPENING = b'{"topic":"publicTrade.'

_Rate = Annotated[float, Meta(gt=-1, lt=1)]


class WireError(TailwatchError):
    """A frame or a reply is not what Bybit documents."""


class _Trade(Trade, frozen=True, gc=False):
    """Under Bybit's names, so that a flood of trades is decoded with no copying."""

    time: Millis = field(name="T")
    price: Price = field(name="p")
    block: bool | None = field(name="BT", default=False)


class _Trades(Struct, gc=False):
    topic: str
    data: list[_Trade]
    ts: Millis = 0


@dataclass(frozen=True, slots=True)
class Ack:
    request_id: str
    success: bool
    message: str


class TopicAck(Struct, frozen=True, rename="camel"):
    """The option stream's. It has no request's id, and grants or refuses each topic alone."""

    success_topics: list[str] | None = None
    fail_topics: list[str] | None = None


@dataclass(frozen=True, slots=True)
class Other:
    """A pong, or anything else that is well formed and of no use here."""

    name: str


Frame = Update | Ack | TopicAck | Other


class _Frame(Struct, gc=False):
    topic: str = ""
    ts: Millis = 0
    created: Millis = field(name="creationTime", default=0)  # the private stream's `ts`
    data: msgspec.Raw = msgspec.Raw(b"null")
    op: str = ""
    type: str = ""
    success: bool = False
    ret_msg: str = ""
    req_id: str | None = None


class _Ticker(Struct, rename="camel"):
    mark_price: str = ""
    last_price: str = ""
    usd_index_price: str = ""
    funding_rate: str = ""
    funding_interval_hour: str = ""
    index_price: str = ""
    funding_cap: str = ""


class OptionRow(Struct, rename="camel", gc=False):
    symbol: str
    mark_price: str | float | None = None
    index_price: str | float | None = None
    underlying_price: str | float | None = None
    mark_iv: str | float | None = None
    mark_price_iv: str | float | None = None  # the stream's name for it

    def read(self, time: int) -> OptionTicker:
        volatility = self.mark_price_iv or self.mark_iv
        numbers = self.index_price, self.underlying_price, volatility, self.mark_price
        return OptionTicker(self.symbol, time, *map(_float_or_nan, numbers))


def _float_or_nan(text: str | float | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan


class LotSize(Struct, frozen=True, rename="camel"):
    """Spot and the contracts name these differently."""

    qty_step: str = ""
    base_precision: str = ""
    min_order_qty: str = ""
    min_notional_value: str = ""
    min_order_amt: str = ""
    max_mkt_order_qty: str = ""
    max_market_order_qty: str = ""
    max_order_qty: str = ""

    def read(self, tick: str) -> LotRules:
        # A receiver may send a market order, whose greatest size is the smaller.
        most = self.max_mkt_order_qty or self.max_market_order_qty or self.max_order_qty
        return LotRules(
            step=Decimal(self.qty_step or self.base_precision or 0),
            least=float(self.min_order_qty or 0),
            most=float(most or 0) or math.inf,
            least_value=float(self.min_notional_value or self.min_order_amt or 0),
            tick=Decimal(tick or 0),
        )


class PriceFilter(Struct, frozen=True, rename="camel"):
    tick_size: str = ""


class InstrumentInfo(Struct, frozen=True, rename="camel"):
    symbol: str
    status: str = "Trading"
    quote_coin: str = ""
    lot_size_filter: LotSize = LotSize()
    price_filter: PriceFilter = PriceFilter()
    delivery_time: str = ""
    funding_interval: int = 0  # in minutes

    def read(self, category: str) -> ListedContract:
        try:
            lot = self.lot_size_filter.read(self.price_filter.tick_size)
        except (ValueError, ArithmeticError):
            lot = LotRules()  # it cannot be traded, but can still be priced
        return ListedContract(
            self.symbol,
            category,
            halted="" if self.status == "Trading" else self.status or "blank",
            quote_coin=self.quote_coin,
            lot=lot,
            ends=int(self.delivery_time) if self.delivery_time.isdecimal() else 0,
            funding_hours=self.funding_interval / 60,
        )


Row = TypeVar("Row")


class Page(Struct, Generic[Row], rename="camel"):
    rows: list[Row] = field(name="list")
    next_page_cursor: str | None = None


class _KlineRow(Struct, array_like=True, gc=False):
    start: Millis
    open: Price
    high: Price
    low: Price
    close: Price
    volume: Volume


class KlinePage(Struct):
    rows: list[_KlineRow] = field(name="list")

    @property
    def candles(self) -> list[Candle]:
        """Oldest first. The last may be unfinished, and REST does not say so."""
        ordered = sorted(self.rows, key=attrgetter("start"))
        return list(starmap(Candle, map(msgspec.structs.astuple, ordered)))


class Clock(Struct):
    """The time that matters is in the reply's envelope."""


class _Envelope(Struct, rename="camel"):
    ret_code: int
    ret_msg: str = ""
    result: msgspec.Raw = msgspec.Raw(b"{}")
    time: Millis = 0


Result = TypeVar("Result")


@dataclass(frozen=True)
class Reply(Generic[Result]):
    code: int
    message: str
    time: int
    result: Result | None  # None unless the code is 0


_frames = msgspec.json.Decoder(_Frame, strict=False)
_trades = msgspec.json.Decoder(_Trades, strict=False)
_positions = msgspec.json.Decoder(list[WirePosition], strict=False)
_wallets = msgspec.json.Decoder(list[WireWallet], strict=False)
_executions = msgspec.json.Decoder(list[WireExecution], strict=False)
_orders = msgspec.json.Decoder(list[WireOrder], strict=False)
_option = msgspec.json.Decoder(OptionRow)
_topic_ack = msgspec.json.Decoder(TopicAck)
_candles = msgspec.json.Decoder(list[Candle], strict=False)
# Bybit's examples show an object, and its tables say an array.
_tickers: msgspec.json.Decoder[_Ticker | list[_Ticker]] = msgspec.json.Decoder(
    _Ticker | list[_Ticker]
)

_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


def decode_frame(raw: bytes | str) -> Frame:
    try:
        if isinstance(raw, bytes) and raw.startswith(TRADES_OPENING):
            return _read_trades(raw)
        frame = _frames.decode(raw)
        kind, _, symbol = frame.topic.partition(".")
        if kind == "publicTrade":
            return _read_trades(raw)
        if frame.type == "COMMAND_RESP":
            return _topic_ack.decode(frame.data)
        if kind == "tickers" and "-" in symbol and OPTION_NAME.fullmatch(symbol):
            return _option.decode(frame.data).read(frame.ts)
        if kind == "tickers":
            data = _tickers.decode(frame.data)
            return _ticker(symbol, frame.ts, data if isinstance(data, list) else [data])
        if kind == "position":
            rows = [row.read() for row in _positions.decode(frame.data)]
            return AccountChange(frame.created or frame.ts, rows)
        if kind == "wallet":
            wallets = [wallet.read() for wallet in _wallets.decode(frame.data)]
            return AccountChange(frame.created or frame.ts, wallets=wallets)
        if kind == "execution":
            executions = [row.read() for row in _executions.decode(frame.data)]
            return AccountChange(frame.created or frame.ts, executions=executions)
        if kind == "order":
            return OrderChange(frame.created or frame.ts, _read_orders(frame.data))
        interval, _, symbol = symbol.partition(".")
        if kind == "kline" and interval in SECONDS:
            return Candles(symbol, frame.ts, SECONDS[interval], _candles.decode(frame.data))
    except _UNREADABLE as error:
        raise WireError(f"unreadable frame: {error}") from error
    if frame.op in ("subscribe", "auth"):
        return Ack(
            "auth" if frame.op == "auth" else frame.req_id or "", frame.success, frame.ret_msg
        )
    return Other(frame.topic or frame.op)


def _read_orders(data: msgspec.Raw) -> list[OrderRow] | None:
    """An error here would count as a lost frame, and put the positions in doubt."""
    try:
        return [row.read() for row in _orders.decode(data)]
    except _UNREADABLE:
        return None


def _read_trades(raw: bytes | str) -> Trades:
    frame = _trades.decode(raw)
    return Trades(frame.topic.partition(".")[2], frame.ts, frame.data)


def _ticker(symbol: str, time: int, rows: list[_Ticker]) -> Ticker:
    return Ticker(
        symbol,
        time,
        _latest([row.mark_price for row in rows], Price),
        _latest([row.last_price for row in rows], Price),
        _latest([row.usd_index_price for row in rows], Volume) or None,
        _latest([row.funding_rate for row in rows], _Rate),
        _latest([row.funding_interval_hour for row in rows], Volume) or None,
        _latest([row.index_price for row in rows], Volume) or None,
        _latest([row.funding_cap for row in rows], Volume) or None,
    )


def _latest(texts: list[str], kind: object) -> float | None:
    text = next(filter(None, reversed(texts)), None)
    return float(msgspec.convert(text, kind, strict=False)) if text else None


def decode_reply(raw: bytes, result: type[Result]) -> Reply[Result]:
    try:
        envelope = msgspec.json.decode(raw, type=_Envelope, strict=False)
        body = None
        if envelope.ret_code == 0:
            body = msgspec.json.decode(envelope.result, type=result, strict=False)
    except _UNREADABLE as error:
        raise WireError(f"unreadable reply: {error}") from error
    return Reply(envelope.ret_code, envelope.ret_msg, envelope.time, body)


def request(
    op: Literal["subscribe", "unsubscribe", "ping", "auth"],
    request_id: str,
    args: Sequence[str | int],
) -> str:
    body = {"op": op, "req_id": request_id} | ({"args": args} if args else {})
    return encode(body).decode()
