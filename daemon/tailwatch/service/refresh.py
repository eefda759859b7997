"""The refresh loop: all that has arrived goes to the monitor, and a new report comes out."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from tailwatch.books.book import Book
from tailwatch.books.margin.models import MarginModels
from tailwatch.books.registry import BookRegistry
from tailwatch.books.splits import SplitEvidence
from tailwatch.books.stated import withheld_book
from tailwatch.core.tasks import wait_for_event
from tailwatch.hedging.hedger import Hedger
from tailwatch.market.feed import Feed
from tailwatch.market.option_feed import OptionFeed
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.latest import LatestReport
from tailwatch.report.report import Report
from tailwatch.service.change_log import log_changes, log_failed_forecasts
from tailwatch.service.journal import Journal
from tailwatch.service.live_settings import LiveSettings
from tailwatch.service.marks import mark_prices
from tailwatch.service.monitor_driver import Inputs, MonitorDriver
from tailwatch.service.plan import Planner
from tailwatch.service.reporting import Observed, ReportBuilder
from tailwatch.workers.fit_queue import FitQueue
from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.core.guard import PortfolioGuard, Withheld
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.research.live.scoreboard import Challenger

# Seconds from the start of one refresh to that of the next.
_SHORTEST_REFRESH, _LONGEST_REFRESH = 0.05, 1.0
# A long refresh is followed by a rest, so that the feed gets its turn. It is this multiple of the
# time taken beyond a quick one's. Until there is a model, loading the history matters more.
_REST, _REST_WHILE_LOADING = 1.5, 6.0
_QUICK_REFRESH, _LONGEST_REST = 0.025, 0.3
_HUNG_AFTER = 600.0


@dataclass(frozen=True)
class RefreshLoop:
    settings: LiveSettings
    books: BookRegistry
    margins: MarginModels
    order_books: OrderBooks
    planner: Planner
    feed: Feed
    options: OptionFeed
    fits: FitQueue
    driver: MonitorDriver
    reports: ReportBuilder
    journal: Journal
    hedger: Hedger
    latest: LatestReport
    subscribers: Sequence[Callable[[Report], None]]  # each is given every new report
    guard: PortfolioGuard = field(default_factory=PortfolioGuard)

    async def run(self, changed: asyncio.Event) -> None:
        """Refresh as soon as something has `changed`, and at least once a second."""
        thread = ThreadPoolExecutor(1, "monitor")
        while True:
            began = time.monotonic()
            with self.latest.refreshing():
                await self._refresh(thread)
            took = time.monotonic() - began
            multiple = _REST if self.latest.report.prices else _REST_WHILE_LOADING
            rest = multiple * (took - _QUICK_REFRESH)
            await asyncio.sleep(max(_SHORTEST_REFRESH - took, min(rest, _LONGEST_REST)))
            await wait_for_event(changed, max(began + _LONGEST_REFRESH - time.monotonic(), 0))

    async def _refresh(self, thread: ThreadPoolExecutor) -> None:
        before = self.latest.report
        observed, inputs = self._gather(before)
        try:
            async with asyncio.timeout(_HUNG_AFTER):
                step = await asyncio.wrap_future(thread.submit(self.driver.step, inputs))
        except TimeoutError:
            raise TailwatchError(f"a refresh has hung for {_HUNG_AFTER:.0f} s") from None
        served = {h.horizon for h in step.snapshot.horizons if h.fit.cutoff}
        self.fits.want(step.requests, step.challenge, served)
        report = self.reports.build(before, observed, step)
        self.journal.record_surfaces(inputs.options.bars)
        self.journal.record(inputs.batch, step, report, self.latest.history)
        if step.alarms_changed:  # stored before it is announced, so that it is announced once
            await self.journal.writer.flushed()
        report = self.latest.report = replace(report, hedging=self.hedger.update(report))
        for subscriber in self.subscribers:
            subscriber(report)
        log_changes(before, report)
        log_failed_forecasts(step.forecasts)

    def _gather(self, before: Report) -> tuple[Observed, Inputs]:
        settings = self.settings.current()
        if settings is not before.settings:
            self.books.configure(settings)
            self.fits.fitter.deadline = settings.risk.fit_deadline
        market = SplitEvidence(
            int(before.feed.exchange_time),
            before.config.symbols,
            before.snapshot.breaks,
            before.prices,
        )
        held = self.books.held()

        def plan(withheld: Withheld) -> tuple[dict[str, Book], MonitorConfig, list[str]]:
            books = held | {name: withheld_book(held[name], why) for name, why in withheld.items()}
            books = self.books.marked(books, before.marks, market)
            books = self.margins.attach(books, market.modelled, before.marks)
            contracts = [key for book in books.values() for key in book.derivatives(market.time)]
            return books, self.planner.config(settings, books), contracts

        books, config, contracts = self.guard.run(held, plan, time.monotonic())
        self.order_books.want(contracts)
        self.options.configure(config.options, config.underlyings, market.time)
        self.feed.configure(config.symbols, config.history_needed)
        wall_time, monotonic_time, batch = time.time(), time.monotonic(), self.feed.take()
        challengers = tuple(
            Challenger(each.model, each.pair.partition("/")[::2], each.horizon)
            for each in settings.challengers
        )
        options, health = self.options.take(), self.feed.health()
        health = replace(health, streams={**health.streams, **self.options.health()})
        marks = {**batch.marks, **options.marks}
        prices, fits = mark_prices(marks, books.values()), self.fits
        return (
            Observed(settings, books, config, health, marks, wall_time, monotonic_time),
            Inputs(config, challengers, batch, options, prices, fits.take(), fits.take_answers()),
        )
