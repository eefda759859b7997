"""How volatility varies with the time of day and of the week."""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from scipy import ndimage

from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.times import DAY, HOUR, MINUTE, WEEK

_SLOT = 15 * MINUTE
# A layer's shape counts for half once it has been seen this many times: broad shapes soon, and
# single slots late. So a short history gives a nearly flat week.
_BROAD, _FINE = 6.0, 60.0
_MAX_RATIO = 8.0  # so that one crash does not shape the weekly pattern
_NEW_YORK = ZoneInfo("America/New_York")


def _is_summer(time: int) -> bool:
    return datetime.fromtimestamp(time, _NEW_YORK).utcoffset() == timedelta(hours=-4)


def _clock_changes(year: int) -> tuple[int, int]:
    """When New York's summer time starts and ends, by the time zone database."""
    first, middle, last = (
        int(datetime(*date, tzinfo=UTC).timestamp())
        for date in ((year, 1, 1), (year, 7, 1), (year + 1, 1, 1))
    )
    spring, autumn = range(first, middle, HOUR), range(middle, last, HOUR)
    return (
        first + HOUR * bisect_left(spring, True, key=_is_summer),
        middle + HOUR * bisect_left(autumn, True, key=lambda time: not _is_summer(time)),
    )


_CHANGES = np.ravel([_clock_changes(year) for year in range(1970, 2200)])


def daylight_saving(times: Ints) -> Ints:
    """1 while New York is on summer time, else 0."""
    return _CHANGES.searchsorted(times, side="right") % 2


@dataclass(frozen=True, eq=False)
class Season:
    """A multiplier of volatility for each bar of the week, in winter (row 0) and summer."""

    seconds: int
    table: Floats

    def at(self, starts: Ints) -> Floats:
        slots = starts // self.seconds % self.table.shape[1]
        return np.asarray(self.table[daylight_saving(starts), slots])

    def rise_ahead(self, time: float) -> float:
        """Its highest in the day from `time`, over what it is then."""
        ahead = self.at(np.arange(int(time), int(time) + DAY + 1, self.seconds))
        return float(ahead.max() / ahead[0])

    def over(self, bars: int) -> "Season":
        """The multiplier for `bars` bars together, from each start: the root of Σ s²."""
        slots = self.table.shape[1]
        squares = self.table.take(np.arange(-1, slots + bars), axis=1, mode="wrap") ** 2
        total = np.cumsum(squares, axis=1)
        return Season(self.seconds, np.sqrt(total[:, bars : bars + slots] - total[:, :slots]))


def fit_season(starts: Ints, seconds: int, sizes: Floats) -> Season:
    """One shape for all symbols, from the sizes of their bars (rows, symbols; NaN if absent).

    Each size is set against the mean of the week around it. Layers are then fitted in turn to
    what remains, and shrunk toward flat. Some follow New York's clock, as its opening and its data
    releases do, and some follow UTC, as funding and the daily close do.
    """
    if DAY % seconds:
        return Season(seconds, np.ones((2, 1)))
    ratio = _against_usual(sizes, WEEK // seconds)
    seen = np.isfinite(ratio)
    week = np.arange(0, WEEK, seconds)
    cells = (daylight_saving(starts) * len(week) + starts // seconds % len(week))[seen]
    ratio = ratio[seen]
    table = np.ones(2 * len(week))
    for layer in _layers(week, seconds):
        rest = ratio / table[cells]
        slots, size = layer.slots[cells], int(layer.slots.max()) + 1
        counts = np.bincount(slots, minlength=size).astype(float)
        excess = np.bincount(slots, rest / rest.mean() - 1, size)
        if layer.smoothing:
            counts, excess = (
                ndimage.gaussian_filter1d(x, layer.smoothing, mode="wrap") for x in (counts, excess)
            )
        table *= (1 + excess / (counts + layer.shrinkage * layer.bars))[layer.slots]
    return Season(seconds, table.reshape(2, -1) / table.mean())


@dataclass(frozen=True)
class _Layer:
    slots: Ints  # for each cell of the table
    bars: int  # in one visit to a slot
    shrinkage: float
    smoothing: float = 0.0  # in slots


def _layers(week: Ints, seconds: int) -> list[_Layer]:
    # The epoch fell on a Thursday; these count from Monday.
    utc = np.tile(week, 2) + 3 * DAY
    new_york = utc - np.repeat([5 * HOUR, 4 * HOUR], len(week))
    width, block = max(seconds, _SLOT), max(seconds, 4 * HOUR)
    bars, hour = width // seconds, HOUR / width
    of_day = new_york % DAY // width
    by_kind_of_day = of_day + (of_day.max() + 1) * (new_york % WEEK >= 5 * DAY)
    layers = [_Layer(utc % WEEK // DAY, DAY // seconds, _BROAD)]
    if seconds < DAY:
        layers += [
            _Layer(of_day, bars, _BROAD, hour),
            _Layer(of_day, bars, _FINE),
            _Layer(by_kind_of_day, bars, _BROAD, hour),
            _Layer(by_kind_of_day, bars, _FINE),
            _Layer(utc % DAY // width, bars, _FINE),
            _Layer(utc % WEEK // block, block // seconds, _FINE),
        ]
    if seconds < HOUR:
        layers.append(_Layer(utc % HOUR // seconds, 1, _FINE))
    return layers


def _against_usual(sizes: Floats, window: int) -> Floats:
    """Each row's mean over symbols of size / usual size; NaN where there is none."""
    present = np.isfinite(sizes)
    total, share = (
        ndimage.uniform_filter1d(x, window, axis=0, mode="constant")
        for x in (np.where(present, sizes, 0.0), present.astype(float))
    )
    present &= total > 1e-12
    ratios = np.where(present, np.minimum(sizes * share / np.maximum(total, 1e-12), _MAX_RATIO), 0)
    counts = present.sum(axis=1)
    return floats(np.where(counts > 0, ratios.sum(axis=1) / np.maximum(counts, 1), np.nan))
