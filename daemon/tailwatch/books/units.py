"""Sizes and prices across a split."""

import math
from dataclasses import dataclass

from tailwatch.settings.books import Holding

ROUNDING = 0.01  # by which a restated size or entry price may miss the exact ratio


@dataclass(frozen=True)
class Split:
    """A change of a contract's units. Whatever keeps a size or a price converts it here."""

    ratio: float  # new price over old

    def size(self, old: float) -> float:
        return old / self.ratio

    def price(self, old: float) -> float:
        return old * self.ratio

    def holding(self, old: Holding) -> Holding:
        entry = old.entry_price and self.price(old.entry_price)
        return old.model_copy(update={"size": self.size(old.size), "entry_price": entry})

    def explains_size(self, before: float, size: float) -> bool:
        return math.isclose(size * self.ratio, before, rel_tol=ROUNDING)

    def explains_price(self, before: float, price: float) -> bool:
        """Whether the price is nearer to `before` in the new units than in the old."""
        return abs(math.log(price / before / self.ratio)) < abs(math.log(price / before))
