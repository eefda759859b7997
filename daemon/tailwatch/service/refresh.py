"""The refresh loop: all that has arrived goes to the monitor, and a new report comes out.

That report has new prompt figures. The slow ones are worked out before the next, and each finished
pass makes a report of its own.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from tailwatch.books.book import Book
from tailwatch.books.margin.models import MarginModels
from tailwatch.books.registry import BookRegistry
from tailwatch.books.splits import SplitEvidence
from tailwatch.books.stated import withheld_book
from tailwatch.hedging.hedger import Hedger
from tailwatch.market.feed import Feed
from tailwatch.market.margin_tiers import Tiers
from tailwatch.market.option_feed import OptionFeed
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.latest import LatestReport
from tailwatch.report.limits import limit_uses
from tailwatch.report.report import Report
from tailwatch.service.change_log import log_changes, log_failed_forecasts
from tailwatch.service.event_log import EventLog
from tailwatch.service.journal import Journal
from tailwatch.service.live_settings import LiveSettings
from tailwatch.service.marks import mark_prices
from tailwatch.service.monitor_driver import Inputs, MonitorDriver, Step
from tailwatch.service.plan import Planner, with_margins
from tailwatch.service.profits import Profits
from tailwatch.service.reporting import ReportBuilder, with_close_costs, with_figures, with_step
from tailwatch.service.shown import ShownSchedule, shown_of
from tailwatch.service.slow_work import Taken
from tailwatch.workers.fit_queue import FitQueue
from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.core.guard import PortfolioGuard, Withheld
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.research.live.scoreboard import Challenger

# Seconds from the start of one refresh to that of the next.
_SHORTEST_REFRESH, _LONGEST_REFRESH = 0.04, 1.0
# A refresh is followed by a rest, for the feed and the slow figures. It is this multiple of the
# processor time that it took. Until there is a model, loading the history matters more.
_REST, _REST_WHILE_LOADING, _REST_AFTER_A_JUMP = 3.0, 6.0, 0.25
_LONGEST_REST = 0.4
_LOOK_FOR_A_JUMP_EVERY = 0.02
_HUNG_AFTER = 600.0

_Result = TypeVar("_Result")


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
    events: EventLog
    profits: Profits
    hedger: Hedger
    latest: LatestReport
    subscribers: Sequence[Callable[[Report], None]]  # each is given every new report
    shown: ShownSchedule = field(default_factory=ShownSchedule)
    guard: PortfolioGuard = field(default_factory=PortfolioGuard)
    thread: ThreadPoolExecutor = field(default_factory=partial(ThreadPoolExecutor, 1, "monitor"))

    async def run(self, changed: asyncio.Event) -> None:
        """Refresh as soon as something has `changed`, and at least once a second."""
        while True:
            began = time.monotonic()
            changed.clear()
            report, cost = await self._refresh()
            await self._rest(report, changed, began, cost)

    async def _rest(
        self, report: Report, changed: asyncio.Event, began: float, cost: float
    ) -> None:
        """Work out the slow figures until the next refresh. Times are monotonic."""
        ended = time.monotonic()

        def next_refresh() -> float:
            multiple = _REST_AFTER_A_JUMP if self.feed.has_jumped() else _REST
            rest = min((multiple if report.prices else _REST_WHILE_LOADING) * cost, _LONGEST_REST)
            period = _SHORTEST_REFRESH if changed.is_set() else _LONGEST_REFRESH
            return max(ended + rest, began + period)

        while (now := time.monotonic()) < (end := next_refresh()):
            if (due := self.driver.idle_work_due_at) <= now:
                if slower := await self._on_the_thread(partial(self._work, report)):
                    self._publish(slower)
            elif changed.is_set():
                await asyncio.sleep(min(due, end, now + _LOOK_FOR_A_JUMP_EVERY) - now)
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(min(due, end) - now):
                        await changed.wait()

    async def _refresh(self) -> tuple[Report, float]:
        """With the processor time that its figures took."""
        observed, inputs, tiers = self._gather(before := self.latest.report)
        work = partial(self._step, before, observed, inputs, tiers)
        step, report, cost = await self._on_the_thread(work)
        served = {h.horizon for h in step.snapshot.horizons if h.fit.cutoff}
        self.fits.want(step.requests, step.challenge, served)
        self.journal.record_surfaces(inputs.options.bars)
        self.journal.record(inputs.batch, step, report, self.latest.history)
        self.profits.store()
        if step.alarms_changed:  # stored before it is announced, so that it is announced once
            await self.journal.writer.flushed()
        self._publish(report)
        await self._record(self.latest.report)
        log_failed_forecasts(step.forecasts)
        return report, cost

    async def _record(self, report: Report) -> None:
        """After it is published, so that no figure waits for this."""
        uses = list(limit_uses(report))
        self.events.record(report, uses)
        if self.shown.is_due(report, uses):
            self.journal.record_shown(await self._on_the_thread(partial(shown_of, report, uses)))

    def _publish(self, report: Report) -> None:
        before = self.latest.report
        self.latest.publish(report := report.with_hedging(self.hedger.update(report)))
        for subscriber in self.subscribers:
            subscriber(report)
        log_changes(before, report)

    async def _on_the_thread(self, work: Callable[[], _Result]) -> _Result:
        try:
            async with asyncio.timeout(_HUNG_AFTER):
                return await asyncio.wrap_future(self.thread.submit(work))
        except TimeoutError:
            raise TailwatchError(f"a refresh has hung for {_HUNG_AFTER:.0f} s") from None

    def _step(
        self, before: Report, observed: Report, inputs: Inputs, tiers: Tiers
    ) -> tuple[Step, Report, float]:
        began = time.thread_time()
        books = self.margins.attach(observed.books, tiers, before.config.symbols, before.marks)
        step = self.driver.step(replace(inputs, config=with_margins(inputs.config, books)))
        assert inputs.taken.wall
        report = with_step(observed, books, step, inputs.taken.wall)
        profits = self.profits.update(replace(report, snapshot=step.snapshot))
        report = with_figures(replace(report, profits=profits), self.driver.slow)
        self.driver.slow.note_doubts(report.doubted_now)
        return step, report, time.thread_time() - began

    def _work(self, report: Report) -> Report | None:
        has_news = self.driver.work_while_idle()
        return with_figures(with_close_costs(report), self.driver.slow) if has_news else None

    def _gather(self, before: Report) -> tuple[Report, Inputs, Tiers]:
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
        self.books.want_cash_logs(self.profits.logged_until)
        held, orders = self.books.held(), self.books.orders()

        def plan(withheld: Withheld) -> tuple[dict[str, Book], MonitorConfig, list[str]]:
            books = held | {name: withheld_book(held[name], why) for name, why in withheld.items()}
            books = self.books.marked(books, before.marks, market)
            contracts = [key for book in books.values() for key in book.derivatives(market.time)]
            return books, self.planner.config(settings, books, orders), contracts

        books, config, contracts = self.guard.run(held, plan, time.monotonic())
        self.order_books.want(contracts)
        self.options.configure(config.options, config.underlyings, market.time)
        self.feed.configure(config.symbols, config.history_needed)
        taken, batch = Taken(time.monotonic(), time.time()), self.feed.take()
        challengers = tuple(
            Challenger(each.model, each.pair.partition("/")[::2], each.horizon)
            for each in settings.challengers
        )
        options, health = self.options.take(), self.feed.health()
        health = replace(health, streams={**health.streams, **self.options.health()})
        marks = {**batch.marks, **options.marks}
        prices, fits = mark_prices(marks, books.values()), self.fits
        return (
            self.reports.observe(
                before, settings, config, books, orders, health, marks, taken.monotonic
            ),
            Inputs(
                config, challengers, batch, options, prices, fits.take(), fits.take_answers(), taken
            ),
            self.margins.tiers(books, market.modelled),
        )
