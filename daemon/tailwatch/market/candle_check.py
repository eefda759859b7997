"""Checking one symbol's candles against the trades that were received."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from tailwatch.core.market_data import Candle
from tailwatch_engine.core.times import MINUTE, round_down

_MINUTES_KEPT = 30
_MILLIS = 1000 * MINUTE
_ROUNDING = 1e-9
# A bar's last trades may arrive after its candle, so a close this near the last trade is accepted.
_NEAR = 0.001


class _Traded(NamedTuple):
    time: int  # of the last trade
    last: float
    high: float
    low: float


class CandleCheck:
    """Trades may have been missed, so they replace only a candle that shows no trading at all."""

    def __init__(self) -> None:
        self._minutes: dict[int, _Traded] = {}

    def add_trades(self, times: Sequence[int], prices: Sequence[float]) -> None:
        """Times are in milliseconds."""
        first = 0
        for _, run in groupby([time // _MILLIS for time in times]):
            end = first + len(list(run))
            same, last = prices[first:end], end - 1
            self._add(_Traded(times[last], prices[last], max(same), min(same)))
            first = end

    def contradicts(self, candle: Candle, seconds: int) -> bool:
        """Whether something traded outside its range, or its close is far from the last trade."""
        seen = self._within(candle, seconds)
        return bool(seen) and (
            not _covers(candle, seen) or abs(candle.close / max(seen).last - 1) > _NEAR
        )

    def confirms(self, candle: Candle, seconds: int) -> bool:
        """Whether its range covers every trade received, and its close is the last of them."""
        seen = self._within(candle, seconds)
        return (
            bool(seen)
            and _covers(candle, seen)
            and abs(candle.close / max(seen).last - 1) <= _ROUNDING
        )

    def traded_bars(self, seconds: int) -> set[int]:
        """The starts of the recent bars in which a trade was received."""
        return {round_down(minute * MINUTE, seconds) for minute in self._minutes}

    def completed(self, candle: Candle, seconds: int) -> Candle:
        """For one with no volume, though trades moved the price, gives theirs, with NaN volume."""
        seen = self._within(candle, seconds)
        if candle.volume or _covers(candle, seen):
            return candle
        high, low = max(each.high for each in seen), min(each.low for each in seen)
        high, low = max(high, candle.open), min(low, candle.open)
        return Candle(candle.start, candle.open, high, low, max(seen).last, math.nan)

    def _within(self, candle: Candle, seconds: int) -> list[_Traded]:
        end = candle.start + 1000 * seconds
        return [each for each in self._minutes.values() if candle.start <= each.time < end]

    def _add(self, new: _Traded) -> None:
        minute = new.time // _MILLIS
        old = self._minutes.get(minute, new)
        time, last, *_ = new if new.time >= old.time else old
        self._minutes[minute] = _Traded(time, last, max(old.high, new.high), min(old.low, new.low))
        if len(self._minutes) > _MINUTES_KEPT:
            del self._minutes[next(iter(self._minutes))]


def _covers(candle: Candle, seen: list[_Traded]) -> bool:
    low, high = candle.low * (1 - _ROUNDING), candle.high * (1 + _ROUNDING)
    return all(low <= each.low and each.high <= high for each in seen)
