"""What one unit of a contract is. Every sum in dollars or coins starts here."""

from dataclasses import dataclass
from typing import TypeVar

from tailwatch_engine.core.numeric import Floats

_Price = TypeVar("_Price", float, Floats)


@dataclass(frozen=True)
class Denomination:
    """A linear unit is one coin, and settles in dollars. An inverse one is the other way round."""

    is_inverse: bool

    def dollars(self, price: _Price) -> _Price | float:
        return 1.0 if self.is_inverse else price

    def coins(self, price: _Price) -> _Price | float:
        return 1 / price if self.is_inverse else 1.0

    def settlement_price(self, price: _Price) -> _Price | float:
        """The dollars in one of the coin that it settles in."""
        return price if self.is_inverse else 1.0

    def value(self, price: _Price) -> _Price:
        """In the coin that it settles in. This is its own inverse: a value gives its price."""
        return 1 / price if self.is_inverse else price

    @property
    def side(self) -> float:
        """1 if a long gains as its `value` rises, and otherwise −1."""
        return -1.0 if self.is_inverse else 1.0

    def gain(self, entry: float, price: _Price) -> _Price:
        """From E to P, in the coin that it settles in: P − E, or 1/E − 1/P."""
        return 1 / entry - 1 / price if self.is_inverse else price - entry


LINEAR, INVERSE = Denomination(is_inverse=False), Denomination(is_inverse=True)
