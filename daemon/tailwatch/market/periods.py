"""A past period, as the moves that replay it on today's book."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from tailwatch.bybit.rest import Rest
from tailwatch.symbols import split_key
from tailwatch_engine.bars import Bars
from tailwatch_engine.errors import InputError
from tailwatch_engine.risk.scenarios import Shock
from tailwatch_engine.times import format_duration, format_time, parse_time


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
        closes = {}
        for symbol, series in bars.items():
            self.check_grid(series.seconds)
            ends = series.closes_at(np.array([self.start, self.end]))
            closes[symbol] = ends[np.isfinite(ends)].tolist()
        return self._shocks(closes)

    async def fetch_shocks(self, rest: Rest, keys: tuple[str, ...], bar: int) -> tuple[Shock, ...]:
        closes: dict[str, list[float]] = {key: [] for key in keys}
        for key, found in closes.items():
            symbol, category = split_key(key)
            for time in (self.start, self.end):
                async for page, now in rest.kline_pages(
                    category, symbol, bar, time - bar, time - bar
                ):
                    found += [candle.close for candle in page if time * 1000 <= now]
        return self._shocks(closes)

    def _shocks(self, closes: Mapping[str, list[float]]) -> tuple[Shock, ...]:
        """A symbol that did not trade then is left for the model to move."""
        shocks = tuple(Shock(s, c[1] / c[0] - 1) for s, c in closes.items() if len(c) == 2)
        if not shocks:
            raise InputError(f"no symbol has a price at both ends of {self}")
        return shocks
