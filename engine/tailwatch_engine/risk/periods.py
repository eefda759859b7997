"""A past period, as the moves that replay it on today's book."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.times import format_duration, format_time, parse_time, round_down
from tailwatch_engine.data.bars import HIGH, LOW, Bars
from tailwatch_engine.data.breaks import breaks_in, mended
from tailwatch_engine.risk.paths import PricePath

_CONTEXT = 30  # the bars on each side of a period, by which a split in it is told from a crash
# A low or a high is at most this factor beyond the closes around it. Any further is a stray print.
_MOST_WICK = 5.0


@dataclass(frozen=True)
class Period:
    start: int
    end: int

    @classmethod
    def parse(cls, text: str) -> Self:
        start, slash, end = text.partition("/")
        if not slash:
            raise InputError(f"{text!r} is not a period: write 2025-10-10T20:00Z/2025-10-10T22:00Z")
        period = cls(parse_time(start), parse_time(end))
        if period.end <= period.start:
            raise InputError(f"the period {text} ends before it starts")
        return period

    def __str__(self) -> str:
        return f"{format_time(self.start)}/{format_time(self.end)}"

    def check_grid(self, bar: int) -> None:
        if self.start % bar or self.end % bar:
            raise InputError(f"{self} does not start and end on {format_duration(bar)} bars")

    def edges(self, bar: int) -> Ints:
        """Of its bars of this size. The first and the last may be cut short."""
        whole = np.arange(round_down(self.start, bar), self.end + bar, bar)
        return whole.clip(self.start, self.end)

    def moves_in(self, symbol: str, bars: Bars, bar: int | None = None) -> Floats | None:
        """A `PricePath`'s, in bars of this size. None unless it has both ends, and traded between.

        Where a bar is missing, the price stays at the last close.
        """
        context = _CONTEXT * bars.seconds
        near = bars.between(self.start - context, self.end + context)
        if not len(near):
            return None
        whole = mended(near, breaks_in(symbol, near))
        first, last = whole.closes_at(np.array([self.start, self.end])).tolist()
        inside = whole.between(self.start, self.end).merged(bar or bars.seconds)
        if not (math.isfinite(first + last) and inside.traded.any()):
            return None
        closes = np.append(first, inside.close)
        before_and_after = np.array([closes[:-1], closes[1:]])
        lows = np.maximum(inside.values[:, LOW], before_and_after.min(axis=0) / _MOST_WICK)
        highs = np.minimum(inside.values[:, HIGH], before_and_after.max(axis=0) * _MOST_WICK)
        starts = np.arange(round_down(self.start, inside.seconds), self.end, inside.seconds)
        prices = closes[inside.starts.searchsorted(starts, "right"), None].repeat(3, axis=1)
        prices[starts.searchsorted(inside.starts)] = np.column_stack((lows, highs, inside.close))
        return floats(prices / first - 1)

    def path_in(self, bars: Mapping[str, Bars]) -> PricePath:
        """Of the symbols that traded then. All of their bars are of one size."""
        bar = next(iter(bars.values())).seconds
        self.check_grid(bar)
        found = ((symbol, self.moves_in(symbol, each)) for symbol, each in bars.items())
        if not (moves := {symbol: each for symbol, each in found if each is not None}):
            raise InputError(self.unpriced)
        return PricePath(self.edges(bar), moves)

    @property
    def unpriced(self) -> str:
        return f"no symbol has a price at both ends of {self}"
