"""Which changes of a position are the fills of a proposal. It does no I/O.

Only positions are seen, and the desk may trade the same contract. Where a change could be either,
it is read in the way that leaves our hedge smaller, so that a lift never closes a position of
the desk's own.
"""

from msgspec import Struct, field
from msgspec.structs import replace

_EXACT = 0.02  # of an order; fees in coin make a spot fill inexact
_OVERSHOOT = 1.1


class AwaitedOrder(Struct, frozen=True):
    """Quantities are signed. `base` is what the position would be with none of it filled."""

    key: str
    leg: int
    quantity: float
    price: float  # the market's, when it was proposed
    unit_cost: float
    base: float
    filled: float = 0.0

    @property
    def is_whole(self) -> bool:
        return self.filled / self.quantity >= 1 - _EXACT

    def observing(
        self, before: float, now: float, *, is_open: bool, is_lift: bool
    ) -> "AwaitedOrder":
        """Once it can no longer be filled, only a step of its very size counts, as late news."""
        step, share = (now - before) / self.quantity, self.filled / self.quantity
        if self.is_whole or not step:
            return self
        if min(abs(step - 1), abs(step + share - 1)) <= _EXACT and step > 0:
            return replace(self, filled=min(share + step, 1.0) * self.quantity)
        if not is_open:
            return self
        if is_lift:  # the desk's trades the other way must not hide a part of it
            return replace(self, filled=min(share + max(step, 0.0), 1.0) * self.quantity)
        net = (now - self.base) / self.quantity
        if step > 0 and net > _OVERSHOOT:
            return replace(self, base=self.base + now - before)
        return replace(self, filled=min(max(net, 0.0), 1.0) * self.quantity)


class Awaited(Struct, frozen=True):
    """A proposal whose fills may yet be seen. Times are the wall's."""

    id: str
    digest: str  # of what its key was made from
    is_lift: bool = field(name="is_release")  # as it is stored
    orders: tuple[AwaitedOrder, ...]
    closes: float  # the first sure positions after this are the last that can show a part of it
    forgotten: float | None  # None for a lift that is only shown
    is_open: bool = True

    @property
    def share(self) -> float:
        return sum(order.filled / order.quantity for order in self.orders) / len(self.orders)

    @property
    def is_whole(self) -> bool:
        return all(order.is_whole for order in self.orders)
