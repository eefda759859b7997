"""Every hedged portfolio's breach and proposal, from report to report. It does no I/O."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from tailwatch.books.book import digest
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.drafting import bare_gross
from tailwatch.hedging.fills import StoredProposal
from tailwatch.hedging.ledger import HedgeLedger, Observation, StoredLedger
from tailwatch.hedging.slot import ProposalSlot
from tailwatch.limits.measure import Hedgeable
from tailwatch.report.limits import LimitUse, limit_uses
from tailwatch.report.proposals import HedgingState, OwnHedge, Proposal, Unhedged, Unneeded
from tailwatch.report.report import Report
from tailwatch.settings import Settings
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.guard import PortfolioGuard, Withheld, attempt
from tailwatch_engine.risk.hedge_policy import HedgePolicy

log = logging.getLogger(__name__)


@dataclass
class HedgedPortfolio:
    slot: ProposalSlot = field(default_factory=ProposalSlot)
    ledger: HedgeLedger = field(default_factory=HedgeLedger)
    uses: list[LimitUse] = field(default_factory=list)  # empty unless it is being hedged
    fruitless: Proposal | None = None  # the latest draft, if it has no orders
    unneeded: Unneeded | None = None  # as the latest review found
    obstacle: Obstacle | None = None  # why the last attempt to propose failed
    unreviewed: Obstacle | None = None  # why the last review failed
    answered: float = 0.0  # when a breach was last absent or answered; monotonic

    def note_review(self, unneeded: Unneeded | None) -> None:
        slot, self.unneeded = self.slot, unneeded
        slot.is_reviewed = True
        slot.unneeded_since = (slot.unneeded_since or time.monotonic()) if unneeded else None


class HedgeTracker:
    """`report` is the latest that `update` was given."""

    def __init__(
        self, proposals: Mapping[str, StoredProposal], ledgers: Mapping[str, StoredLedger]
    ) -> None:
        self.digests: dict[str, str] = {}  # of the settings that bear on each portfolio's hedge
        self._portfolios = {
            name: HedgedPortfolio(ProposalSlot(proposals.get(name)), HedgeLedger(ledgers.get(name)))
            for name in {**proposals, **ledgers}
        }
        self._settings: Settings | None = None
        self.failed: Withheld = {}  # nothing is proposed for these

    @property
    def hedged(self) -> dict[str, HedgedPortfolio]:
        return {
            name: p for name, p in self._portfolios.items() if p.uses and name not in self.failed
        }

    @property
    def proposals(self) -> dict[str, StoredProposal]:
        return {name: p.slot.stored for name, p in self._portfolios.items() if p.slot.stored}

    @property
    def ledgers(self) -> dict[str, StoredLedger]:
        stored = {name: p.ledger.stored for name, p in self._portfolios.items()}
        return {name: ledger for name, ledger in stored.items() if ledger.records}

    def update(self, report: Report) -> HedgingState:
        self.report, hedging = report, report.settings.hedging
        if report.settings is not self._settings:
            self._settings = report.settings
            self.digests = {
                name: digest(repr((hedging, portfolio.limits)))
                for name, portfolio in report.settings.served.items()
            }
        for portfolio in self._portfolios.values():
            portfolio.uses = []
        for use in limit_uses(report) if hedging else ():
            if isinstance(use.measure, Hedgeable):
                self._portfolios.setdefault(use.portfolio, HedgedPortfolio()).uses.append(
                    use.for_hedging
                )
        # Whatever the settings now say, a proposal can be filled and a hedge is still held.
        self._portfolios = {
            name: p
            for name, p in self._portfolios.items()
            if name in report.books or p.slot.is_taken or p.ledger.size
        }
        failed = {}
        for name, p in self._portfolios.items():
            if why := attempt(partial(self._follow, name, p)):
                failed[name] = why
        before = self.failed
        state = PortfolioGuard().run(self._portfolios, partial(self._whole_state, failed))
        for name, why in self.failed.items() - before.items():
            log.error("%s: its hedging has failed: %s", name, why.detail)
        return state

    def _follow(self, name: str, p: HedgedPortfolio) -> None:
        hedging = self.report.settings.hedging
        self._observe(name, p, hedging.policy if hedging else HedgePolicy())
        if hedging and p.uses:
            p.slot.update(self.report.books[name], p.uses, hedging, self.digests[name])
        if p.slot.proposal:
            p.ledger.history.note_status(p.slot.proposal)

    def _whole_state(self, failed: Withheld, withheld: Withheld) -> HedgingState:
        hedging, self.failed = self.report.settings.hedging, {**withheld, **failed}
        state = self._with_own_hedges(self._state(hedging) if hedging else HedgingState())
        blocked = {name: why.detail for name, why in self.failed.items()}
        return replace(state, blocked={**state.blocked, **blocked})

    def uses_on_the_same_book(self, name: str) -> list[LimitUse]:
        """A hedge is lifted only if no portfolio that follows the same book needs it."""
        return [use for p in self._on_the_same_book(name) for use in p.uses]

    def _observe(self, name: str, p: HedgedPortfolio, policy: HedgePolicy) -> None:
        report, ledger = self.report, p.ledger
        book, now = report.books.get(name), report.snapshot.time or report.feed.exchange_time
        if book and now and not (book.missing or book.unsure):
            seen = Observation(book, now, self._prices, report.trading)
            if grew := ledger.observe(seen, policy.wait):
                gross = bare_gross(report, name, ledger)
                ledger.needs = policy.changed(ledger.needs, now, ledger.size, gross, grew=grew > 0)
                p.note_review(None)
        if not (ledger.held and p.uses):
            p.note_review(None)

    def _with_own_hedges(self, state: HedgingState) -> HedgingState:
        hedging, own, records = self.report.settings.hedging, {}, {}
        for name, p in self._portfolios.items():
            if name in self.failed:
                continue
            if name in self.report.books and (p.uses or p.ledger.history.records):
                held, whole = p.ledger.held, p.ledger.whole
                netted = {leg: round(size - held.get(leg, 0.0), 9) for leg, size in whole.items()}
                own[name] = OwnHedge(
                    {key: size for (key, _), size in held.items()},
                    {key: size for (key, _), size in netted.items() if size},
                    p.ledger.result(self._prices),
                    p.unneeded if hedging and p.slot.lift_is_due(hedging.hold) else None,
                )
                records[name] = p.ledger.records(self._prices)
        return replace(state, own=own, records=records)

    @property
    def _prices(self) -> dict[str, float]:
        return self.report.prices | self.report.option_values

    def is_taken(self, name: str) -> bool:
        """Whether a proposal for this book may get a fill that the latest report lacks."""
        return any(p.slot.was_taken_at(self.report.made) for p in self._on_the_same_book(name))

    def _state(self, hedging: HedgingSettings) -> HedgingState:
        latest, standing, blocked, unhedged = {}, set(), {}, {}
        for name, p in self.hedged.items():
            if p.slot.broken_since is None:
                p.fruitless, p.obstacle = None, p.obstacle if p.unneeded else None
            obstacle = checks.check_report(self.report, name, p.uses, hedging)
            if proposal := p.fruitless or p.slot.proposal:
                latest[name] = proposal
            if not obstacle and (p.fruitless or self._stands(name, p)):
                standing.add(name)
            if p.obstacle and p.obstacle.reason != "undelivered":
                obstacle = obstacle or p.obstacle
            shown = obstacle or (p.unreviewed if p.ledger.held else None)
            blocked[name] = shown.detail if shown else ""
            if p.slot.broken_for() <= hedging.hold or self._is_answered(name):
                p.answered = time.monotonic()
            else:
                why = obstacle or _why_unhedged(p)
                seconds = min(time.monotonic() - p.answered, p.slot.broken_for() - hedging.hold)
                unhedged[name] = Unhedged(why.reason, why.detail, seconds)
        return HedgingState(latest, frozenset(standing), blocked, unhedged=unhedged)

    def _stands(self, name: str, p: HedgedPortfolio) -> bool:
        """Whether the proposal is still one to act on, for those who read it from an alert."""
        slot, report = p.slot, self.report
        if not (slot.stored and slot.is_taken and slot.is_unexpired and slot.broken_since):
            return False
        if slot.is_lift:  # it is posted only where the desk has asked for that
            return False
        data = slot.stored.proposal.data
        return slot.stored.proposal.status != "withdrawn" and not checks.check_drift(
            data.sizes, report.books[name].sizes, data, report.prices
        )

    def _is_answered(self, name: str) -> bool:
        """Whether an open proposal has been delivered, or is shown because there is no receiver."""
        return any(
            slot.is_taken
            and slot.stored
            and not slot.stored.repeats
            and slot.stored.proposal.status in ("delivered", "not_posted")
            and (not slot.is_lift or slot.unneeded_since)
            for slot in (p.slot for p in self._on_the_same_book(name))
        )

    def _on_the_same_book(self, name: str) -> list[HedgedPortfolio]:
        """Two portfolios that follow one account or file must not each hedge it."""
        sources = {n: p.account or p.file for n, p in self.report.settings.portfolios.items()}
        return [
            p
            for other, p in self._portfolios.items()
            if other == name or (sources.get(name) and sources.get(other) == sources[name])
        ]


def _why_unhedged(p: HedgedPortfolio) -> Obstacle:
    stored = p.slot.stored
    if p.fruitless:
        return Obstacle(
            "no_trade", "no allowed trade lowers the risk within the margin that there is"
        )
    if p.obstacle:
        return p.obstacle
    if stored and stored.repeats and stored.answers:
        return Obstacle("unfilled", "a proposal has expired, and the positions show no fill")
    return Obstacle("undelivered", "no proposal that can be filled has reached the receiver")
