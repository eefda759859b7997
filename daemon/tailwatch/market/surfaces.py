"""A coin's implied level and skew as hourly bars, made from readings of its option chain.

A skew is stored as its exponential, which is positive. The forward is that of the same readings, so
that the response to price is measured on matched times.
"""

import math
from collections.abc import Mapping

import numpy as np

from tailwatch.core.symbols import SURFACE_KINDS
from tailwatch_engine.core.times import HOUR, round_down
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.smile import Smile
from tailwatch_engine.model.implied.dynamics import ImpliedSeries
from tailwatch_engine.risk.options import Surface


def surface_of(coin: str, stored: Mapping[str, Bars]) -> Surface:
    """From the bars that `SurfaceBars` made."""
    forwards, found = stored.get(f"forward:{coin}"), []
    for kind in SURFACE_KINDS[:2]:
        series = ImpliedSeries()
        if forwards and (bars := stored.get(f"{kind}:{coin}")):
            times = bars.starts + HOUR
            prices = forwards.closes_at(times)
            both = np.isfinite(prices)
            series = ImpliedSeries(
                times[both] * 1.0, np.log(bars.close[both]), np.log(prices[both])
            )
        found.append(series)
    return Surface(found[0], found[1])


class SurfaceBars:
    """`surface` has a point at the end of each closed hour, and then the latest reading."""

    def __init__(self, coin: str, closed: Surface) -> None:
        self.surface = self._closed = closed
        self._coin, self._hour = coin, 0
        self._readings: list[Smile] = []  # of this hour
        self._made: list[tuple[str, Bars]] = []

    def add(self, time: float, smile: Smile) -> None:
        hour = round_down(int(time), HOUR)
        if self._readings and hour > self._hour:
            self._close()
        if hour != self._hour:
            self._hour, self._readings = hour, []
        self._readings.append(smile)
        self.surface = self._closed.then(time, smile)

    def take(self) -> list[tuple[str, Bars]]:
        """The bars that have closed since the last call."""
        made, self._made = self._made, []
        return made

    def _close(self) -> None:
        readings = self._readings
        self._closed = self._closed.then(self._hour + HOUR, readings[-1])
        series = (
            [each.level for each in readings],
            [math.exp(each.skew) for each in readings if each.skew is not None],
            [each.forward for each in readings],
        )
        for kind, values in zip(SURFACE_KINDS, series, strict=True):
            if values:
                bar = Bars.of(
                    HOUR,
                    [self._hour],
                    values[-1],
                    open=values[0],
                    high=max(values),
                    low=min(values),
                )
                self._made.append((f"{kind}:{self._coin}", bar))
