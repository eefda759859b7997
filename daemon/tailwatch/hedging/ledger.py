"""Which part of one portfolio's positions is our own hedge, and what it has made. It does no I/O.

The desk's trades in the same contract come out of its own part first. Once they cut into the hedge
it shrinks, and a position that goes flat ends it.
"""

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.books.book import Book, digest
from tailwatch.core.contracts import Contract
from tailwatch.hedging.attribution import Awaited, AwaitedOrder
from tailwatch.hedging.history import ProposalHistory
from tailwatch.hedging.slot import LAST_ORDER_SHOWS_WITHIN
from tailwatch.report.costs import TradingTerms
from tailwatch.report.proposals import HEDGE, LIFT, Ending, Proposal, ProposalRecord
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import DAY, MINUTE, parse_time
from tailwatch_engine.risk.hedge_policy import Needs

_LATE_NEWS_WITHIN = 10 * MINUTE
_FUNDING_EVERY = 15 * MINUTE  # of market time; each accrual is a write to the disk
_MOST_FILLS, _MOST_DIGESTS = 100, 256
_DUST = 1e-9

Leg = tuple[str, int]  # an instrument, and its leg as in `Book.leg_size`


class Fill(Struct, frozen=True):
    """What is left of one order's fill. Times are the market's."""

    proposal: str
    key: str
    leg: int
    size: float
    entry: float
    unit_cost: float
    time: float
    mark: float  # the price at `funded`, which stands in while there is none
    funded: float

    @property
    def dollars(self) -> float:
        return abs(self.size) * Contract.of(self.key).unit_value(self.entry)

    def gain(self, price: float) -> float:
        return self.size * Contract.of(self.key).unit_gain(self.entry, price)


class StoredLedger(Struct, frozen=True):
    fills: tuple[Fill, ...] = ()
    awaited: Awaited | None = None
    sizes: tuple[tuple[str, int, float], ...] = ()  # of each leg, as last seen
    needs: Needs = Needs()
    records: tuple[ProposalRecord, ...] = ()
    times_filled: tuple[tuple[str, int], ...] = ()  # by digest
    settled: float = 0.0  # all gains, costs and funding but the gains of `fills`


class Observation(Struct, frozen=True):
    """Sure positions, with the market as it then was."""

    book: Book
    time: float
    prices: Mapping[str, float]
    trading: TradingTerms


