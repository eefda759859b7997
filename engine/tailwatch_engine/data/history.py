"""A bounded window of closed bars, which symbols fill each at its own pace."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.data.bars import CLOSE, HIGH, LOW, VOLUME, Bars, Panel
from tailwatch_engine.data.breaks import (
    BARS_TO_SETTLE,
    LEAST_JUMP,
    Break,
    Restatement,
    find_breaks,
    mend_bar,
)

# A symbol, and the seconds in one of its bars.
Series = tuple[str, int]

_FEW_BARS = 100


def with_slack(needed: int) -> int:
    """A quarter more, so that one symbol can run ahead without overwriting a fit's window."""
    return needed * 5 // 4


class History:
    """The latest `rows` bar times of every symbol, in a ring.

    It holds bars as they came, and mends their breaks as they are read.
    """

    def __init__(self, symbols: Sequence[str], seconds: int, rows: int) -> None:
        self.seconds = seconds
        self.end = 0  # the latest close that any symbol has reached
        self.known_through: dict[str, int] = {}
        self.revision = 0
        self._columns = {symbol: column for column, symbol in enumerate(symbols)}
        self._prices = np.full((len(symbols), rows, 3), np.nan)
        self._breaks: dict[str, list[Break]] = {}
        self._restatements: Mapping[str, Restatement] = {}
        self._last_closes: dict[str, list[float]] = {}  # enough to see a jump that is unsettled

    @property
    def breaks(self) -> list[Break]:
        return [
            each for found in self._breaks.values() for each in found if each.start >= self.start
        ]

    @property
    def start(self) -> int:
        """The start of the oldest bar that can still be held."""
        return self.end - self._prices.shape[1] * self.seconds

    def resize(self, symbols: Sequence[str], rows: int) -> None:
        """Keep what is held of these symbols. A new one starts empty."""
        span = (self.end - rows * self.seconds, self.end)
        slots = np.arange(*span, self.seconds) // self.seconds % rows
        prices = np.empty((len(symbols), rows, 3))
        for ring, symbol in zip(prices, symbols, strict=True):
            ring[slots] = self._as_they_came([symbol], *span)[:, 0]
        self._prices = prices
        self._columns = {symbol: column for column, symbol in enumerate(symbols)}
        self.known_through = {
            s: time for s, time in self.known_through.items() if s in self._columns
        }
        self._breaks = {s: found for s, found in self._breaks.items() if s in self._columns}
        self._last_closes = {s: last for s, last in self._last_closes.items() if s in self._columns}
        self.revision += 1

    def restate(self, restatements: Mapping[str, Restatement]) -> dict[str, int]:
        """Take new evidence of splits. Returns the start of each symbol's earliest change."""
        before, self._restatements = self._restatements, restatements
        news = (s for s in self._columns if before.get(s) != restatements.get(s))
        return {s: start for s in news if (start := self._find_breaks(s)) is not None}

    def add(self, symbol: str, bars: Bars, through: int, *, mend: bool = False) -> int | None:
        """Take bars, and note that no other is expected before `through`.

        A bar already held is replaced only with `mend`. Returns the start of the earliest change.
        """
        if through > self.end:
            self._vacate(self.end // self.seconds, math.ceil((through - self.end) / self.seconds))
            self.end = through
        reached = self.known_through.get(symbol, 0)
        self.known_through[symbol] = max(through, self.known_through.get(symbol, through))
        self.revision += 1
        ring, starts = self._prices[self._columns[symbol]], np.array(bars.starts, np.int64)
        new = _store(ring, starts, floats(bars.values), self.seconds, self.start, mend).tolist()
        if not new:
            return None
        earliest = int(starts[new[0]])
        if earliest < reached or len(new) > _FEW_BARS:
            return min(earliest, self._find_breaks(symbol) or earliest)
        # Most bars follow the last, with no jump in sight, and need no search.
        closes = [*self._last_closes.get(symbol, ()), *(bars.values.item(n, CLOSE) for n in new)]
        self._last_closes[symbol] = closes[-BARS_TO_SETTLE - 1 :]
        if math.log(max(closes) / min(closes)) >= LEAST_JUMP:
            return min(earliest, self._find_breaks(symbol) or earliest)
        return earliest

    def _find_breaks(self, symbol: str) -> int | None:
        """Returns the start of the earliest bar whose verdict has changed."""
        prices = self._as_they_came([symbol], self.start, self.end)[:, 0]
        rows = np.flatnonzero(np.isfinite(prices[:, 0]))
        starts, restated = self.start + self.seconds * rows, self._restatements.get(symbol)
        found = find_breaks(symbol, self.seconds, starts, prices[rows], restated)
        before, self._breaks[symbol] = self._breaks.get(symbol, []), found
        self._last_closes[symbol] = prices[rows[-BARS_TO_SETTLE - 1 :], 2].tolist()
        self.revision += 1
        changed = {(b.start, b.ratio) for b in before} ^ {(b.start, b.ratio) for b in found}
        return min((start for start, _ in changed if start >= self.start), default=None)

    def last_close(self, symbol: str, time: int) -> float | None:
        """The latest by `time`, however old, of those that are still held."""
        if not (latest := self._last_closes.get(symbol)):
            return None
        if self.known_through[symbol] <= time:
            return latest[-1]
        closes = self._as_they_came([symbol], self.start, max(time, self.start))[:, 0, 2]
        return next(reversed(closes[np.isfinite(closes)][-1:].tolist()), None)

    def _vacate(self, row: int, count: int) -> None:
        rows = self._prices.shape[1]
        first = row % rows
        self._prices[:, first : first + count] = np.nan
        if (wrapped := first + count - rows) > 0:
            self._prices[:, :wrapped] = np.nan

    def panel(self, symbols: Sequence[str], start: int, end: int) -> Panel:
        """The bars of [start, end), with NaN for those that are no longer held."""
        prices, splits = self._as_they_came(symbols, start, end), None
        for each in self.breaks:
            if each.symbol not in symbols or each.start >= end:
                continue
            column, row = symbols.index(each.symbol), (each.start - start) // self.seconds
            if each.ratio is None:
                self._leave_out(each, prices[:, column], start)
            elif row >= 0:
                splits = np.ones(prices.shape[:2]) if splits is None else splits
                splits[row, column] = each.ratio
                mend_bar(prices[row, column], each.ratio)
        return Panel(start, self.seconds, prices, splits)

    def _leave_out(self, absurd: Break, prices: Floats, start: int) -> None:
        """The next bar may open at the absurd close, so only its own close is kept."""
        row = (absurd.start - start) // self.seconds
        if 0 <= row < len(prices):
            prices[row] = np.nan
        if 0 <= row + 1 < len(prices):
            prices[row + 1] = prices[row + 1, 2]

    def _as_they_came(self, symbols: Sequence[str], start: int, end: int) -> Floats:
        columns = np.array([self._columns.get(symbol, -1) for symbol in symbols], np.int64)
        first, last, oldest = (time // self.seconds for time in (start, end, self.start))
        return _read(self._prices, columns, first, max(first, last), oldest)


@kernel
def _store(
    ring: Floats, starts: Ints, values: Floats, seconds: int, oldest: int, mend: bool
) -> Ints:
    """Gives the rows that changed anything. A bar that is not `traded` is stored as absent."""
    changed, count = np.empty(len(starts), np.int64), 0
    for row in range(len(starts)):
        held, bar = ring[starts[row] // seconds % len(ring)], values[row]
        traded, was_absent = bar[HIGH] > bar[LOW] or bar[VOLUME] != 0, math.isnan(held[0])
        is_same = traded and held[0] == bar[HIGH] and held[1] == bar[LOW] and held[2] == bar[CLOSE]
        if starts[row] >= oldest and (traded if was_absent else mend and not is_same):
            for part in range(3):
                held[part] = bar[HIGH + part] if traded else math.nan
            changed[count] = row
            count += 1
    return changed[:count]


@kernel
def _read(rings: Floats, columns: Ints, first: int, last: int, oldest: int) -> Floats:
    """The bars numbered from `first` up to `last`, as in a `Panel`. Column −1 has none."""
    prices, rows = np.empty((last - first, len(columns), 3)), rings.shape[1]
    for bar in range(first, last):
        slot, is_held = bar % rows, oldest <= bar < oldest + rows
        for i in range(len(columns)):
            for part in range(3):
                known = is_held and columns[i] >= 0
                prices[bar - first, i, part] = rings[columns[i], slot, part] if known else math.nan
    return prices
