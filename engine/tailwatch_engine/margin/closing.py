"""What it costs to trade at once against an order book."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
    """Rows of price and size, best first. An inverse contract's sizes are in dollars."""

    bids: Floats
    asks: Floats
    is_inverse: bool = False
    most_levels: float = math.inf  # that were asked for, on each side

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
        mid = (self.bids[0, 0] + self.asks[0, 0]) / 2 if len(self.bids) and len(self.asks) else mark
        if mid is None or not (len(levels) or (quantity < 0 and not self.is_inverse)):
            raise InputError("its order book is empty")
        prices, reached, values = self._ladders[bool(quantity > 0)]
        last = min(int(reached.searchsorted(abs(quantity))), len(prices) - 1)
        price, over = float(prices[last]), abs(quantity) - float(reached[last])
        if self.is_inverse:
            value, coins = abs(quantity), float(values[last]) + over / price
        else:
            value, coins = float(values[last]) + over * price, abs(quantity)
        beyond = max(over, 0.0) * (1.0 if self.is_inverse else float(mid))
        return Sweep(value, abs(value - coins * float(mid)), beyond)

    @cached_property
    def _ladders(self) -> list[tuple[Floats, Floats, Floats]]:
        """For bids and asks: prices, sizes so far, and those in dollars or, if inverse, coins."""
        # With no bid, a sale fetches nothing.
        sides = (each.T if len(each) else np.zeros((2, 1)) for each in (self.bids, self.asks))
        return [
            (p, n.cumsum(), (n / p if self.is_inverse and p[0] else n * p).cumsum())
            for p, n in sides
        ]
