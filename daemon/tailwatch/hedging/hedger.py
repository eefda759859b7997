"""Does what each `Life` says is due: two tasks for each account or book that has limits."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

from tailwatch.books.registry import BookRegistry
from tailwatch.core import backoff
from tailwatch.core.tasks import TaskSet
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.choices import reducible
from tailwatch.hedging.drafting import Draft, Drafter
from tailwatch.hedging.life import Life
from tailwatch.hedging.outbox import AFTER_A_FAILED_CHECK, TICK, Outbox
from tailwatch.hedging.terms import OrderTerms, TermsReader
from tailwatch.hedging.tracker import HedgeTracker, Source
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import HEDGE, LIFT, HedgingState, Kind, Unneeded
from tailwatch.report.report import Report
from tailwatch.settings import Settings
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import InputError, TailwatchError
from tailwatch_engine.core.guard import reason_for

log = logging.getLogger(__name__)

_REVIEWS_IN_A_HOLD = 4
_AFTER_AN_ERROR = 2.0  # seconds


class Hedger:
    def __init__(
        self,
        tracker: HedgeTracker,
        webhook: WebhookClient,
        terms: TermsReader,
        books: BookRegistry,
        stored: PersistentDict[Life],
        tasks: TaskSet,
        changed: Callable[[], None],
    ) -> None:
        self._tracker, self._webhook, self._terms, self._books = tracker, webhook, terms, books
        self._tasks, self._changed = tasks, changed
        self._outbox = Outbox(tracker, books, webhook, stored, changed)
        self._settings: Settings | None = None

    def update(self, report: Report) -> HedgingState:
        if report.settings is not self._settings:
            self._settings, self._webhook.gone = report.settings, False
        state, sources = self._tracker.update(report), self._tracker.sources.values()
        for source in sources:
            self._ask_for_executions(source)
        self._tasks.keep_running(
            {
                (source, job): partial(self._keep_going, job, source)
                for source in sources
                for job in (self._keep_proposing, self._keep_reviewing)
                if source.uses and not source.failure
            }
        )
        self._outbox.store()
        return replace(state, posts=dict(self._webhook.posts)) if report.settings.hedging else state

    def _ask_for_executions(self, source: Source) -> None:
        followed = [audit for audit in source.life.audits if audit.is_followed]
        hedging = self._tracker.report.settings.hedging
        for sync in filter(None, map(self._books.executions, source.names)):
            sync.want(
                dict.fromkeys(hedging.instruments if hedging and source.uses else ())
                | {a.ledger.key: a.cursor for a in sorted(followed, key=lambda a: -a.cursor)}
            )
            if any(audit.unexplained_since for audit in source.life.audits):
                sync.read_soon()

    async def _keep_going(self, job: Callable[[Source], Awaitable[None]], source: Source) -> None:
        """An error in one book's hedging is shown as its obstacle, and ends nothing else."""
        for delay in backoff.delays(first=_AFTER_AN_ERROR):
            try:
                await job(source)
            except Exception as error:
                log.exception("%s: its hedging has failed", source.name)
                source.obstacle = source.unreviewed = Obstacle("no_trade", reason_for(error).detail)
            await asyncio.sleep(delay)

    async def _keep_proposing(self, source: Source) -> None:
        while True:
            await asyncio.sleep(TICK)
            due = source.life.due(self._tracker.clock(), source.seen.hedging)
            if not due or checks.check_report(
                self._tracker.report, source.name, source.uses_for(HEDGE)
            ):
                continue
            if due == "send":  # it was restored after a restart, and not yet delivered
                await self._outbox.deliver(source, checked=None)
            else:
                pause = await self._propose(source, due)
                self._changed()
                await asyncio.sleep(pause)

    async def _keep_reviewing(self, source: Source) -> None:
        """Ask the policy about our own hedge: a few times in a `hold`, and when the book moves."""
        reviewed = None
        while True:
            await asyncio.sleep(TICK)
            seen = source.seen
            is_recent = (
                reviewed and abs(seen.now - reviewed.now) < seen.hedging.hold / _REVIEWS_IN_A_HOLD
            )
            if not source.life.held or (
                reviewed and is_recent and seen.book.sizes == reviewed.book.sizes
            ):
                continue
            reviewed = seen
            try:
                lift = await self._review(source, to_post=False)
            except TailwatchError as error:
                source.unreviewed = Obstacle("prices", f"its hedge cannot be reviewed: {error}")
                continue
            source.unreviewed = None
            if lift and not seen.hedging.posts_lifts:
                self._show(source, lift)

    async def _review(self, source: Source, *, to_post: bool) -> Draft | None:
        drafter = await self._drafter(
            source, LIFT, [key for key, _ in source.life.held], asks=to_post
        )
        review, lift = await asyncio.to_thread(drafter.review)
        life, before = source.life, drafter.life
        if (life.held, life.dollars, life.needs) != (before.held, before.dollars, before.needs):
            return None  # the hedge changed meanwhile, so this is of an older one
        if lift:
            data, posts = lift.attempt.proposal.data, drafter.seen.hedging.posts_lifts
            usd = checks.gross(data.quantities, drafter.report.prices)
            source.unneeded = Unneeded(review.why, data.why, usd, data.orders, posts)
        if bool(lift) != bool(life.unneeded_since):
            self._changed()
        source.life = life.reviewed(self._tracker.clock(), review.needs, is_unneeded=bool(lift))
        return lift

    def _show(self, source: Source, lift: Draft) -> None:
        """Record a lift that is not to be posted, so that it is known if it is made by hand."""
        life, seen, data = source.life, source.seen, lift.attempt.proposal.data
        is_due = life.lift_is_due(self._tracker.clock(), seen.hedging.hold)
        is_known = {o.quantity for o in life.awaited if o.is_lift} == {*data.quantities.values()}
        if is_due and not is_known and not (life.latest and life.latest.is_open):
            if not any(order.is_lift for order in life.awaited):
                log.warning(
                    "%s: %s would lift a hedge, since %s", source.name, data.summary, data.why
                )
            source.life = life.proposed(lift.attempt, lift.orders, seen)

    async def _drafter(
        self, source: Source, kind: Kind, keys: Sequence[str], *, asks: bool
    ) -> Drafter:
        """It has the latest report, even if it first `asks` Bybit for the terms."""
        report, uses = self._tracker.report, source.uses_for(kind)
        fresh = _fresh(report, keys, uses)
        terms: OrderTerms = (
            await self._terms.read(report, source.name, fresh)
            if asks
            else self._terms.known(report, fresh)
        )
        report, uses = self._tracker.report, source.uses_for(kind)
        if obstacle := checks.check_report(report, source.name, uses):
            raise InputError(obstacle.detail)
        usable = {key: terms.instruments[key] for key in _fresh(report, terms.instruments, uses)}
        return Drafter(
            report, source.name, uses, replace(terms, instruments=usable), source.life, source.seen
        )

    async def _draft_hedge(self, source: Source) -> Draft:
        hedging = source.seen.hedging
        held = reducible(self._tracker.report, source.name) if hedging.reduce else ()
        drafter = await self._drafter(source, HEDGE, [*hedging.instruments, *held], asks=True)
        return await asyncio.to_thread(drafter.hedge)

    async def _propose(self, source: Source, kind: Kind) -> float:
        """Return the seconds to wait before another attempt."""
        name, hold = source.name, source.seen.hedging.hold
        try:
            draft = await (
                self._review(source, to_post=True) if kind == LIFT else self._draft_hedge(source)
            )
        except TailwatchError as error:
            log.error("%s: nothing can be proposed: %s", name, error)
            source.obstacle = Obstacle("no_trade", str(error))
            return min(hold, _AFTER_AN_ERROR)
        if not (draft and source.life.calls_for(kind)):
            return AFTER_A_FAILED_CHECK
        proposal, drafter = draft.attempt.proposal, draft.drafter
        if not proposal.data.orders:
            if not source.fruitless:
                log.warning("%s: a limit is broken, and no allowed trade helps", name)
            source.fruitless, source.obstacle = proposal, None
            return hold
        source.fruitless, checked = None, await self._outbox.check_afresh(source, proposal)
        if isinstance(checked, Obstacle):
            source.obstacle = checked
            return AFTER_A_FAILED_CHECK
        source.obstacle = (
            checks.check_prices(drafter.report, drafter.name, drafter.uses, proposal.data)
            or checks.check_not_partly_done(
                drafter.seen.book, checked, proposal.data, drafter.report.prices
            )
            or self._outbox.check_now(source, proposal, checked)
        )
        if source.obstacle or source.life.due(self._tracker.clock(), source.seen.hedging) != kind:
            return AFTER_A_FAILED_CHECK
        source.life = source.life.proposed(draft.attempt, draft.orders, source.seen)
        what = "lifting a hedge" if kind == LIFT else "a hedge"
        log.warning("%s: proposing %s: %s", name, what, proposal.data.summary)
        await self._outbox.deliver(source, checked)
        return 0.0


def _fresh(report: Report, keys: Iterable[str], uses: list[LimitUse]) -> list[str]:
    return [key for key in dict.fromkeys(keys) if not checks.check_instrument(report, key, uses)]
