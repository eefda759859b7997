"""When to propose a hedge: one task for each portfolio that has limits."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import aiohttp

from tailwatch.books.registry import BookRegistry
from tailwatch.core.tasks import TaskSet
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.drafting import draft
from tailwatch.hedging.fills import Breach, StoredProposal
from tailwatch.hedging.outbox import AFTER_A_FAILED_CHECK, TICK, Outbox, check_prices
from tailwatch.hedging.tracker import HedgedPortfolio, HedgeTracker
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.market.instruments import InstrumentList
from tailwatch.report.proposals import HedgingState
from tailwatch.report.report import Report
from tailwatch.settings import Settings
from tailwatch.settings.sections import HedgingSettings
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import TailwatchError

log = logging.getLogger(__name__)


class Hedger:
    def __init__(
        self,
        session: aiohttp.ClientSession,
        instruments: InstrumentList,
        books: BookRegistry,
        stored: PersistentDict[StoredProposal],
        tasks: TaskSet,
        changed: Callable[[], None],
    ) -> None:
        self._instruments, self._tasks, self._changed = instruments, tasks, changed
        self._tracker, self._webhook = HedgeTracker(stored.values), WebhookClient(session)
        self._outbox = Outbox(self._tracker, books, self._webhook, stored, changed)
        self._settings: Settings | None = None

    def update(self, report: Report) -> HedgingState:
        if report.settings is not self._settings:
            self._settings, self._webhook.gone = report.settings, False
        state = self._tracker.update(report)
        self._tasks.keep_running(
            {name: partial(self._run, name, p) for name, p in self._tracker.hedged.items()}
        )
        self._outbox.store()
        return replace(state, posts=dict(self._webhook.posts)) if report.settings.hedging else state

    async def _run(self, name: str, p: HedgedPortfolio) -> None:
        while True:
            await asyncio.sleep(TICK)
            report = self._tracker.report
            hedging = report.settings.hedging
            assert hedging
            if not p.slot.broken_since or checks.check_report(report, name, p.uses, hedging):
                continue
            if p.slot.can_be_sent:  # it was restored after a restart, and not yet delivered
                await self._outbox.deliver(name, p, checked=None)
            elif p.slot.broken_for() > hedging.hold and not self._tracker.is_taken(name):
                pause = await self._propose(name, p, hedging)
                self._changed()
                await asyncio.sleep(pause)

    async def _propose(self, name: str, p: HedgedPortfolio, hedging: HedgingSettings) -> float:
        """Gives the seconds to wait before another attempt."""
        report, uses, last = self._tracker.report, p.uses, p.slot.stored
        book, settings = report.books[name], self._tracker.digests[name]
        key = last.key_to_repeat(book) if last else None
        try:
            instruments = {
                each: self._instruments.instrument(each)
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
        p.fruitless, checked = None, await self._outbox.check_afresh(name, p, proposal)
        if isinstance(checked, Obstacle):
            p.obstacle = checked
            return AFTER_A_FAILED_CHECK
        p.obstacle = check_prices(report, name, uses, proposal) or self._outbox.check_now(
            name, p, proposal, checked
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
        p.slot.put(StoredProposal(proposal, breach, book.label, repeats))
        self._outbox.store()
        self._changed()
        log.warning("%s: proposing a hedge: %s", name, proposal.data.summary)
        await self._outbox.deliver(name, p, checked)
        return 0.0
