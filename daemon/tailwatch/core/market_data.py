"""What a venue says of its markets, as plain values. Times are epoch milliseconds."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Annotated

from msgspec import Meta, Struct

from tailwatch.core.account_data import AccountChange, OrderChange
from tailwatch.core.contracts import Contract

Price = Annotated[float, Meta(gt=0, lt=1e15)]
Volume = Annotated[float, Meta(ge=0, lt=1e30)]
Millis = Annotated[int, Meta(ge=0, lt=2**43)]


class Trade(Struct, frozen=True, gc=False):
    time: int
    price: float
    block: bool | None = False  # agreed off the book, at any price


class Candle(Struct, frozen=True, gc=False):
    start: Millis
    open: Price
    high: Price
    low: Price
    close: Price
    volume: Volume
    confirm: bool = False  # whether it has closed


class Trades(Struct, frozen=True, gc=False):
    symbol: str
    time: int
    trades: Sequence[Trade]


class Candles(Struct, frozen=True, gc=False):
    symbol: str
    time: int
    seconds: int
    candles: list[Candle]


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


_TICKER_FIELDS = attrgetter(*(each.name for each in fields(Ticker)))


class OptionTicker(Struct, frozen=True, gc=False):
    """A number that cannot be read is NaN, so that one bad ticker does not spoil a whole chain."""

    symbol: str
    time: int
    index: float
    forward: float
    volatility: float
    mark: float

    @property
    def key(self) -> str:
        return Contract(self.symbol, "option").key


# What a stream delivers.
Update = Trades | Candles | Ticker | OptionTicker | AccountChange | OrderChange
