"""A bounded window of closed bars, which symbols fill each at its own pace."""

import math
from collections.abc import Sequence

import numpy as np

from tailwatch_engine.data.bars import CLOSE, HIGH, Bars, Panel

# A symbol, and the seconds in one of its bars.
Series = tuple[str, int]


def with_slack(needed: int) -> int:
    """A quarter more, so that one symbol can run ahead without overwriting a fit's window."""
    return needed * 5 // 4


class History:
    """The latest `rows` bar times of every symbol, in a ring."""

    def __init__(self, symbols: Sequence[str], seconds: int, rows: int) -> None:
        self.seconds = seconds
        self.end = 0  # the latest close that any symbol has reached
        self.known_through: dict[str, int] = {}
        self.revision = 0
        self._columns = {symbol: column for column, symbol in enumerate(symbols)}
        self._prices = np.full((rows, len(symbols), 3), np.nan)

    @property
    def start(self) -> int:
        """The start of the oldest bar that can still be held."""
        return self.end - len(self._prices) * self.seconds

    def resize(self, symbols: Sequence[str], rows: int) -> None:
        """Keep what is held of these symbols. A new one starts empty."""
        span = (self.end - rows * self.seconds, self.end)
        slots = np.arange(*span, self.seconds) // self.seconds % rows
        prices = np.empty((rows, len(symbols), 3))
        prices[slots] = self.panel(symbols, *span).prices
        self._prices = prices
        self._columns = {symbol: column for column, symbol in enumerate(symbols)}
        self.known_through = {
            s: time for s, time in self.known_through.items() if s in self._columns
        }
        self.revision += 1

    def add(self, symbol: str, bars: Bars, through: int, *, mend: bool = False) -> int | None:
        """Take bars, and note that no other is expected before `through`.

        A bar already held is replaced only with `mend`. Returns the start of the earliest change.
        """
        if through > self.end:
            self._vacate(self.end // self.seconds, math.ceil((through - self.end) / self.seconds))
            self.end = through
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
        return int(bars.starts[new[0]]) if len(new) else None

    def _vacate(self, row: int, count: int) -> None:
        first = row % len(self._prices)
        self._prices[first : first + count] = np.nan
        if (wrapped := first + count - len(self._prices)) > 0:
            self._prices[:wrapped] = np.nan

    def panel(self, symbols: Sequence[str], start: int, end: int) -> Panel:
        """The bars of [start, end), with NaN for those that are no longer held."""
        rows = np.arange(start // self.seconds, end // self.seconds)
        held = self._prices.take(rows, axis=0, mode="wrap")
        prices = np.full((len(rows), len(symbols), 3), np.nan)
        kept = max(0, (self.start - start) // self.seconds)
        for index, symbol in enumerate(symbols):
            if symbol in self._columns:
                prices[kept:, index] = held[kept:, self._columns[symbol]]
        return Panel(start, self.seconds, prices)
