"""When to propose a hedge, and seeing each proposal stored, checked and delivered."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import aiohttp

from tailwatch import backoff
from tailwatch.books.book import Book, digest
from tailwatch.books.keeper import Keeper
from tailwatch.crew import Crew
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.drafting import draft, still_helps
from tailwatch.hedging.fills import Breach
from tailwatch.hedging.fills import KeptProposal as KeptProposal
from tailwatch.hedging.slot import ProposalSlot
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.market.catalogue import Catalogue
from tailwatch.publish.proposals import HedgingState, Proposal, Unhedged
from tailwatch.publish.report import LimitUse, Report
from tailwatch.settings import Settings
from tailwatch.settings.sections import HedgingSettings
from tailwatch.store.shelf import Shelf
from tailwatch_engine.errors import TailwatchError

log = logging.getLogger(__name__)

_TICK, _AFTER_A_FAILED_CHECK = 0.1, 0.25
_OUTDATED = Obstacle("undelivered", "the last proposal no longer fits the positions")
_GONE = Obstacle("undelivered", "the receiver answered 410 Gone; reload the settings to post again")


@dataclass
class _Portfolio:
    slot: ProposalSlot = field(default_factory=ProposalSlot)
    uses: list[LimitUse] = field(default_factory=list)  # empty unless it is being hedged
    fruitless: Proposal | None = None  # the latest draft, if it has no orders
    obstacle: Obstacle | None = None  # that the last attempt met
    answered: float = 0.0  # the monotonic time at which it last needed nothing


class Hedger:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        catalogue: Catalogue,
        keeper: Keeper,
        shelf: Shelf[KeptProposal],
        crew: Crew,
        changed: Callable[[], None],
    ) -> None:
        self._catalogue, self._keeper, self._shelf = catalogue, keeper, shelf
        self._crew, self._changed = crew, changed
        self._webhook = WebhookClient(session)
        self._portfolios = {n: _Portfolio(ProposalSlot(kept)) for n, kept in shelf.values.items()}
        self._settings: Settings | None = None
        self._digests: dict[str, str] = {}  # of the settings that bear on each portfolio's hedge

    def update(self, report: Report) -> HedgingState:
        self._report, hedging = report, report.settings.hedging
        if report.settings is not self._settings:
            self._settings, self._webhook.gone = report.settings, False
            self._digests = {
                name: digest(repr((hedging, portfolio.limits)))
                for name, portfolio in report.settings.served.items()
            }
        for portfolio in self._portfolios.values():
            portfolio.uses = []
        for use in report.limits() if hedging else ():
            self._portfolios.setdefault(use.portfolio, _Portfolio()).uses.append(use)
        # A proposal can be filled whatever the settings now say, so it is kept until it expires.
        self._portfolios = {n: p for n, p in self._portfolios.items() if p.uses or p.slot.is_taken}
        hedged = {name: p for name, p in self._portfolios.items() if p.uses}
        self._crew.employ({name: partial(self._run, name, p) for name, p in hedged.items()})
        if hedging:
            for name, p in hedged.items():
                p.slot.update(report.books[name], p.uses, hedging, self._digests[name])
        self._keep()
        return self._state(hedged, hedging) if hedging else HedgingState()

    def _state(self, hedged: dict[str, _Portfolio], hedging: HedgingSettings) -> HedgingState:
        latest, standing, blocked, unhedged = {}, set(), {}, {}
        for name, p in hedged.items():
            if p.slot.broken_since is None:
                p.obstacle = p.fruitless = None
            obstacle = checks.check_report(self._report, name, p.uses, hedging)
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
        return HedgingState(
            latest, frozenset(standing), blocked, dict(self._webhook.posts), unhedged
        )

    def _stands(self, name: str, p: _Portfolio) -> bool:
        """Whether the proposal is still one to act on, for those who read it from an alert."""
        slot, report = p.slot, self._report
        if not (slot.kept and slot.is_taken and slot.is_unexpired and slot.broken_since):
            return False
        data = slot.kept.proposal.data
        return slot.kept.proposal.status != "withdrawn" and not checks.check_drift(
            data.sizes, report.books[name].sizes, data, report.prices
        )

    def _is_answered(self, name: str) -> bool:
        """Whether the receiver has a proposal that it can fill; with none, whether one is shown."""
        return any(
            slot.is_taken
            and slot.kept
            and not slot.kept.repeats
            and slot.kept.proposal.status in ("delivered", "not_posted")
            for slot in self._slots_on_the_same_book(name)
        )

    def _slots_on_the_same_book(self, name: str) -> list[ProposalSlot]:
        """Two portfolios that follow one account or file must not each hedge it."""
        sources = {n: p.account or p.file for n, p in self._report.settings.portfolios.items()}
        return [
            p.slot
            for other, p in self._portfolios.items()
            if other == name or (sources.get(name) and sources.get(other) == sources[name])
        ]

    def _keep(self) -> None:
        self._shelf.keep({n: p.slot.kept for n, p in self._portfolios.items() if p.slot.kept})

    async def _run(self, name: str, p: _Portfolio) -> None:
        while True:
            await asyncio.sleep(_TICK)
            hedging = self._report.settings.hedging
            assert hedging
            if not p.slot.broken_since or checks.check_report(self._report, name, p.uses, hedging):
                continue
            if p.slot.can_be_sent:  # the last process left it
                await self._deliver(name, p, checked=None)
            elif p.slot.broken_for() > hedging.hold and not self._is_taken(name):
                pause = await self._propose(name, p, hedging)
                self._changed()
                await asyncio.sleep(pause)

    def _is_taken(self, name: str) -> bool:
        return any(slot.is_taken for slot in self._slots_on_the_same_book(name))

    async def _propose(self, name: str, p: _Portfolio, hedging: HedgingSettings) -> float:
        """Gives the seconds to wait before another attempt."""
        report, uses, last = self._report, p.uses, p.slot.kept
        book, settings = report.books[name], self._digests[name]
        key = last.key_to_repeat(book) if last else None
        try:
            instruments = {
                each: self._catalogue.instrument(each)
                for each in hedging.instruments
                if not checks.check_instrument(report, each, uses, hedging)
            }
            proposal = await asyncio.to_thread(draft, report, name, hedging, instruments, key)
        except TailwatchError as error:
            log.error("%s: no hedge can be proposed: %s", name, error)
            p.obstacle = Obstacle("no_trade", str(error))
            return hedging.hold
        if not proposal.data.orders:
            if not p.fruitless:
                log.warning("%s: a limit is broken, and no allowed trade helps", name)
            p.fruitless, p.obstacle = proposal, None
            return hedging.hold
        p.fruitless, checked = None, await self._check_afresh(name, p, proposal)
        if isinstance(checked, Obstacle):
            p.obstacle = checked
            return _AFTER_A_FAILED_CHECK
        p.obstacle = _check_prices(report, name, uses, proposal) or self._check_now(
            name, p, proposal, checked
        )
        if p.obstacle or self._is_taken(name):
            return _AFTER_A_FAILED_CHECK
        last = p.slot.kept
        repeats = bool(
            last
            and last.proposal.data.key == proposal.data.key
            and (last.repeats or last.proposal.status == "delivered")
        )
        breach = Breach(name, proposal.data.positions_version, settings)
        p.slot.put(KeptProposal(proposal, breach, book.label, repeats))
        self._keep()
        self._changed()
        log.warning("%s: proposing a hedge: %s", name, proposal.data.summary)
        await self._deliver(name, p, checked)
        return 0.0

    async def _deliver(self, name: str, p: _Portfolio, checked: Book | None) -> None:
        """`checked` is the book against which the proposal has just been checked, if it has."""
        proposal, delays = p.slot.proposal, backoff.delays(first=1, longest=10)
        assert proposal
        while p.slot.can_be_sent:
            p.obstacle, pause = await self._why_not_send(name, p, proposal, checked), 0.0
            checked = None
            if p.obstacle is _OUTDATED:
                p.slot.set_status("withdrawn")
            elif p.obstacle:
                pause = _AFTER_A_FAILED_CHECK
            elif p.slot.can_be_sent and (hedging := self._report.settings.hedging):
                result = await self._webhook.post(proposal, hedging)
                if result.failure:
                    log.warning("%s: cannot post the proposal: %s", name, result.failure)
                    p.obstacle = Obstacle("undelivered", f"the post failed: {result.failure}")
                    pause = max(next(delays), result.retry_after)
                else:
                    p.slot.set_status("delivered")
            self._keep()
            self._changed()
            resume = time.monotonic() + pause
            while p.slot.can_be_sent and time.monotonic() < resume:  # noqa: ASYNC110
                await asyncio.sleep(_TICK)

    async def _why_not_send(
        self, name: str, p: _Portfolio, proposal: Proposal, checked: Book | None
    ) -> Obstacle | None:
        if self._webhook.gone:
            return _GONE
        # Stored before it is sent, or a restart could send another while this can still be filled.
        if not await self._shelf.flushed():
            return Obstacle("storage", "the proposal cannot be stored, so it is not sent")
        book = checked or await self._check_afresh(name, p, proposal)
        return book if isinstance(book, Obstacle) else self._check_now(name, p, proposal, book)

    async def _check_afresh(self, name: str, p: _Portfolio, proposal: Proposal) -> Book | Obstacle:
        """Read the positions again. Gives them if the proposal's orders still lower their risk."""
        if not await self._keeper.confirm(name):
            return Obstacle("positions", "Bybit has not confirmed the positions in time")
        book = self._keeper.latest(name)
        if obstacle := checks.check_positions(book):
            return obstacle
        if book.sizes == proposal.data.sizes:
            return book
        try:
            helps = await asyncio.to_thread(still_helps, self._report, book, p.uses, proposal.data)
        except TailwatchError as error:
            return Obstacle("prices", str(error))
        return book if helps else _OUTDATED

    def _check_now(
        self, name: str, p: _Portfolio, proposal: Proposal, checked: Book
    ) -> Obstacle | None:
        """The last look before a post, with no wait between them."""
        report, book = self._report, self._keeper.latest(name)
        return (
            checks.check_positions(book)
            or _check_prices(report, name, p.uses, proposal)
            or (_OUTDATED if p.slot.broken_since is None else None)
            or checks.check_drift(checked.sizes, book.sizes, proposal.data, report.prices)
        )


def _check_prices(
    report: Report, name: str, uses: list[LimitUse], proposal: Proposal
) -> Obstacle | None:
    hedging = report.settings.hedging
    assert hedging
    traded = (checks.check_instrument(report, k, uses, hedging) for k in proposal.data.quantities)
    return checks.check_report(report, name, uses, hedging) or next(filter(None, traded), None)


def _why_unhedged(p: _Portfolio) -> Obstacle:
    kept = p.slot.kept
    if p.fruitless:
        return Obstacle("no_trade", "no allowed trade lowers the risk")
    if p.obstacle:
        return p.obstacle
    if kept and kept.repeats and kept.answers:
        return Obstacle("unfilled", "a proposal has expired, and the positions show no fill")
    return Obstacle("undelivered", "no proposal that can be filled has reached the receiver")
