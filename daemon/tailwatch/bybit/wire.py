"""Bybit's JSON as typed values. Times are epoch milliseconds; unknown fields are ignored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import starmap
from operator import attrgetter
from typing import Generic, Literal, TypeVar

import msgspec
from msgspec import Struct, field

from tailwatch.bybit.account_wire import AccountChange as AccountChange
from tailwatch.bybit.account_wire import PositionRow, Wallet
from tailwatch.bybit.fields import Millis, Price, Rate, Volume, number
from tailwatch.bybit.option_wire import OptionRow, OptionTicker
from tailwatch.core.contracts import OPTION_NAME
from tailwatch.core.encoding import encode
from tailwatch_engine.core.errors import TailwatchError

# Bybit's name for each size of bar, in seconds.
INTERVALS = {60 * m: str(m) for m in (1, 3, 5, 15, 30, 60, 120, 240, 360, 720)} | {86_400: "D"}
SECONDS = {interval: seconds for seconds, interval in INTERVALS.items()}
PAGE_ROWS = 1_000
# The usual first bytes of a frame of trades. Other frames take a slower path.
TRADES_OPENING = b'{"topic":"publicTrade.'


class WireError(TailwatchError):
    """A frame or a reply is not what Bybit documents."""


class Trade(Struct, frozen=True, gc=False):
    time: Millis = field(name="T")
    price: Price = field(name="p")
    block: bool | None = field(name="BT", default=False)  # agreed off the book, at any price


class Candle(Struct, frozen=True, gc=False):
    start: Millis
    open: Price
    high: Price
    low: Price
    close: Price
    volume: Volume
    confirm: bool = False


class Trades(Struct, frozen=True, gc=False):
    """Nearly every frame in a flood is of this kind, so it is decoded directly."""

    topic: str
    trades: list[Trade] = field(name="data")
    time: Millis = field(name="ts", default=0)

    @property
    def symbol(self) -> str:
        return self.topic.partition(".")[2]


@dataclass(frozen=True, slots=True)
class Candles:
    symbol: str
    time: int
    seconds: int
    candles: list[Candle]

    @property
    def topic(self) -> str:
        return f"kline.{INTERVALS[self.seconds]}.{self.symbol}"


@dataclass(frozen=True, slots=True)
class Ticker:
    """A delta leaves out what has not changed, and spot has no mark: both give None."""

    symbol: str
    time: int
    mark: float | None
    last: float | None = None
    dollar_index: float | None = None  # spot's
    funding_rate: float | None = None
    funding_hours: float | None = None
    index: float | None = None  # a contract's
    funding_cap: float | None = None

    def updated(self, delta: "Ticker") -> "Ticker":
        pairs = zip(_TICKER_FIELDS(delta), _TICKER_FIELDS(self), strict=True)
        return Ticker(*(old if new is None else new for new, old in pairs))

    @property
    def topic(self) -> str:
        return f"tickers.{self.symbol}"


_TICKER_FIELDS = attrgetter(*(each.name for each in fields(Ticker)))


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


Data = Trades | Candles | Ticker | OptionTicker | AccountChange
Frame = Data | Ack | TopicAck | Other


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

    @property
    def step(self) -> str:
        return self.qty_step or self.base_precision

    @property
    def least(self) -> float:
        return number(self.min_order_qty) or 0.0

    @property
    def least_value(self) -> float:
        return number(self.min_notional_value or self.min_order_amt) or 0.0

    @property
    def most(self) -> float:
        """For a market order, which is the tighter bound, since a receiver may send one."""
        most = self.max_mkt_order_qty or self.max_market_order_qty or self.max_order_qty
        return number(most) or math.inf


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

    @property
    def ends(self) -> int:
        """When it stops trading; 0 if no time is set."""
        return int(self.delivery_time) if self.delivery_time.isdecimal() else 0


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
_trades = msgspec.json.Decoder(Trades, strict=False)
_positions = msgspec.json.Decoder(list[PositionRow], strict=False)
_wallets = msgspec.json.Decoder(list[Wallet], strict=False)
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
            return _trades.decode(raw)
        frame = _frames.decode(raw)
        kind, _, symbol = frame.topic.partition(".")
        if kind == "publicTrade":
            return _trades.decode(raw)
        if frame.type == "COMMAND_RESP":
            return _topic_ack.decode(frame.data)
        if kind == "tickers" and "-" in symbol and OPTION_NAME.fullmatch(symbol):
            return OptionTicker(frame.ts, _option.decode(frame.data))
        if kind == "tickers":
            data = _tickers.decode(frame.data)
            return _ticker(symbol, frame.ts, data if isinstance(data, list) else [data])
        if kind == "position":
            return AccountChange(frame.created or frame.ts, _positions.decode(frame.data))
        if kind == "wallet":
            return AccountChange(frame.created or frame.ts, wallets=_wallets.decode(frame.data))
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


def _ticker(symbol: str, time: int, rows: list[_Ticker]) -> Ticker:
    return Ticker(
        symbol,
        time,
        _latest([row.mark_price for row in rows], Price),
        _latest([row.last_price for row in rows], Price),
        _latest([row.usd_index_price for row in rows], Volume) or None,
        _latest([row.funding_rate for row in rows], Rate),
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


def topics(symbol: str, bar_sizes: list[int]) -> list[str]:
    klines = [f"kline.{INTERVALS[seconds]}.{symbol}" for seconds in bar_sizes]
    return [f"publicTrade.{symbol}", f"tickers.{symbol}", *klines]


def request(
    op: Literal["subscribe", "unsubscribe", "ping", "auth"],
    request_id: str,
    args: Sequence[str | int],
) -> str:
    body = {"op": op, "req_id": request_id} | ({"args": args} if args else {})
    return encode(body).decode()