class HedgeLedger:
    def __init__(self, stored: StoredLedger | None = None) -> None:
        stored = stored or StoredLedger()
        self.needs, self.history = stored.needs, ProposalHistory(stored.records)
        self._fills, self._awaited, self._settled = (
            list(stored.fills),
            stored.awaited,
            stored.settled,
        )
        self._sizes = {(key, leg): size for key, leg, size in stored.sizes}
        self._times_filled = dict(stored.times_filled)

    @property
    def stored(self) -> StoredLedger:
        return StoredLedger(
            tuple(self._fills),
            self._awaited,
            tuple((*leg, size) for leg, size in self._sizes.items()),
            self.needs,
            self.history.records,
            tuple(self._times_filled.items()),
            self._settled,
        )

    @property
    def whole(self) -> dict[Leg, float]:
        """The hedge, with any part that has only netted against the desk's own position."""
        sizes: dict[Leg, float] = defaultdict(float)
        for fill in self._fills:
            sizes[fill.key, fill.leg] += fill.size
        return {leg: round(size, 9) for leg, size in sizes.items()}

    @property
    def held(self) -> dict[Leg, float]:
        """The part that stands as a position, and so can be lifted."""
        found = {leg: _within(size, self._sizes[leg]) for leg, size in self.whole.items()}
        return {leg: size for leg, size in found.items() if size}

    @property
    def size(self) -> float:
        """In gross dollars, at the prices paid."""
        return sum(fill.dollars for fill in self._fills)

    def result(self, prices: Mapping[str, float]) -> float:
        return self._settled + sum(self._open_gains(prices).values())

    def records(self, prices: Mapping[str, float]) -> list[ProposalRecord]:
        """With the gains of what is still held, at these prices."""
        open_gains, found = self._open_gains(prices), []
        for record in self.history.records:
            gain = record.gain_usd + open_gains.get(record.id, 0.0)
            result = gain - record.costs_usd - record.funding_usd
            has_result = record.type == HEDGE and record.filled_share
            found.append(
                replace(record, gain_usd=gain, result_usd=result) if has_result else record
            )
        return found

    def key_for(self, made_from: str) -> str:
        """A lifted hedge leaves the same positions as before, which must not give the same key."""
        count, last = self._times_filled.get(made_from, 0), self._awaited
        count += bool(last and last.digest == made_from and last.share)
        return digest([made_from, count]) if count else made_from

    def expect(
        self, proposal: Proposal, made_from: str, orders: Sequence[AwaitedOrder], *, shown: bool
    ) -> None:
        """A lift that is only `shown` waits for ever, but only for a trade of its very size."""
        last, record = self._awaited, next(reversed(self.history.records), None)
        if last and record and record.key == proposal.data.key:
            made_from = last.digest
        self._stop_waiting()
        self.history.add(proposal, {fill.proposal for fill in self._fills})
        self._sizes |= {(o.key, o.leg): o.base for o in orders if (o.key, o.leg) not in self._sizes}
        closes = parse_time(proposal.data.expires_at) + LAST_ORDER_SHOWS_WITHIN
        self._awaited = Awaited(
            proposal.id,
            made_from,
            proposal.type == LIFT,
            tuple(replace(order, base=self._sizes[order.key, order.leg]) for order in orders),
            closes,
            None if shown else closes + _LATE_NEWS_WITHIN,
            is_open=not shown,
        )

    def awaits(self, quantities: Mapping[str, float]) -> bool:
        orders = self._awaited.orders if self._awaited else ()
        return {order.key: order.quantity for order in orders} == quantities

    @property
    def shows_a_lift(self) -> bool:
        return bool(self._awaited and self._awaited.forgotten is None)

    def observe(self, now: Observation, wait: int) -> float:
        """Take in the positions. Gives the dollars by which our own fills changed the hedge."""
        self._accrue_funding(now)
        grew = 0.0
        for leg, before in list(self._sizes.items()):
            size = round(now.book.leg_size(*leg), 9)
            if size != before:
                before = self._after_any_split(leg, before, size, now.book)
                was = self.size
                ours = self._take_fill(leg, before, size, now)
                grew += self.size - was
                self._follow_the_desk(leg, before + ours, size, now)
                self._sizes[leg] = size
        self._absorb(now, wait)
        if awaited := self._awaited:
            if awaited.is_whole or time.time() > (awaited.forgotten or math.inf):
                self._stop_waiting()
            elif time.time() > awaited.closes:
                self._awaited = replace(awaited, is_open=False)
        waited = {(o.key, o.leg) for o in self._awaited.orders} if self._awaited else set()
        self._sizes = {leg: n for leg, n in self._sizes.items() if leg in {*waited, *self.whole}}
        self.needs = self.needs if self._fills else Needs()
        return grew

    def _take_fill(self, leg: Leg, before: float, size: float, now: Observation) -> float:
        """The part of this change that is the awaited proposal's."""
        awaited = self._awaited
        old = awaited and next((o for o in awaited.orders if (o.key, o.leg) == leg), None)
        if not (awaited and old):
            return 0.0
        new = old.observing(before, size, is_open=awaited.is_open, is_lift=awaited.is_lift)
        is_late = time.time() > awaited.closes and awaited.forgotten
        price = old.price if is_late else now.prices.get(old.key, old.price)
        step = new.filled - old.filled
        if step * old.quantity > 0:
            rest = step + self._close(leg, -step, price, old.unit_cost, "lifted")
            if abs(rest) > _DUST and not awaited.is_lift:
                fill = Fill(awaited.id, *leg, rest, price, old.unit_cost, now.time, price, now.time)
                self._open(fill)
        elif step:  # it was the desk's trade after all
            step = -self._close(leg, -step, price, -old.unit_cost, None, only=awaited.id)
            new = replace(new, filled=old.filled + step)
        orders = tuple(new if order is old else order for order in awaited.orders)
        self._awaited = replace(awaited, orders=orders)
        if step:
            self.history.note_filled(awaited.id, self._awaited.share)
        return step

    def _follow_the_desk(self, leg: Leg, before: float, size: float, now: Observation) -> None:
        hedge = self.whole.get(leg, 0.0)
        lost = _within(hedge, before) - _within(hedge, size) if size else hedge
        if lost * hedge > 0:
            was_held = bool(_within(hedge, before))
            ending: Ending = "closed_by_desk" if was_held else "absorbed"
            self._close(leg, lost, now.prices.get(leg[0]), None if was_held else 0.0, ending)

    def _absorb(self, now: Observation, wait: int) -> None:
        """After the wait, a position that a hedge has only made smaller is the desk's own."""
        held = self.held
        for leg, size in self.whole.items():
            if all(f.time + wait <= now.time for f in self._fills if (f.key, f.leg) == leg):
                self._close(leg, size - held.get(leg, 0.0), now.prices.get(leg[0]), 0.0, "absorbed")

    def _open(self, fill: Fill) -> None:
        same = [f for f in self._fills if (f.key, f.leg) == (fill.key, fill.leg)]
        self._note_money(fill.proposal, costs=abs(fill.size) * fill.unit_cost)
        self.history.note_ending(fill.proposal, None)
        if same and len(self._fills) >= _MOST_FILLS:
            last = same[-1]
            self._fills.remove(last)
            self._note_money(last.proposal, gain=last.gain(fill.entry))
            fill = replace(fill, size=fill.size + last.size)
        self._fills.append(fill)

    def _close(
        self,
        leg: Leg,
        size: float,
        price: float | None,
        unit_cost: float | None,
        ending: Ending | None,
        only: str | None = None,
    ) -> float:
        """Close up to this much of the hedge, the oldest first. Gives how much that was."""
        closed = 0.0
        for place, fill in enumerate(self._fills):
            if (fill.key, fill.leg) != leg or only not in (None, fill.proposal):
                continue
            if abs(part := _within(size - closed, fill.size)) > _DUST:
                cost = abs(part) * (fill.unit_cost if unit_cost is None else unit_cost)
                gain = replace(fill, size=part).gain(price or fill.mark)
                self._note_money(fill.proposal, gain=gain, costs=cost)
                self._fills[place], closed = replace(fill, size=fill.size - part), closed + part
        before = {fill.proposal for fill in self._fills}
        self._fills = [fill for fill in self._fills if abs(fill.size) > _DUST]
        for proposal in before - {fill.proposal for fill in self._fills}:
            self.history.note_ending(proposal, ending)
        return closed

    def _accrue_funding(self, now: Observation) -> None:
        """At the present rate. While that is unknown, the time is left to be counted later."""
        for place, fill in enumerate(self._fills):
            if now.time - fill.funded >= _FUNDING_EVERY and fill.key in now.prices:
                daily = now.trading.funding({fill.key: fill.size})
                if not isinstance(daily, Missing):
                    self._note_money(fill.proposal, funding=daily * (now.time - fill.funded) / DAY)
                    self._fills[place] = replace(fill, mark=now.prices[fill.key], funded=now.time)

    def _after_any_split(self, leg: Leg, before: float, size: float, book: Book) -> float:
        """A split of the contract changes its units, and is no trade."""
        split = book.recent_splits.get(leg[0])
        if not (split and split.explains_size(before, size)):
            return before
        self._fills = [
            replace(
                f, size=split.size(f.size), entry=split.price(f.entry), mark=split.price(f.mark)
            )
            if (f.key, f.leg) == leg
            else f
            for f in self._fills
        ]
        return size

    def _stop_waiting(self) -> None:
        if (last := self._awaited) and last.share:
            counts = {**self._times_filled}
            counts[last.digest] = counts.pop(last.digest, 0) + 1
            self._times_filled = dict(list(counts.items())[-_MOST_DIGESTS:])
        self._awaited = None

    def _note_money(
        self, proposal: str, gain: float = 0.0, costs: float = 0.0, funding: float = 0.0
    ) -> None:
        self._settled += gain - costs - funding
        self.history.note_money(proposal, gain, costs, funding)

    def _open_gains(self, prices: Mapping[str, float]) -> dict[str, float]:
        gains: dict[str, float] = defaultdict(float)
        for fill in self._fills:
            gains[fill.proposal] += fill.gain(prices.get(fill.key, fill.mark))
        return gains


def _within(size: float, position: float) -> float:
    """As much of this size as the position has on the same side."""
    return math.copysign(min(abs(size), abs(position)), size) if size * position > 0 else 0.0
