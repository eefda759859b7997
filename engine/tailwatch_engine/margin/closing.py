"""What it costs to trade at once against an order book."""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats


@dataclass(frozen=True)
class Sweep:
    """A market order's result, in dollars. What the book cannot fill is put at its last price."""

    value: float
    slippage: float  # from the mid price
    beyond_book: float  # of the value
    worst_price: float


@dataclass(frozen=True, eq=False)
class OrderBook:
    """Rows of price and size, best first. An inverse contract's sizes are in dollars."""

    bids: Floats
    asks: Floats
    is_inverse: bool = False

    def depth(self, side: int, share: float) -> float:
        """What a purchase (1) or a sale (−1) can have within this share of the mid price.

        It is infinite if the rows end before that, since Bybit sends only the nearest.
        """
        if not (len(self.bids) and len(self.asks)):
            return math.inf if len(self.asks if side > 0 else self.bids) else 0.0
        prices, sizes = (self.asks if side > 0 else self.bids).T
        near = np.abs(2 * prices / (self.bids[0, 0] + self.asks[0, 0]) - 1) <= share
        return math.inf if near.all() else float(sizes[near].sum())

    def sweep(self, quantity: float, mark: float | None = None) -> Sweep:
        """`quantity` is negative to sell. While a side is empty, `mark` is the mid price."""
        levels = self.asks if quantity > 0 else self.bids
        mid = (self.bids[0, 0] + self.asks[0, 0]) / 2 if len(self.bids) and len(self.asks) else mark
        if mid is None or not (len(levels) or quantity < 0):
            raise InputError("its order book is empty")
        prices, sizes = levels.T if len(levels) else np.zeros((2, 1))  # no bid fetches nothing
        filled = np.diff(np.minimum(sizes.cumsum(), abs(quantity)), prepend=0.0)
        beyond = max(abs(quantity) - sizes.sum(), 0.0)
        filled[-1] += beyond
        units = filled / prices if self.is_inverse else filled
        return Sweep(
            float(units @ prices),
            float(units @ np.abs(prices - mid)),
            float(beyond if self.is_inverse else beyond * mid),
            float(prices[np.flatnonzero(filled).max(initial=0)]),
        )
