"""From prices to log-returns, across gaps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.data.bars import Panel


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
    log_price: Floats  # the latest close, carried over gaps
    age: Floats  # bars since that close

    def __len__(self) -> int:
        return len(self.close)

    @cached_property
    def ends(self) -> Ints:
        return np.arange(
            self.start + self.seconds, self.start + self.seconds * len(self) + 1, self.seconds
        )


class ReturnFilter(Filter):
    """Remembers each symbol's last close, and how many bars ago it was."""

    STATE = ("price", "age")

    def __init__(self, symbols: int) -> None:
        self.price: Floats = np.full(symbols, np.nan)
        self.age: Floats = np.zeros(symbols)

    def update(self, panel: Panel) -> Returns:
        return Returns(panel.start, panel.seconds, *_step(panel.prices, self.price, self.age))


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
