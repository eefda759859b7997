"""Closed bars: one symbol's series, and many symbols' side by side on one time grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Flags, Floats, Ints
from tailwatch_engine.core.times import format_duration, format_time

OPEN, HIGH, LOW, CLOSE, VOLUME = range(5)


@dataclass(frozen=True)
class Bars:
    """One symbol's closed bars, oldest first. Gaps are allowed. Build them with `Bars.of`."""

    seconds: int
    starts: Ints  # epoch seconds
    values: Floats  # a row a bar: open, high, low, close, volume (NaN when unknown)

    @classmethod
    def of(
        cls,
        seconds: int,
        starts: ArrayLike,
        close: ArrayLike,
        *,
        open: ArrayLike | None = None,
        high: ArrayLike | None = None,
        low: ArrayLike | None = None,
        volume: ArrayLike | None = None,
    ) -> Self:
        """Check and assemble bars. A missing open, high or low is taken to be the close."""
        times = np.asarray(starts, dtype=np.int64)
        values = np.empty((len(times), 5))
        for column, given in enumerate((open, high, low, close)):
            values[:, column] = close if given is None else given
        values[:, VOLUME] = np.nan if volume is None else volume
        prices = values[:, :VOLUME]
        usable = (prices > 0) & (prices < np.inf)
        faults: dict[str, Flags] = {
            "has a price that is not a positive number": np.asarray(~usable.all(axis=1)),
            f"does not start on a multiple of {format_duration(seconds)}": times % seconds != 0,
            "is repeated or out of order": np.diff(times, prepend=times[:1] - 1) <= 0,
        }
        for fault, rows in faults.items():
            if rows.any():
                raise InputError(f"the bar of {format_time(times[rows.argmax()])} {fault}")
        values[:, HIGH], values[:, LOW] = prices.max(axis=1), prices.min(axis=1)
        return cls(seconds, times, values)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def close(self) -> Floats:
        return self.values[:, CLOSE]

    @property
    def end(self) -> int:
        """When the last bar closed."""
        return int(self.starts[-1]) + self.seconds

    @property
    def traded(self) -> Flags:
        """False for the flat, empty bars that exchanges print when nobody trades."""
        return (self.values[:, HIGH] > self.values[:, LOW]) | np.not_equal(
            self.values[:, VOLUME], 0
        )

    def closes_at(self, times: Ints) -> Floats:
        """The closes of the bars that end at these times; NaN where there is none."""
        rows = np.minimum(self.starts.searchsorted(times - self.seconds), len(self) - 1)
        return np.where(self.starts[rows] + self.seconds == times, self.close[rows], np.nan)

    def between(self, start: int, end: int) -> "Bars":
        """The bars that lie wholly within [start, end]."""
        first, last = self.starts.searchsorted((start, end - self.seconds + 1)).tolist()
        return Bars(self.seconds, self.starts[first:last], self.values[first:last])

    def coarsen(self, seconds: int) -> "Bars":
        """Longer bars, less a last one that has not closed."""
        if seconds % self.seconds:
            raise InputError(
                f"{format_duration(seconds)} is not a multiple of "
                f"the {format_duration(self.seconds)} bars"
            )
        return self.merged(seconds).between(-(2**62), self.end if len(self) else 0)

    def merged(self, seconds: int) -> "Bars":
        """Longer bars from whatever parts of them there are."""
        if seconds == self.seconds or not len(self):
            return Bars(seconds, self.starts, self.values)
        buckets, first = np.unique(self.starts // seconds, return_index=True)
        columns = (
            self.values[first, OPEN],
            np.maximum.reduceat(self.values[:, HIGH], first),
            np.minimum.reduceat(self.values[:, LOW], first),
            self.close[np.append(first[1:], len(self)) - 1],
            np.add.reduceat(self.values[:, VOLUME], first),
        )
        return Bars(seconds, buckets * seconds, np.column_stack(columns))


@dataclass(frozen=True)
class Trades:
    """One symbol's trades, oldest first, of which bars are made."""

    microseconds: Ints  # since the epoch
    prices: Floats
    sizes: Floats  # NaN when unknown

    def __len__(self) -> int:
        return len(self.prices)

    def bars(self, seconds: int) -> Bars:
        ticks = np.column_stack([self.prices] * 4 + [self.sizes])
        return Bars(1, self.microseconds // 1_000_000, ticks).merged(seconds)

    def orders(self) -> "Trades":
        """Trades that share a time as one, at the last of their prices."""
        times, first, counts = np.unique(self.microseconds, return_index=True, return_counts=True)
        return Trades(times, self.prices[first + counts - 1], np.add.reduceat(self.sizes, first))


def joined(parts: Sequence[Bars]) -> Bars:
    """Pieces of one series, in any order. Where they overlap, the earlier piece's bar stands."""
    starts, rows = np.unique(np.concatenate([bars.starts for bars in parts]), return_index=True)
    return Bars(parts[0].seconds, starts, np.vstack([bars.values for bars in parts])[rows])


@dataclass(frozen=True)
class Panel:
    """Consecutive bars of several symbols. NaN marks a bar that is absent or had no trade."""

    start: int
    seconds: int
    prices: Floats  # shape (rows, symbols, 3): high, low, close
    # Shape (rows, symbols), if there is any split: the ratio of new prices to old from that bar on.
    splits: Floats | None = None

    def __len__(self) -> int:
        return len(self.prices)

    @property
    def end(self) -> int:
        return self.start + len(self) * self.seconds

    def select(self, columns: list[int]) -> "Panel":
        splits = None if self.splits is None else self.splits.take(columns, axis=1)
        return Panel(self.start, self.seconds, self.prices.take(columns, axis=1), splits)

    def trimmed(self) -> "Panel":
        """Without the leading rows in which no symbol has a bar."""
        return self.split(int(np.isfinite(self.prices[:, :, 0]).any(axis=1).argmax()))[1]

    def split(self, row: int) -> tuple["Panel", "Panel"]:
        early, late = (None, None) if self.splits is None else np.split(self.splits, [row])
        before = Panel(self.start, self.seconds, self.prices[:row], early)
        return before, Panel(before.end, self.seconds, self.prices[row:], late)
