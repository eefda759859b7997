"""From prices to log-returns, across gaps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.core.times import DAY
from tailwatch_engine.data.bars import Panel

_LOG_PRICE = 4  # its place among the kernel's results
_LONGEST_CLOSURE = 5 * DAY  # from one close to the next, over a weekend with two holidays
# A market shuts if, over this many weeks, it has bars on under this share of some day of the week.
_FEWEST_WEEKS, _SHUT, _OPEN = 3, 0.1, 0.7


@dataclass(frozen=True)
class Returns:
    """Each bar's high, low and close as logs over the previous close, shape (rows, symbols).

    After a gap they are divided by the root of the bars spanned, so that they remain the size of
    one bar's. A market that was shut has missed no bar, so its next return is whole. They are NaN
    where there is no bar.
    """

    start: int
    seconds: int
    high: Floats
    low: Floats
    close: Floats
    span: Floats  # bars since the previous close; 1 when there was no gap
    log_price: Floats  # the latest close, carried over gaps, and unbroken by splits
    age: Floats  # bars since that close

    def __len__(self) -> int:
        return len(self.close)

    def select(self, columns: list[int]) -> "Returns":
        arrays = self.high, self.low, self.close, self.span, self.log_price, self.age
        return Returns(self.start, self.seconds, *(each.take(columns, axis=1) for each in arrays))

    @cached_property
    def ends(self) -> Ints:
        return np.arange(
            self.start + self.seconds, self.start + self.seconds * len(self) + 1, self.seconds
        )


class ReturnFilter(Filter):
    """Remembers each symbol's last close, and how many bars ago it was."""

    STATE = ("price", "age", "log_units")

    log_units: Floats | float = 0.0  # the log of the product of the splits' ratios so far
    closures: Floats | None = None  # as `longest_closures` gives them

    def __init__(self, symbols: int, closures: Floats | None = None) -> None:
        if closures is not None and closures.any():
            self.closures = closures
        self.price: Floats = np.full(symbols, np.nan)
        self.age: Floats = np.zeros(symbols)

    def update(self, panel: Panel) -> Returns:
        units = None if panel.splits is None else panel.splits.cumprod(axis=0)
        prices = panel.prices if units is None else panel.prices / units[:, :, None]
        closures = np.zeros(len(self.age)) if self.closures is None else self.closures
        parts = _step(prices, self.price, self.age, closures)
        parts[_LOG_PRICE] -= self.log_units
        if units is not None and len(units):
            self.price *= units[-1]
            self.log_units = self.log_units + np.log(units[-1])
        return Returns(panel.start, panel.seconds, *parts)


def longest_closures(panel: Panel) -> Floats:
    """For each symbol, the most bars that a return may span with none missing.

    It is 0 unless the symbol trades on most days, and hardly ever on some day of the week.
    """
    days = (panel.start + panel.seconds * np.arange(len(panel))) // DAY
    closures = np.zeros(panel.prices.shape[1])
    for column, present in enumerate(np.isfinite(panel.prices[:, :, 2]).T):
        traded = np.unique(days[present])
        if len(traded) and (weeks := (traded[-1] - traded[0]) / 7) >= _FEWEST_WEEKS:
            shares = np.bincount(traded % 7, minlength=7) / weeks
            if shares.min() < _SHUT and np.median(shares) > _OPEN:
                closures[column] = _LONGEST_CLOSURE / panel.seconds
    return closures


@kernel
def _step(prices: Floats, last: Floats, age: Floats, closures: Floats) -> Floats:
    rows, symbols, _ = prices.shape
    out = np.empty((6, rows, symbols))
    for t in range(rows):
        for i in range(symbols):
            age[i] += 1
            bars = 1.0 if age[i] <= closures[i] else age[i]
            for part in range(3):
                out[part, t, i] = math.log(prices[t, i, part] / last[i]) / math.sqrt(bars)
            out[3, t, i] = math.nan
            if not math.isnan(prices[t, i, 2]):
                out[3, t, i] = age[i]
                last[i], age[i] = prices[t, i, 2], 0.0
            out[4, t, i], out[5, t, i] = math.log(last[i]), age[i]
    return out
