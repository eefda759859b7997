"""When to propose a hedge, and when to lift it: two tasks for each portfolio that has limits."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial

import aiohttp

from tailwatch.books.registry import BookRegistry
from tailwatch.core import backoff
from tailwatch.core.tasks import TaskSet
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.choices import reducible
from tailwatch.hedging.drafting import Draft, Drafter
from tailwatch.hedging.fills import Breach, StoredProposal
from tailwatch.hedging.ledger import HedgeLedger
from tailwatch.hedging.outbox import AFTER_A_FAILED_CHECK, TICK, HedgeStore, Outbox, check_prices
from tailwatch.hedging.terms import OrderTerms, TermsReader
from tailwatch.hedging.tracker import HedgedPortfolio, HedgeTracker
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import HedgingState, Unneeded
from tailwatch.report.report import Report
from tailwatch.settings import Settings
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.core.errors import InputError, TailwatchError
from tailwatch_engine.core.guard import reason_for

log = logging.getLogger(__name__)


_REVIEWS_IN_A_HOLD = 4
_AFTER_AN_ERROR = 2.0  # seconds


class Hedger:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        terms: TermsReader,
        books: BookRegistry,
        stored: HedgeStore,
        tasks: TaskSet,
        changed: Callable[[], None],
    ) -> None:
        self._terms, self._tasks, self._changed = terms, tasks, changed
        self._tracker = HedgeTracker(stored.proposals.values, stored.ledgers.values)
        self._webhook = WebhookClient(session)
        self._outbox = Outbox(self._tracker, books, self._webhook, stored, changed)
        self._settings: Settings | None = None

    def update(self, report: Report) -> HedgingState:
        if report.settings is not self._settings:
            self._settings, self._webhook.gone = report.settings, False
        state = self._tracker.update(report)
        self._tasks.keep_running(
            {
                (name, job): partial(self._keep_going, job, name, p)
                for name, p in self._tracker.hedged.items()
                for job in (self._keep_proposing, self._keep_reviewing)
            }
        )
        self._outbox.store()
        return replace(state, posts=dict(self._webhook.posts)) if report.settings.hedging else state

    async def _keep_going(
        self, job: Callable[[str, HedgedPortfolio], Awaitable[None]], name: str, p: HedgedPortfolio
    ) -> None:
        """An error in one portfolio's hedging is shown as its obstacle, and ends nothing else."""
        for delay in backoff.delays(first=_AFTER_AN_ERROR):
            try:
                await job(name, p)
            except Exception as error:
                log.exception("%s: its hedging has failed", name)
                p.obstacle = p.unreviewed = Obstacle("no_trade", reason_for(error).detail)
            await asyncio.sleep(delay)

    async def _keep_proposing(self, name: str, p: HedgedPortfolio) -> None:
        while True:
            await asyncio.sleep(TICK)
            report, slot = self._tracker.report, p.slot
            hedging = report.settings.hedging
            assert hedging
            lifts = bool(p.unneeded and hedging.posts_lifts)
            if not (slot.broken_since or lifts) or checks.check_report(
                report, name, p.uses, hedging
            ):
                continue
            if slot.can_be_sent:  # it was restored after a restart, and not yet delivered
                await self._outbox.deliver(name, p, checked=None)
                continue
            is_due = slot.lift_is_due(hedging.hold) if lifts else slot.broken_for() > hedging.hold
            if is_due and not self._tracker.is_taken(name):
                pause = await self._propose(name, p, hedging, lifts=lifts)
                self._changed()
                await asyncio.sleep(pause)

    async def _keep_reviewing(self, name: str, p: HedgedPortfolio) -> None:
        """Ask the policy about our own hedge: a few times in a `hold`, and when the book moves."""
        reviewed: Report | None = None
        while True:
            await asyncio.sleep(TICK)
            report = self._tracker.report
            hedging = report.settings.hedging
            assert hedging
            if reviewed and (
                report.books[name].sizes == reviewed.books[name].sizes
                and report.made - reviewed.made < hedging.hold / _REVIEWS_IN_A_HOLD
            ):
                continue
            if not p.ledger.held:
                continue
            reviewed = report
            try:
                found = await self._review(name, p, report)
            except TailwatchError as error:
                p.unreviewed = Obstacle("prices", f"its hedge cannot be reviewed: {error}")
                continue
            p.unreviewed = None
            if found and not hedging.posts_lifts:
                self._show(name, p, found)

    async def _review(self, name: str, p: HedgedPortfolio, report: Report) -> Draft | None:
        hedging, uses = report.settings.hedging, self._tracker.uses_on_the_same_book(name)
        assert hedging
        if obstacle := checks.check_report(report, name, uses, hedging):
            raise InputError(obstacle.detail)
        before = p.ledger.stored
        keys = _fresh(report, [key for key, _ in p.ledger.held], uses, hedging)
        terms = self._terms.known(report, keys)
        if p.slot.lift_is_due(hedging.hold) and hedging.posts_lifts:
            terms = await self._terms.read(report, name, keys)
        drafter = self._drafter(name, p, report, uses, terms)
        review, found = await asyncio.to_thread(drafter.review)
        if drafter.ledger.whole != p.ledger.whole or before.needs != p.ledger.needs:
            return None  # the hedge changed meanwhile, so this is of an older one
        p.ledger.needs, unneeded = review.needs, None
        if found:
            data = found.proposal.data
            usd = checks.gross(data.quantities, report.prices)
            unneeded = Unneeded(review.why, data.why, usd, data.orders, hedging.posts_lifts)
        if bool(unneeded) != bool(p.unneeded):
            self._changed()
        p.note_review(unneeded)
        return found

    def _show(self, name: str, p: HedgedPortfolio, lift: Draft) -> None:
        """Record a lift that is not to be posted, so that it is known if it is made by hand."""
        hedging, data = self._tracker.report.settings.hedging, lift.proposal.data
        is_due = hedging and p.slot.lift_is_due(hedging.hold)
        if is_due and not (self._tracker.is_taken(name) or p.ledger.awaits(data.quantities)):
            if not p.ledger.shows_a_lift:
                log.warning("%s: %s would lift a hedge, since %s", name, data.summary, data.why)
            p.ledger.expect(lift.proposal, lift.made_from, lift.orders, shown=True)

    def _drafter(
        self, name: str, p: HedgedPortfolio, report: Report, uses: list[LimitUse], terms: OrderTerms
    ) -> Drafter:
        hedging, last = report.settings.hedging, p.slot.stored
        assert hedging
        key = last and last.key_to_repeat(report.books[name])
        repeat = {last.proposal.type: key} if last and key else {}
        return Drafter(report, name, uses, hedging, terms, HedgeLedger(p.ledger.stored), repeat)

    async def _draft_hedge(self, name: str, p: HedgedPortfolio, hedging: HedgingSettings) -> Draft:
        report = self._tracker.report
        keys = [*hedging.instruments, *(reducible(report, name) if hedging.reduce else ())]
        terms = await self._terms.read(report, name, _fresh(report, keys, p.uses, hedging))
        # That took time, and the draft is to be of the latest positions and prices.
        report = self._tracker.report
        if obstacle := checks.check_report(report, name, p.uses, hedging):
            raise InputError(obstacle.detail)
        usable = {
            k: terms.instruments[k] for k in _fresh(report, terms.instruments, p.uses, hedging)
        }
        drafter = self._drafter(name, p, report, p.uses, replace(terms, instruments=usable))
        return await asyncio.to_thread(drafter.hedge)

    async def _propose(
        self, name: str, p: HedgedPortfolio, hedging: HedgingSettings, *, lifts: bool
    ) -> float:
        """Return the seconds to wait before another attempt."""
        settings = self._tracker.digests[name]
        try:
            found = await (
                self._review(name, p, self._tracker.report)
                if lifts
                else self._draft_hedge(name, p, hedging)
            )
        except TailwatchError as error:
            log.error("%s: nothing can be proposed: %s", name, error)
            p.obstacle = Obstacle("no_trade", str(error))
            return min(hedging.hold, _AFTER_AN_ERROR)
        if not (found and p.slot.is_called_for(found.proposal)):
            return AFTER_A_FAILED_CHECK
        proposal = found.proposal
        if not proposal.data.orders:
            if not p.fruitless:
                log.warning("%s: a limit is broken, and no allowed trade helps", name)
            p.fruitless, p.obstacle = proposal, None
            return hedging.hold
        p.fruitless, checked = None, await self._outbox.check_afresh(name, p, proposal)
        if isinstance(checked, Obstacle):
            p.obstacle = checked
            return AFTER_A_FAILED_CHECK
        p.obstacle = (
            check_prices(found.report, name, found.uses, proposal)
            or checks.check_not_partly_done(checked.sizes, proposal.data, found.report.prices)
            or self._outbox.check_now(name, p, proposal, checked)
        )
        if p.obstacle or self._tracker.is_taken(name):
            return AFTER_A_FAILED_CHECK
        last = p.slot.stored
        repeats = bool(
            last
            and last.proposal.data.key == proposal.data.key
            and (last.repeats or last.proposal.status == "delivered")
        )
        breach = Breach(name, proposal.data.positions_version, settings)
        p.slot.put(StoredProposal(proposal, breach, found.report.books[name].label, repeats))
        p.ledger.expect(proposal, found.made_from, found.orders, shown=False)
        self._outbox.store()
        self._changed()
        what = "lifting a hedge" if lifts else "a hedge"
        log.warning("%s: proposing %s: %s", name, what, proposal.data.summary)
        await self._outbox.deliver(name, p, checked)
        return 0.0


def _fresh(
    report: Report, keys: Iterable[str], uses: list[LimitUse], hedging: HedgingSettings
) -> list[str]:
    return [k for k in dict.fromkeys(keys) if not checks.check_instrument(report, k, uses, hedging)]
