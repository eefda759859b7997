"""Which part of one position is our own hedge, and what it has made. It does no I/O.

The desk's trades in the same contract come out of its own part first. Once they cut into the hedge
it shrinks, and a position that goes flat ends it.
"""

import math
from collections.abc import Callable
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.books.units import Split
from tailwatch.core.contracts import Contract
from tailwatch.hedging.fills import Awaited, Trade, attribute, read_link
from tailwatch.report.proposals import Ending
from tailwatch_engine.core.times import DAY, MINUTE

_FUNDING_EVERY = 15 * MINUTE  # each accrual is a write to the disk
_MOST_FILLS = 100


class Fill(Struct, frozen=True):
    """What one proposal has traded here. Times are the market's, and money is in dollars."""

    proposal: str  # its key
    is_lift: bool
    is_stated: bool  # by Bybit's executions, and not inferred
    time: float
    funded: float  # until when its funding has been estimated
    entry: float
    traded: float = 0.0
    size: float = 0.0  # the part that is still held
    unit_cost: float = 0.0
    gain: float = 0.0  # of the part that has been closed
    costs: float = 0.0
    funding: float = 0.0
    ending: Ending | None = None
    ended: float = 0.0


class Ledger(Struct, frozen=True):
    key: str
    leg: int  # as in `Book.leg_size`
    position: float = 0.0
    awaited: Awaited | None = None
    fills: tuple[Fill, ...] = ()  # oldest first
    settled: float = 0.0  # the result of those that are no longer kept

    @property
    def whole(self) -> float:
        """The hedge, with any part that has only netted against the desk's own position."""
        return round(sum(fill.size for fill in self.fills), 9)

    @property
    def held(self) -> float:
        """The part that stands as a position, and so can be lifted."""
        return _within(self.whole, self.position)

    @property
    def dollars(self) -> float:
        """At the prices paid."""
        return sum(abs(f.size) * Contract.of(self.key).unit_value(f.entry) for f in self.fills)

    def gain(self, fill: Fill, price: float | None) -> float:
        """So far. While there is no price, the part that is held has gained nothing."""
        return fill.gain + self._gain(fill, fill.size, price)

    def result(self, price: float | None) -> float:
        return self.settled + sum(self.gain(f, price) - f.costs - f.funding for f in self.fills)

    def after(self, trade: Trade, *, ids_are_sent: bool) -> Self:
        before, now = self.position, round(self.position + trade.quantity, 9)
        ours, awaited = attribute(trade, before, self.awaited, ids_are_sent=ids_are_sent)
        ledger = self._filled(round(ours, 9), trade)
        hedge = ledger.whole
        was_held = _within(hedge, before + ours)
        lost = was_held - _within(hedge, now) if now else hedge
        if lost * hedge > 0:
            cost = trade.unit_fee if was_held else 0.0
            ledger = ledger.closed(lost, trade, cost, "closed_by_desk" if was_held else "absorbed")
        return replace(ledger, position=now, awaited=awaited)

    def aged(self, time: float, price: float | None, wait: int) -> Self:
        """After the wait, a position that a hedge has only made smaller is the desk's own."""
        netted = self.whole - self.held
        if not netted or any(f.size and f.time + wait > time for f in self.fills):
            return self
        return self.closed(netted, Trade(0.0, time, price), 0.0, "absorbed")

    def funded(self, fee: float) -> Self:
        """Bybit has charged this for the whole position, of which the hedge bears its share."""
        share = fee / self.position
        return self._each(lambda f: replace(f, funding=f.funding + share * f.size * f.is_stated))

    def accrued(self, time: float, daily: float) -> Self:
        """An inferred fill's funding is estimated. `daily` is what one unit held long now pays."""

        def accrue(fill: Fill) -> Fill:
            if fill.is_stated or time - fill.funded < _FUNDING_EVERY:
                return fill
            paid = daily * fill.size * (time - fill.funded) / DAY
            return replace(fill, funding=fill.funding + paid, funded=time)

        return self._each(accrue)

    def followed_by(self, later: "Ledger") -> "Ledger":
        return replace(later, fills=self.fills + later.fills, settled=self.settled + later.settled)

    def split(self, split: Split, position: float) -> Self:
        restated = self._each(
            lambda f: replace(f, size=split.size(f.size), entry=split.price(f.entry))
        )
        return replace(restated, position=position)

    def closed(self, size: float, trade: Trade, unit_cost: float | None, ending: Ending) -> Self:
        """Up to this much of the hedge, oldest first. An unknown cost is that of opening it."""
        fills = []
        for fill in self.fills:
            part = _within(size, fill.size)
            size, left = size - part, round(fill.size - part, 9)
            cost = abs(part) * (fill.unit_cost if unit_cost is None else unit_cost)
            gain = fill.gain + self._gain(fill, part, trade.price)
            after = replace(fill, size=left, gain=gain, costs=fill.costs + cost)
            fills.append(
                replace(after, ending=ending, ended=trade.time) if part and not left else after
            )
        return replace(self, fills=tuple(fills))

    def _filled(self, quantity: float, trade: Trade) -> Self:
        """Our part of a trade first closes any hedge that it opposes. A hedge's rest is held."""
        link, awaited = read_link(trade.link), self.awaited
        if not (quantity and (order := link or awaited)):
            return self
        price, cost, ledger = trade.price or 0.0, trade.unit_fee or 0.0, self
        if link:  # it takes the place of whatever was inferred
            guessed = {link.proposal, awaited and awaited.proposal}
            kept = (f for f in self.fills if f.is_stated or f.proposal not in guessed)
            ledger = replace(self, fills=tuple(kept))
        elif awaited and trade.link is None:
            price, cost = (awaited.is_open and price) or awaited.price, awaited.unit_cost
        blank = Fill(order.proposal, order.is_lift, bool(link), trade.time, trade.time, price)
        old = next((f for f in ledger.fills if f.proposal == order.proposal), blank)
        if quantity * old.traded < 0:  # it was the desk's trade after all
            opened = -_within(-quantity, old.size)
            price, cost = old.entry, -old.unit_cost
        else:
            opposed = _within(-quantity, ledger.whole)
            ledger = ledger.closed(opposed, replace(trade, price=price), cost, "lifted")
            opened = 0.0 if order.is_lift else quantity + opposed
        size = round(old.size + opened, 9)
        new = replace(
            old,
            time=trade.time,
            entry=self._mean_price(old, opened, price) if size else old.entry,
            traded=round(old.traded + quantity, 9),
            size=size,
            unit_cost=abs(cost),
            costs=old.costs + abs(opened) * cost,
            ending=None if size else old.ending,
        )
        others = (f for f in ledger.fills if f.proposal != new.proposal)
        return replace(ledger, fills=(*others, *[new] * bool(new.traded)))._bounded()

    def _bounded(self) -> Self:
        """The oldest that has ended goes. If all are held, the oldest joins the next."""
        if len(self.fills) <= _MOST_FILLS:
            return self
        gone = next((fill for fill in self.fills if not fill.size), self.fills[0])
        first, *rest = (fill for fill in self.fills if fill is not gone)
        joined = replace(first, size=first.size + gone.size)
        settled = self.settled + self.gain(gone, first.entry) - gone.costs - gone.funding
        return replace(self, fills=(joined, *rest), settled=settled)

    def _mean_price(self, fill: Fill, size: float, price: float) -> float:
        """The one entry price that gives the same gain. An inverse contract's is harmonic."""
        if Contract.of(self.key).is_sized_in_dollars:
            return (fill.size + size) / (fill.size / fill.entry + size / price)
        return (fill.size * fill.entry + size * price) / (fill.size + size)

    def _gain(self, fill: Fill, size: float, price: float | None) -> float:
        return size * Contract.of(self.key).unit_gain(fill.entry, price) if size and price else 0.0

    def _each(self, change: Callable[[Fill], Fill]) -> Self:
        """Change each fill that is still held."""
        return replace(self, fills=tuple(change(f) if f.size else f for f in self.fills))


def _within(size: float, position: float) -> float:
    """As much of this size as the position has on the same side."""
    return math.copysign(min(abs(size), abs(position)), size) if size * position > 0 else 0.0
