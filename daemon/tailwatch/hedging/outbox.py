"""Storing a proposal, checking it against the latest positions, and posting it."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tailwatch.books.book import Book
from tailwatch.books.registry import BookRegistry
from tailwatch.core import backoff
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.drafting import still_helps
from tailwatch.hedging.fills import StoredProposal
from tailwatch.hedging.ledger import StoredLedger
from tailwatch.hedging.tracker import HedgedPortfolio, HedgeTracker
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import LIFT, Proposal
from tailwatch.report.report import Report
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import TailwatchError

log = logging.getLogger(__name__)

TICK, AFTER_A_FAILED_CHECK = 0.1, 0.25  # seconds
_OUTDATED = Obstacle("undelivered", "the last proposal no longer fits the positions")
_GONE = Obstacle("undelivered", "the receiver answered 410 Gone; reload the settings to post again")


@dataclass(frozen=True)
class HedgeStore:
    """What a restart must know. One writer stores both, so they are never out of step."""

    proposals: PersistentDict[StoredProposal]
    ledgers: PersistentDict[StoredLedger]


class Outbox:
    def __init__(
        self,
        tracker: HedgeTracker,
        books: BookRegistry,
        webhook: WebhookClient,
        stored: HedgeStore,
        changed: Callable[[], None],
    ) -> None:
        self._tracker, self._books, self._webhook = tracker, books, webhook
        self._stored, self._changed = stored, changed

    def store(self) -> None:
        self._stored.proposals.keep(self._tracker.proposals)
        self._stored.ledgers.keep(self._tracker.ledgers)

    async def deliver(self, name: str, p: HedgedPortfolio, checked: Book | None) -> None:
        """`checked` is the book against which the proposal was just checked, or None."""
        proposal, delays = p.slot.proposal, backoff.delays(first=1, longest=10)
        assert proposal
        while p.slot.can_be_sent:
            p.obstacle, pause = await self._why_not_send(name, p, proposal, checked), 0.0
            checked = None
            if p.obstacle is _OUTDATED:
                p.slot.set_status("withdrawn")
            elif p.obstacle:
                pause = AFTER_A_FAILED_CHECK
            elif p.slot.can_be_sent and (hedging := self._tracker.report.settings.hedging):
                result = await self._webhook.post(proposal, hedging)
                if result.failure:
                    log.warning("%s: cannot post the proposal: %s", name, result.failure)
                    p.obstacle = Obstacle("undelivered", f"the post failed: {result.failure}")
                    pause = max(next(delays), result.retry_after)
                else:
                    p.slot.set_status("delivered")
            p.ledger.history.note_status(p.slot.proposal or proposal)
            self.store()
            self._changed()
            resume = time.monotonic() + pause
            while p.slot.can_be_sent and time.monotonic() < resume:  # noqa: ASYNC110
                await asyncio.sleep(TICK)

    async def _why_not_send(
        self, name: str, p: HedgedPortfolio, proposal: Proposal, checked: Book | None
    ) -> Obstacle | None:
        if self._webhook.gone:
            return _GONE
        # Stored before it is sent, or a restart could send another while this can still be filled.
        if not await self._stored.proposals.flushed():
            return Obstacle("storage", "the proposal cannot be stored, so it is not sent")
        book = checked or await self.check_afresh(name, p, proposal)
        return book if isinstance(book, Obstacle) else self.check_now(name, p, proposal, book)

    async def check_afresh(
        self, name: str, p: HedgedPortfolio, proposal: Proposal
    ) -> Book | Obstacle:
        """Read the positions again. Return them, or the reason that the proposal cannot be sent."""
        if not await self._books.confirm(name):
            return Obstacle("positions", "Bybit has not confirmed the positions in time")
        book = self._books.latest(name)
        if obstacle := checks.check_positions(book):
            return obstacle
        if book.sizes == proposal.data.sizes:
            return book
        report = self._tracker.report
        uses = self._tracker.uses_on_the_same_book(name) if proposal.type == LIFT else p.uses
        try:
            helps = await asyncio.to_thread(still_helps, report, book, uses, proposal)
        except TailwatchError as error:
            return Obstacle("prices", str(error))
        return book if helps else _OUTDATED

    def check_now(
        self, name: str, p: HedgedPortfolio, proposal: Proposal, checked: Book
    ) -> Obstacle | None:
        """The last check before a post. Nothing is awaited between the two."""
        report, book = self._tracker.report, self._books.latest(name)
        return (
            checks.check_positions(book)
            or check_prices(report, name, p.uses, proposal)
            or (None if p.slot.is_called_for(proposal) else _OUTDATED)
            or checks.check_drift(checked.sizes, book.sizes, proposal.data, report.prices)
        )


def check_prices(
    report: Report, name: str, uses: Sequence[LimitUse], proposal: Proposal
) -> Obstacle | None:
    hedging = report.settings.hedging
    assert hedging
    traded = (checks.check_instrument(report, k, uses, hedging) for k in proposal.data.quantities)
    return checks.check_report(report, name, uses, hedging) or next(filter(None, traded), None)
