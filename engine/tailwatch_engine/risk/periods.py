"""A past period, as the moves that replay it on today's book."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_duration, format_time, parse_time
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.breaks import breaks_in, mended
from tailwatch_engine.risk.scenarios import Shock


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

    def shocks_in(self, bars: Mapping[str, Bars]) -> tuple[Shock, ...]:
        shocks = []
        for symbol, series in bars.items():
            self.check_grid(series.seconds)
            whole = mended(series, breaks_in(symbol, series))
            first, last = whole.closes_at(np.array([self.start, self.end])).tolist()
            if math.isfinite(first + last):
                shocks.append(Shock(symbol, last / first - 1))
        if not shocks:
            raise InputError(self.unpriced)
        return tuple(shocks)

    @property
    def unpriced(self) -> str:
        return f"no symbol has a price at both ends of {self}"
