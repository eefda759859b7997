"""Storing a proposal, checking it against the latest positions, and posting it."""

import asyncio
import logging
import time
from collections.abc import Callable

from tailwatch.books.book import Book
from tailwatch.books.registry import BookRegistry
from tailwatch.core import backoff
from tailwatch.hedging import checks
from tailwatch.hedging.checks import Obstacle
from tailwatch.hedging.drafting import still_helps
from tailwatch.hedging.life import Life
from tailwatch.hedging.tracker import HedgeTracker, Source
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.report.proposals import HEDGE, Proposal
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import TailwatchError

log = logging.getLogger(__name__)

TICK, AFTER_A_FAILED_CHECK = 0.1, 0.25  # seconds
_CHECK_GOOD_FOR = 1.0
_OUTDATED = Obstacle("undelivered", "the last proposal no longer fits the positions")
_GONE = Obstacle("undelivered", "the receiver answered 410 Gone; reload the settings to post again")
_UNSTORED = Obstacle("storage", "the proposal cannot be stored, so it is not sent")


class Outbox:
    def __init__(
        self,
        tracker: HedgeTracker,
        books: BookRegistry,
        webhook: WebhookClient,
        stored: PersistentDict[Life],
        changed: Callable[[], None],
    ) -> None:
        self._tracker, self._books, self._webhook = tracker, books, webhook
        self._stored, self._changed = stored, changed

    def store(self) -> None:
        sources = self._tracker.sources.items()
        self._stored.keep({key: each.life for key, each in sources if each.life.records})

    async def deliver(self, source: Source, checked: Book | None) -> None:
        """`checked` is the book against which the proposal was just checked, or None."""
        assert source.life.latest
        proposal, delays = source.life.latest.proposal, backoff.delays(first=1, longest=10)
        began = time.monotonic()
        self.store()
        self._changed()
        # Stored before it is sent, or a restart could send another while this can still be filled.
        while self._is_to_be_sent(source) and not await self._stored.flushed():
            source.obstacle = _UNSTORED
            await asyncio.sleep(AFTER_A_FAILED_CHECK)
        checked = checked if time.monotonic() - began < _CHECK_GOOD_FOR else None
        while self._is_to_be_sent(source):
            book = (
                _GONE
                if self._webhook.gone
                else checked or await self.check_afresh(source, proposal)
            )
            source.obstacle = (
                book if isinstance(book, Obstacle) else self.check_now(source, proposal, book)
            )
            checked, pause = None, AFTER_A_FAILED_CHECK
            if source.obstacle is _OUTDATED:
                source.life = source.life.posted(self._tracker.clock(), proposal, "withdrawn")
            elif not source.obstacle and self._is_to_be_sent(source):
                result = await self._webhook.post(proposal, source.seen.hedging)
                if result.failure:
                    log.warning("%s: cannot post the proposal: %s", source.name, result.failure)
                    source.obstacle = Obstacle("undelivered", f"the post failed: {result.failure}")
                    pause = max(next(delays), result.retry_after)
                else:
                    source.life = source.life.posted(self._tracker.clock(), proposal, "delivered")
            self.store()
            self._changed()
            resume = time.monotonic() + pause
            while self._is_to_be_sent(source) and time.monotonic() < resume:  # noqa: ASYNC110
                await asyncio.sleep(TICK)

    def _is_to_be_sent(self, source: Source) -> bool:
        return source.life.due(self._tracker.clock(), source.seen.hedging) == "send"

    async def check_afresh(self, source: Source, proposal: Proposal) -> Book | Obstacle:
        """Read the positions again. Return them, or the reason that the proposal cannot be sent."""
        if not await self._books.confirm(source.name):
            return Obstacle("positions", "Bybit has not confirmed the positions in time")
        book = self._books.latest(source.name)
        if obstacle := checks.check_positions(book):
            return obstacle
        if book.sizes == proposal.data.sizes:
            return book
        report, uses = self._tracker.report, source.uses_for(proposal.type)
        try:
            helps = await asyncio.to_thread(still_helps, report, source.name, book, uses, proposal)
        except TailwatchError as error:
            return Obstacle("prices", str(error))
        return book if helps else _OUTDATED

    def check_now(self, source: Source, proposal: Proposal, checked: Book) -> Obstacle | None:
        """The last check before a post. Nothing is awaited between the two."""
        report, book = self._tracker.report, self._books.latest(source.name)
        return (
            checks.check_positions(book)
            or checks.check_prices(report, source.name, source.uses_for(HEDGE), proposal.data)
            or checks.check_drift(checked.sizes, book.sizes, proposal.data, report.prices)
        )
