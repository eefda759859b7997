"""The series whose memory is studied: returns, and the durations between trades."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.data.bars import Bars, Trades
from tailwatch_engine.research.sample import MIN_RETURNS, unbroken


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    unit: str
    gapped: Floats  # NaN where the series is broken

    def __post_init__(self) -> None:
        if (pairs := np.count_nonzero(self.runs)) < MIN_RETURNS:
            raise InputError(
                f"the series is too short: {pairs} {self.name} follow another without a gap, "
                f"and {MIN_RETURNS} are needed"
            )
        if np.ptp(self.values) < 1e-12:
            raise InputError(f"the {self.name} are constant, so they have no distribution to fit")

    @cached_property
    def values(self) -> Floats:
        return self.gapped[np.isfinite(self.gapped)]

    @cached_property
    def distinct(self) -> Floats:
        return np.unique(self.values)

    @cached_property
    def kinds(self) -> Ints:
        """The place of each of `values` in `distinct`."""
        return self.distinct.searchsorted(self.values)

    @cached_property
    def runs(self) -> Ints:
        """For each of `values`, how many come directly before it."""
        present, places = np.isfinite(self.gapped), np.arange(len(self.gapped))
        return (places - np.maximum.accumulate(np.where(present, -1, places)) - 1)[present]


@dataclass(frozen=True, eq=False)
class Stretches:
    """The distinct stretches of one length. Tied values make them far fewer than the rows."""

    head: Ints  # each one less its last value, among the stretches that are one shorter
    tail: Ints  # and less its first
    rows: Ints  # those at which a stretch ends
    kinds: Ints  # and which one it is


def stretches(kinds: Ints, runs: Ints, order: int) -> list[Stretches]:
    """Of 2 to order + 1 values. Rows with the same one of `kinds` hold the same value."""
    found, kinds, count = [], kinds.copy(), len(kinds)
    for lag in range(1, order + 1):
        rows = np.flatnonzero(runs >= lag)
        keys, kinds[rows] = np.unique(kinds[rows - 1] * count + kinds[rows], return_inverse=True)
        found.append(Stretches(keys // count, keys % count, rows, kinds[rows]))
    return found


def bar_returns(bars: Bars) -> Series:
    starts, closes = bars.starts[bars.traded], bars.close[bars.traded]
    returns = np.where(unbroken(starts, bars.seconds), _log_returns(closes), np.nan)
    return Series("returns", "log-return", returns)


def trade_returns(trades: Trades) -> Series:
    return Series("returns", "log-return", _log_returns(trades.prices))


def trade_durations(trades: Trades) -> Series:
    return Series("durations", "seconds", np.diff(trades.microseconds) / 1e6)


def _log_returns(prices: Floats) -> Floats:
    return np.log(prices[1:] / prices[:-1])
