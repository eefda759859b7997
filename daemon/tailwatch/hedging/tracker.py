"""Every hedged portfolio's breach and proposal, from report to report. It does no I/O."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from tailwatch.books.book import digest
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.fills import StoredProposal
from tailwatch.hedging.slot import ProposalSlot
from tailwatch.report.limits import LimitUse, limit_uses
from tailwatch.report.proposals import HedgingState, Proposal, Unhedged
from tailwatch.report.report import Report
from tailwatch.settings import Settings
from tailwatch.settings.sections import HedgingSettings


@dataclass
class HedgedPortfolio:
    slot: ProposalSlot = field(default_factory=ProposalSlot)
    uses: list[LimitUse] = field(default_factory=list)  # empty unless it is being hedged
    fruitless: Proposal | None = None  # the latest draft, if it has no orders
    obstacle: Obstacle | None = None  # that the last attempt met
    answered: float = 0.0  # when a breach was last absent or answered; monotonic


class HedgeTracker:
    """`report` is the latest that `update` was given."""

    def __init__(self, stored: Mapping[str, StoredProposal]) -> None:
        self.digests: dict[str, str] = {}  # of the settings that bear on each portfolio's hedge
        self._portfolios = {n: HedgedPortfolio(ProposalSlot(each)) for n, each in stored.items()}
        self._settings: Settings | None = None

    @property
    def hedged(self) -> dict[str, HedgedPortfolio]:
        return {name: p for name, p in self._portfolios.items() if p.uses}

    @property
    def proposals(self) -> dict[str, StoredProposal]:
        """What a restart must know."""
        return {name: p.slot.stored for name, p in self._portfolios.items() if p.slot.stored}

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
            if not use.limit.is_on_margin:
                self._portfolios.setdefault(use.portfolio, HedgedPortfolio()).uses.append(use)
        # A proposal can be filled whatever the settings now say, so it is kept until it expires.
        self._portfolios = {n: p for n, p in self._portfolios.items() if p.uses or p.slot.is_taken}
        if not hedging:
            return HedgingState()
        for name, p in self.hedged.items():
            p.slot.update(report.books[name], p.uses, hedging, self.digests[name])
        return self._state(hedging)

    def is_taken(self, name: str) -> bool:
        """Whether a proposal for this portfolio's book can still be filled."""
        return any(slot.is_taken for slot in self._slots_on_the_same_book(name))

    def _state(self, hedging: HedgingSettings) -> HedgingState:
        latest, standing, blocked, unhedged = {}, set(), {}, {}
        for name, p in self.hedged.items():
            if p.slot.broken_since is None:
                p.obstacle = p.fruitless = None
            obstacle = checks.check_report(self.report, name, p.uses, hedging)
            if proposal := p.fruitless or p.slot.proposal:
                latest[name] = proposal
            if not obstacle and (p.fruitless or self._stands(name, p)):
                standing.add(name)
            if p.obstacle and p.obstacle.reason != "undelivered":
                obstacle = obstacle or p.obstacle
            blocked[name] = obstacle.detail if obstacle else ""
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
        data = slot.stored.proposal.data
        return slot.stored.proposal.status != "withdrawn" and not checks.check_drift(
            data.sizes, report.books[name].sizes, data, report.prices
        )

    def _is_answered(self, name: str) -> bool:
        """Whether a proposal that can be filled is delivered or, with no receiver, on show."""
        return any(
            slot.is_taken
            and slot.stored
            and not slot.stored.repeats
            and slot.stored.proposal.status in ("delivered", "not_posted")
            for slot in self._slots_on_the_same_book(name)
        )

    def _slots_on_the_same_book(self, name: str) -> list[ProposalSlot]:
        """Two portfolios that follow one account or file must not each hedge it."""
        sources = {n: p.account or p.file for n, p in self.report.settings.portfolios.items()}
        return [
            p.slot
            for other, p in self._portfolios.items()
            if other == name or (sources.get(name) and sources.get(other) == sources[name])
        ]


def _why_unhedged(p: HedgedPortfolio) -> Obstacle:
    stored = p.slot.stored
    if p.fruitless:
        return Obstacle("no_trade", "no allowed trade lowers the risk")
    if p.obstacle:
        return p.obstacle
    if stored and stored.repeats and stored.answers:
        return Obstacle("unfilled", "a proposal has expired, and the positions show no fill")
    return Obstacle("undelivered", "no proposal that can be filled has reached the receiver")
