"""What it costs to trade at once against an order book."""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.denomination import LINEAR, Denomination
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats


@dataclass(frozen=True)
class Sweep:
    """A market order's result, in dollars. What the book cannot fill is put at its last price."""

    value: float
    slippage: float  # from the mid price
    beyond_book: float  # of the value


@dataclass(frozen=True, eq=False)
class OrderBook:
    """Rows of price and size, best first."""

    bids: Floats
    asks: Floats
    unit: Denomination = LINEAR
    most_levels: float = math.inf  # that were asked for, on each side

    @property
    def mid(self) -> float | None:
        """None while a side is empty."""
        has_both = len(self.bids) and len(self.asks)
        return float(self.bids[0, 0] + self.asks[0, 0]) / 2 if has_both else None

    def depth(self, side: int, share: float) -> float:
        """What a purchase (1) or a sale (−1) can have within this share of the mid price.

        It is infinite only if the reply was cut off before that, so that more may lie beyond.
        """
        levels = self.asks if side > 0 else self.bids
        if not len(levels):
            return 0.0
        mid = np.mean([each[0, 0] for each in (self.bids, self.asks) if len(each)])
        near = np.abs(levels[:, 0] / mid - 1) <= share
        is_cut_off = near.all() and len(levels) >= self.most_levels
        return math.inf if is_cut_off else float(levels[near, 1].sum())

    def sweep(self, quantity: float, mark: float | None = None) -> Sweep:
        """`quantity` is negative to sell. While a side is empty, `mark` is the mid price."""
        levels = self.asks if quantity > 0 else self.bids
        mid = self.mid or mark
        if mid is not None and quantity < 0 and not len(levels) and self.unit == LINEAR:
            lost = -quantity * float(mid)  # with no bid, coins fetch nothing
            return Sweep(0.0, lost, lost)
        if mid is None or not len(levels):
            raise InputError("its order book is empty")
        prices, reached = levels[:, 0], levels[:, 1].cumsum()
        filled = np.diff(np.concatenate(([0], reached[:-1], [math.inf])).clip(max=abs(quantity)))
        value = float((filled * self.unit.dollars(prices)).sum())
        coins = float((filled * self.unit.coins(prices)).sum())
        beyond = max(abs(quantity) - float(reached[-1]), 0.0) * self.unit.dollars(float(mid))
        return Sweep(value, abs(value - coins * float(mid)), beyond)
