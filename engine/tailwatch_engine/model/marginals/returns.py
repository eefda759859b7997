"""From prices to log-returns, across gaps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.data.bars import Panel

_LOG_PRICE = 4  # its place among the kernel's results


@dataclass(frozen=True)
class Returns:
    """Each bar's high, low and close as logs over the previous close, shape (rows, symbols).

    After a gap they are divided by the root of the bars spanned, so that they remain the size of
    one bar's. They are NaN where there is no bar.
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

    def __init__(self, symbols: int) -> None:
        self.price: Floats = np.full(symbols, np.nan)
        self.age: Floats = np.zeros(symbols)

    def update(self, panel: Panel) -> Returns:
        units = None if panel.splits is None else panel.splits.cumprod(axis=0)
        prices = panel.prices if units is None else panel.prices / units[:, :, None]
        parts = _step(prices, self.price, self.age)
        parts[_LOG_PRICE] -= self.log_units
        if units is not None and len(units):
            self.price *= units[-1]
            self.log_units = self.log_units + np.log(units[-1])
        return Returns(panel.start, panel.seconds, *parts)


@kernel
def _step(prices: Floats, last: Floats, age: Floats) -> Floats:
    rows, symbols, _ = prices.shape
    out = np.empty((6, rows, symbols))
    for t in range(rows):
        for i in range(symbols):
            age[i] += 1
            for part in range(3):
                out[part, t, i] = math.log(prices[t, i, part] / last[i]) / math.sqrt(age[i])
            out[3, t, i] = math.nan
            if not math.isnan(prices[t, i, 2]):
                out[3, t, i] = age[i]
                last[i], age[i] = prices[t, i, 2], 0.0
            out[4, t, i], out[5, t, i] = math.log(last[i]), age[i]
    return out
