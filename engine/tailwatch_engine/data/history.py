"""A bounded window of closed bars, which symbols fill each at its own pace."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.data.bars import CLOSE, HIGH, Bars, Panel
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
        self._prices = np.full((rows, len(symbols), 3), np.nan)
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
        return self.end - len(self._prices) * self.seconds

    def resize(self, symbols: Sequence[str], rows: int) -> None:
        """Keep what is held of these symbols. A new one starts empty."""
        span = (self.end - rows * self.seconds, self.end)
        slots = np.arange(*span, self.seconds) // self.seconds % rows
        prices = np.empty((rows, len(symbols), 3))
        prices[slots] = self._as_they_came(symbols, *span)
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
        column = self._prices[:, self._columns[symbol]]
        slots = bars.starts // self.seconds % len(column)
        held = column[slots]
        stated = np.where(bars.traded[:, None], bars.values[:, HIGH : CLOSE + 1], np.nan)
        changed = bars.traded & np.isnan(held[:, 0])
        if mend:
            changed |= ~np.isnan(held[:, 0]) & (held != stated).any(axis=1)
        (new,) = (changed & (bars.starts >= self.start)).nonzero()
        column[slots[new]] = stated[new]
        if not len(new):
            return None
        earliest = int(bars.starts[new[0]])
        # Most bars follow the last, with no jump in sight, and need no search.
        closes = [*self._last_closes.get(symbol, ()), *stated[new, 2].tolist()]
        self._last_closes[symbol] = closes[-BARS_TO_SETTLE - 1 :]
        if earliest < reached or math.log(max(closes) / min(closes)) >= LEAST_JUMP:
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
        first = row % len(self._prices)
        self._prices[first : first + count] = np.nan
        if (wrapped := first + count - len(self._prices)) > 0:
            self._prices[:wrapped] = np.nan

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
        rows = np.arange(start // self.seconds, end // self.seconds)
        slots, columns = rows % len(self._prices), [self._columns.get(s, -1) for s in symbols]
        prices = np.full((len(rows), len(symbols), 3), np.nan)
        kept = max(0, (self.start - start) // self.seconds)
        if known := [index for index, column in enumerate(columns) if column >= 0]:
            prices[kept:, known] = self._prices[slots[kept:, None], [columns[i] for i in known]]
        return prices
