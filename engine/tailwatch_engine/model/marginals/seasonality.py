"""How volatility varies with the time of day and of the week, and at scheduled events."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy import ndimage

from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.times import DAY, HOUR, MINUTE, WEEK
from tailwatch_engine.data.calendar import NEW_YORK, Event
from tailwatch_engine.model.marginals.events import EventVariance, fit_events

_SLOT = 15 * MINUTE
# A layer's shape counts for half once it has been seen this many times: broad shapes soon, and
# single slots late. So a short history gives a nearly flat week.
_BROAD, _FINE = 6.0, 60.0
_MAX_RATIO = 8.0  # so that one crash does not shape the weekly pattern
_MOST_FROM_EVENTS = 0.25  # the weekly pattern is fitted on bars to whose variance they add less


def _is_summer(time: int) -> bool:
    return datetime.fromtimestamp(time, NEW_YORK).utcoffset() == timedelta(hours=-4)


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
    """A multiplier of volatility for `bars` bars together: √(weekly² + the events' variance).

    The `table` has the weekly part from each bar of the week, in winter (row 0) and summer.
    """

    seconds: int
    table: Floats
    events: EventVariance | None = None
    bars: int = 1

    def weekly(self, starts: Ints) -> Floats:
        slots = starts // self.seconds % self.table.shape[1]
        return np.asarray(self.table[daylight_saving(starts), slots])

    def at(self, starts: Ints) -> Floats:
        if not self.events:
            return self.weekly(starts)
        added = self.events.added(starts, self.bars * self.seconds) / self.seconds
        return np.hypot(self.weekly(starts), np.sqrt(added))

    def highest(self, start: float, end: float) -> float:
        """Of the horizons that start from `start` to `end`, in root seconds."""
        return float(self.at(self._starts(start, end)).max()) * math.sqrt(self.seconds)

    def deviation(self, time: float) -> float:
        """The same at one time. Between closes a forecast has the higher of the two."""
        return self.highest(time, time)

    def scheduled(self, time: float) -> float:
        """The multiplier over what it would be with no event."""
        starts = self._starts(time, time)
        return float(self.at(starts).max() / self.weekly(starts).max())

    def rise_ahead(self, time: float) -> float:
        """The highest weekly part in the day from `time`, over that part then."""
        ahead = self.weekly(self._starts(time, time + DAY))
        return float(ahead.max() / ahead[0])

    def _starts(self, start: float, end: float) -> Ints:
        return self.seconds * np.arange(int(start // self.seconds), -int(-end // self.seconds) + 1)

    def over(self, bars: int) -> "Season":
        """From the multiplier s of one bar's range to that of the return over `bars`: √Σ s²."""
        slots = self.table.shape[1]
        squares = self.table.take(np.arange(-1, slots + bars), axis=1, mode="wrap") ** 2
        total = np.cumsum(squares, axis=1)
        table = np.sqrt(total[:, bars : bars + slots] - total[:, :slots])
        events = self.events and self.events.of_returns(bars * self.seconds)
        return Season(self.seconds, table, events, bars)


def fit_season(starts: Ints, seconds: int, sizes: Floats, events: Sequence[Event] = ()) -> Season:
    """One shape for all symbols, from the sizes of their bars (rows, symbols; NaN if absent).

    Each size is set against the mean of the week around it. `events` are those among the bars,
    and those to come.
    """
    if DAY % seconds:
        return Season(seconds, np.ones((2, 1)))
    if not events:
        return _fit_weekly(starts, seconds, _against_usual(sizes, WEEK // seconds))
    added = EventVariance.prior(events).added(starts, seconds) / seconds
    expected = np.sqrt(1 + added)  # so that an event's bar is not capped as a crash's is
    ratio = _against_usual(sizes / expected[:, None], WEEK // seconds)
    season = _fit_weekly(starts, seconds, np.where(added < _MOST_FROM_EVENTS, ratio, np.nan))
    fitted = fit_events(events, starts, seconds, ratio * expected, season.weekly(starts))
    return replace(season, events=fitted)


def _fit_weekly(starts: Ints, seconds: int, ratio: Floats) -> Season:
    """Layers are fitted in turn to what remains, and shrunk toward flat.

    Some follow New York's clock, as its opening does, and some follow UTC, as funding and the
    daily close do.
    """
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
