"""An option's ticker, by REST or on the stream, as a typed value."""

import math
from dataclasses import dataclass

from msgspec import Struct


class OptionRow(Struct, frozen=True, rename="camel", gc=False):
    """Its numbers stay text, so that one bad row does not spoil a whole chain."""

    symbol: str
    mark_price: str | float | None = None
    index_price: str | float | None = None
    underlying_price: str | float | None = None
    mark_iv: str | float | None = None
    mark_price_iv: str | float | None = None  # the stream's name for it

    @property
    def numbers(self) -> list[float]:
        """The index, the forward, the volatility and the mark. NaN for one that is unreadable."""
        volatility = self.mark_price_iv or self.mark_iv
        return [
            _read(x) for x in (self.index_price, self.underlying_price, volatility, self.mark_price)
        ]


@dataclass(frozen=True, slots=True)
class OptionTicker:
    time: int
    row: OptionRow


def _read(text: str | float | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan
