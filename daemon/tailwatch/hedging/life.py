"""The life of one account's or book's hedge: a pure state machine. Each event gives a new `Life`.

    IDLE     ──proposed──►  SENDING  ──delivered, or withdrawn──►  OPEN
    SENDING, OPEN  ──seen filled whole for `hold`, or seen after its expiry──►  IDLE

`due` says what is to be done. Events carry the time, `now`, so nothing here reads a clock.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.books.book import Book, digest
from tailwatch.core.account_data import EXECUTIONS_LOOKBACK
from tailwatch.core.contracts import Contract
from tailwatch.hedging.audit import Audit, Sight
from tailwatch.hedging.fills import LATE_NEWS_WITHIN, Awaited, marked_key, own_executions
from tailwatch.hedging.ledger import Fill, Ledger
from tailwatch.hedging.records import with_fills, with_proposal, with_status
from tailwatch.report.costs import TradingTerms
from tailwatch.report.proposals import HEDGE, LIFT, Kind, Proposal, ProposalRecord, Status
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import parse_time
from tailwatch_engine.risk.hedge_policy import Needs

# Seconds after its expiry in which a proposal's last order may still reach the positions.
LAST_ORDER_SHOWS_WITHIN = 2.0
_CLOCK_JUMP = 30.0  # more than a reply's delay can explain
_LEAST_TIME_TO_SEND = 0.25  # with less left, a proposal might expire on its way
# A hedge must stay unneeded for this share of `hold`, which leaves time to post within it.
_LIFT_AFTER = 0.75
_WHOLE = 0.9  # of each order; lots and fees make a fill inexact
# A book that is pushed or filed may lag its fills, so a smaller move is put down to other trading.
_LEAST_PARTIAL_FILL = 0.1
_MOST_DIGESTS, _MOST_LEDGERS = 256, 32

Leg = tuple[str, int]  # an instrument, and its leg as in `Book.leg_size`


@dataclass(frozen=True)
class Seen:
    """One report, as it bears on one book."""

    now: float  # when the book was taken
    market_time: float  # the same, unless the market is a replay
    book: Book
    prices: Mapping[str, float]
    trading: TradingTerms
    uses: tuple[float | None, ...]  # of each limit
    hedging: HedgingSettings
    settings: str  # a digest of those that bear on its hedge

    @property
    def is_sure(self) -> bool:
        return bool(self.market_time) and not (self.book.missing or self.book.unsure)

    @property
    def is_live(self) -> bool:
        return abs(self.now - self.market_time) < _CLOCK_JUMP


class Attempt(Struct, frozen=True):
    """The latest proposal."""

    proposal: Proposal
    made_from: str  # the digest behind its key
    settings: str
    label: str | None  # the book's when it was made; None once the positions have changed
    expires: float
    repeats: bool = False  # the receiver has accepted an earlier proposal with this key
    is_current: bool = True  # its key is repeated, until a fill shows or the breach is over
    is_open: bool = True
    whole_since: float | None = None

    @property
    def key(self) -> str:
        return self.proposal.data.key

    @property
    def closes(self) -> float:
        return self.expires + LAST_ORDER_SHOWS_WITHIN


class Life(Struct, frozen=True):
    latest: Attempt | None = None
    audits: tuple[Audit, ...] = ()
    records: tuple[ProposalRecord, ...] = ()
    needs: Needs = Needs()
    spent: tuple[tuple[str, int], ...] = ()  # by digest: how many of its keys have been used up
    settled: float = 0.0  # the result of ledgers that are no longer kept
    portfolios: tuple[str, ...] = ()  # by these and `sizes` it is found after a renaming
    sizes: str = ""  # a digest; empty for an account
    broken_since: float | None = None
    unneeded_since: float | None = None
    is_reviewed: bool = False  # since the daemon started
    # Another daemon's proposal of this kind has been filled, and more of it may be until then.
    others: tuple[Kind, float] = (HEDGE, 0.0)

    def restarted(self, *, missed_pushes: bool = False) -> Self:
        audits = tuple(
            replace(
                a,
                is_resumed=True,
                unexplained_since=None,
                has_strayed=a.has_strayed or missed_pushes,
            )
            for a in self.audits
        )
        return replace(
            self, audits=audits, broken_since=None, unneeded_since=None, is_reviewed=False
        )

    def seen(self, seen: Seen) -> Self:
        """A figure that is unknown neither begins a breach nor ends one."""
        known, since = [use for use in seen.uses if use is not None], self.broken_since
        worst = max(known, default=0.0) if len(known) == len(seen.uses) else None
        if max(known, default=0) > 1:
            since = min(since or seen.now, seen.now)
        elif worst is not None:
            since = None
        life = replace(self, broken_since=since)
        if not seen.is_sure:
            return life._with_time(seen, None)
        life = life._with_positions(seen)
        if not (life.held and seen.uses):
            life = life.reviewed(seen.now, life.needs, is_unneeded=False)
        if (sizes := sizes_digest(seen.book)) != self.sizes:
            last = life.latest and replace(life.latest, label=None)
            life = replace(life, sizes=sizes, latest=last if self.sizes else life.latest)
        return life._with_time(seen, worst)

    def reviewed(self, now: float, needs: Needs, *, is_unneeded: bool) -> Self:
        since = min(self.unneeded_since or now, now) if is_unneeded else None
        return replace(self, needs=needs, unneeded_since=since, is_reviewed=True)

    def proposed(self, attempt: Attempt, orders: Mapping[Leg, Awaited], seen: Seen) -> Self:
        last, proposal = self.latest, attempt.proposal
        if last and last.key == attempt.key:
            attempt = replace(attempt, repeats=last.repeats or last.proposal.status == "delivered")
        life = self if last and last.key == attempt.key else self._forgetting(seen.book)
        audits = {(a.ledger.key, a.ledger.leg): a for a in life._awaiting(lambda _: None).audits}
        for leg, order in orders.items():
            audit = audits.get(leg, Audit(Ledger(*leg)))
            # What has been traded since the draft is not this proposal's fill.
            position = None if audit.is_followed else round(seen.book.leg_size(*leg), 9)
            audits[leg] = audit.changed(partial(_expecting, order, position))
        records = with_proposal(self.records, proposal, self.ledgers)
        life = replace(life, latest=attempt, audits=tuple(audits.values()), records=records)
        # The audit starts here. The next report may have a fill's position without its execution.
        return life._with_positions(seen) if seen.is_sure else life

    def posted(self, now: float, proposal: Proposal, status: Status) -> Self:
        """It has been delivered, or never will be."""
        if not (self.latest and self.latest.proposal.id == proposal.id):
            return self
        proposal = replace(proposal, status=status)
        records = with_status(self.records, proposal, now)
        return replace(self, latest=replace(self.latest, proposal=proposal), records=records)

    def joined(self, other: "Life") -> "Life":
        """Two that prove to be of one source, as earlier releases kept one for each portfolio."""
        old, new = sorted((self, other), key=lambda life: life.latest.expires if life.latest else 0)
        audits = {(a.ledger.key, a.ledger.leg): a for a in old._awaiting(lambda _: None).audits}
        for audit in new.audits:
            earlier = audits.get(leg := (audit.ledger.key, audit.ledger.leg))
            audits[leg] = audit.changed(earlier.ledger.followed_by) if earlier else audit
        records, settled = (*old.records, *new.records), old.settled + new.settled
        return replace(new, audits=tuple(audits.values()), records=records, settled=settled)

    def due(self, now: float, hedging: HedgingSettings) -> Kind | Literal["send"] | None:
        """What is to be proposed, or sent."""
        if (last := self.latest) and last.is_open:
            is_wanted = last.proposal.status == "pending" and self.calls_for(last.proposal.type)
            return "send" if is_wanted and last.expires - now > _LEAST_TIME_TO_SEND else None
        kind: Kind | None = None
        if hedging.posts_lifts and self.calls_for(LIFT):
            kind = LIFT if self.lift_is_due(now, hedging.hold) else None
        elif self.broken_for(now) > hedging.hold:
            kind = HEDGE
        return None if kind == self.others[0] and now < self.others[1] else kind

    def key_for(self, kind: Kind, made_from: str, book: Book) -> tuple[str, str]:
        """The next proposal's key, and the digest behind it.

        The last key is repeated while a fill may have happened unseen. If the owner pushes the same
        positions under a new `version`, that says that none did.
        """
        last = self.latest
        is_over = not last or last.label not in (None, book.label) or self._may_be_filled(book)
        if last and last.is_current and last.proposal.type == kind and not is_over:
            return last.key, last.made_from
        count = dict(self._forgetting(book).spent).get(made_from, 0)
        key = digest([made_from, count]) if count else made_from
        return marked_key(key, is_lift=kind == LIFT) if book.source == "account" else key, made_from

    def calls_for(self, kind: Kind) -> bool:
        if kind == HEDGE:
            return self.broken_since is not None
        return self.unneeded_since is not None and not any(a.is_in_doubt for a in self.audits)

    def lift_is_due(self, now: float, hold: float) -> bool:
        return self.calls_for(LIFT) and now - (self.unneeded_since or now) >= _LIFT_AFTER * hold

    def broken_for(self, now: float) -> float:
        return now - (self.broken_since or now)

    @property
    def ledgers(self) -> list[Ledger]:
        return [audit.ledger for audit in self.audits]

    @property
    def held(self) -> dict[Leg, float]:
        return {(each.key, each.leg): each.held for each in self.ledgers if each.held}

    @property
    def dollars(self) -> float:
        return sum(each.dollars for each in self.ledgers)

    @property
    def awaited(self) -> list[Awaited]:
        return [each.awaited for each in self.ledgers if each.awaited]

    def last_stated(self, market_time: float) -> Fill | None:
        """The latest fill that carried our id. Every daemon finds the same one, with no state."""
        oldest = market_time - EXECUTIONS_LOOKBACK
        fills = (f for each in self.ledgers for f in each.fills if f.is_stated and f.time > oldest)
        return max(fills, key=lambda fill: (fill.time, fill.proposal), default=None)

    def last_filled(self, market_time: float) -> str | None:
        """The key of the latest proposal that the positions are known to include."""
        if self.latest and self.latest.whole_since:
            return self.latest.key
        return fill.proposal if (fill := self.last_stated(market_time)) else None

    def bare_gross(self, book: Book, prices: Mapping[str, float]) -> float:
        """The book's gross dollars at risk, without our hedge."""
        sizes = dict(book.sizes)
        for ledger in self.ledgers:
            sizes[ledger.key] = sizes.get(ledger.key, 0.0) - ledger.whole
        priced = (each for each in map(Contract.of, sizes) if each.underlying in prices)
        return sum(
            abs(sizes[c.key]) * c.unit_notional(prices) for c in priced if not c.is_stablecoin
        )

    def _with_positions(self, seen: Seen) -> Self:
        book, time, before = seen.book, seen.market_time, self.last_stated(seen.market_time)
        audits = {(a.ledger.key, a.ledger.leg): a for a in self.audits}
        for key, log in book.executions.items():
            for leg in {link.leg for _, link in own_executions(log)}:
                audits.setdefault((key, leg), Audit(Ledger(key, leg)))
        sights = (
            a.seeing(_sight(seen, *leg, ids_are_sent=bool(before))) for leg, a in audits.items()
        )
        life = replace(self, audits=tuple(sights))
        if life.audits == self.audits:
            return self
        if (after := life.last_stated(time)) and not (before and before.proposal == after.proposal):
            life = life._after_a_stated_fill(after, seen)
        if _traded(life) != _traded(self):
            gross, grew = life.bare_gross(book, seen.prices), life.dollars > self.dollars
            needs = seen.hedging.policy.changed(life.needs, time, life.dollars, gross, grew=grew)
            life = replace(life, needs=needs, unneeded_since=None)
        latest = self.latest.key if self.latest else None
        records = with_fills(life.records, life.ledgers, latest, seen.now, is_live=seen.is_live)
        return replace(
            life, records=records, needs=life.needs if life.dollars else Needs()
        )._bounded(book)

    def _after_a_stated_fill(self, fill: Fill, seen: Seen) -> Self:
        """If it is of another proposal, ours is out of date."""
        life, last = self, self.latest
        if last and last.key != fill.proposal:
            life = replace(self, latest=replace(last, is_current=False, whole_since=None))
        if all(record.key != fill.proposal for record in self.records):
            left = fill.time + seen.hedging.expires_after - seen.market_time
            until = seen.now + left + LAST_ORDER_SHOWS_WITHIN
            life = replace(life, others=(LIFT if fill.is_lift else HEDGE, until))
        return life

    def _with_time(self, seen: Seen, worst: float | None) -> Self:
        """`worst` is the highest use of a limit, if all are known."""
        life, last, now, hedging = self, self.latest, seen.now, seen.hedging
        if not last:
            return self
        has_mended, is_over = (worst is not None and worst <= most for most in (1, hedging.target))
        if last.proposal.type == LIFT:
            has_mended = is_over = self.is_reviewed and self.unneeded_since is None
        if last.proposal.status == "pending" and now >= last.expires:
            life = self.posted(now, last.proposal, "expired")
        elif last.proposal.status == "pending":
            is_outdated = has_mended or not last.is_current or last.settings != seen.settings
            life = self.posted(now, last.proposal, "withdrawn") if is_outdated else self
        if not seen.is_sure:
            return life
        life = life._closing(seen)
        assert life.latest
        if is_over and not life.latest.is_open:
            life = replace(life, latest=replace(life.latest, is_current=False))
        is_shown_lift = (last.proposal.type, last.proposal.status) == (LIFT, "not_posted")
        is_old = not life.held if is_shown_lift else now > last.expires + LATE_NEWS_WITHIN
        return life._forgetting(seen.book) if is_old else life

    def _closing(self, seen: Seen) -> Self:
        """One that is filled in part stays open, since the rest of it can still be filled."""
        last, now, awaited = self.latest, seen.now, self.awaited
        if not (last and last.is_open):
            return self
        is_whole = awaited and all(a.share >= _WHOLE and not a.is_crossed for a in awaited)
        since = min(last.whole_since or now, now) if is_whole else None
        expires, lifetime = last.expires, last.expires - parse_time(last.proposal.timestamp)
        if expires - now > lifetime + _CLOCK_JUMP:  # the clock has been set back
            expires = now + lifetime
        is_past = now >= expires + LAST_ORDER_SHOWS_WITHIN
        is_open = not (is_past or (since and now - since >= seen.hedging.hold))
        life = self if is_open else self._awaiting(lambda order: replace(order, is_open=False))
        return replace(
            life, latest=replace(last, expires=expires, is_open=is_open, whole_since=since)
        )

    def _may_be_filled(self, book: Book) -> bool:
        least = 0 if book.source == "account" else _LEAST_PARTIAL_FILL
        return any(order.shown > least for order in self.awaited)

    def _forgetting(self, book: Book) -> Self:
        """Stop waiting for the latest proposal. A key that may be used up is not given again."""
        last, spent = self.latest, dict(self.spent)
        if not (last and self.awaited):
            return self
        if book.source == "account" or any(order.shown > 0 for order in self.awaited):
            spent[last.made_from] = spent.pop(last.made_from, 0) + 1
        last = replace(last, is_current=last.is_current and not self._may_be_filled(book))
        kept = tuple(spent.items())[-_MOST_DIGESTS:]
        return replace(self._awaiting(lambda _: None), latest=last, spent=kept)

    def _awaiting(self, change: Callable[[Awaited], Awaited | None]) -> Self:
        def changed(ledger: Ledger) -> Ledger:
            return replace(ledger, awaited=ledger.awaited and change(ledger.awaited))

        return replace(self, audits=tuple(audit.changed(changed) for audit in self.audits))

    def _bounded(self, book: Book) -> Self:
        idle = (a for a in self.audits if not (a.is_followed or a.ledger.key in book.executions))
        if len(self.audits) <= _MOST_LEDGERS or not (gone := next(idle, None)):
            return self
        audits = tuple(audit for audit in self.audits if audit is not gone)
        return replace(self, audits=audits, settled=self.settled + gone.ledger.result(None))


def sizes_digest(book: Book) -> str:
    return "" if book.source == "account" else digest(sorted(book.sizes.items()))


def _expecting(order: Awaited, position: float | None, ledger: Ledger) -> Ledger:
    base = ledger.position if position is None else position
    return replace(ledger, position=base, awaited=replace(order, base=base))


def _traded(life: Life) -> float:
    return sum(abs(fill.traded) for ledger in life.ledgers for fill in ledger.fills)


def _sight(seen: Seen, key: str, leg: int, *, ids_are_sent: bool) -> Sight:
    book, funding = seen.book, seen.trading.funding({key: 1.0})
    return Sight(
        round(book.leg_size(key, leg), 9),
        seen.market_time,
        seen.prices.get(key),
        None if isinstance(funding, Missing) else funding,
        book.recent_splits.get(key),
        book.source,
        book.executions.get(key),
        book.lacks_executions(key),
        seen.hedging.wait,
        ids_are_sent,
    )
