"""The daemon's wiring: what is made at the start, and which tasks run.

A task that fails ends the process.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import aiohttp

from tailwatch.alerting.alertmanager import AlertmanagerClient
from tailwatch.api.routes import application
from tailwatch.books.equity import EquityMarker
from tailwatch.books.margin.models import MarginModels
from tailwatch.books.pushed import PushedBooks
from tailwatch.books.registry import BookRegistry
from tailwatch.books.splits import SplitWatch
from tailwatch.books.stated import stated_book
from tailwatch.bybit.rest import Rest
from tailwatch.core.serving import serving
from tailwatch.core.tasks import TaskSet
from tailwatch.hedging.hedger import Hedger
from tailwatch.hedging.terms import TermsReader
from tailwatch.hedging.tracker import HedgeTracker
from tailwatch.hedging.webhook import WebhookClient
from tailwatch.market.feed import Feed
from tailwatch.market.instruments import InstrumentList
from tailwatch.market.margin_tiers import TierSync
from tailwatch.market.option_feed import OptionFeed
from tailwatch.market.order_books import OrderBooks
from tailwatch.service.crash_bars import CrashBars
from tailwatch.service.event_log import EventLog
from tailwatch.service.journal import Journal
from tailwatch.service.live_settings import LiveSettings
from tailwatch.service.loop_lag import LoopLag
from tailwatch.service.monitor_driver import MonitorDriver
from tailwatch.service.plan import Planner, monitor_config
from tailwatch.service.profits import Profits
from tailwatch.service.refresh import RefreshLoop
from tailwatch.service.replays import ReplayPaths
from tailwatch.service.reporting import ReportBuilder
from tailwatch.service.restore import first_report, restore_monitor
from tailwatch.service.systemd import SystemdNotifier
from tailwatch.settings import Settings
from tailwatch.settings.values import split_address
from tailwatch.workers.fit_queue import FitQueue
from tailwatch.workers.fitter import Fitter

log = logging.getLogger(__name__)


class Service:
    def __init__(self, settings: Settings, source: str = "bybit") -> None:
        self.address = ""  # where it listens, once it does
        books = {name: stated_book(portfolio) for name, portfolio in settings.served.items()}
        config = monitor_config(settings, books, settings.instruments)
        self._journal = Journal(settings)
        restored = self._journal.load(config.history_needed)
        if checkpoint := restored.checkpoint:
            log.info("resuming from %s", settings.state_dir)
        stored = monitor_config(settings, books, tuple(sorted(self._journal.symbols.values)))
        stored = replace(stored, restatements=self._journal.restatements.values)
        self.latest = first_report(settings, source, config, books, restored)
        self._stored_until = {series: bars.end for series, bars in restored.bars.items()}
        self._surfaces = restored.surfaces
        self._is_warm = any(
            saved.serving for saved in (checkpoint.horizons if checkpoint else {}).values()
        )
        self._driver = MonitorDriver(partial(restore_monitor, stored, restored))
        self._settings = LiveSettings(settings, self._journal.pushed)
        self._changed = asyncio.Event()

    def reload(self, load: Callable[[], Settings]) -> None:
        """Take new settings at the next refresh."""
        self._settings.reload(load)
        self._changed.set()

    async def run(self) -> None:
        """Serve until cancelled."""
        async with aiohttp.ClientSession(trust_env=True) as session, asyncio.TaskGroup() as tasks:
            tasks.create_task(self._journal.writer.run())
            loop = self._wire(session, tasks)
            app = application(self.latest, loop.books, loop.options.ask, loop.order_books)
            listen = split_address(self._settings.current().listen)
            async with serving(app, *listen) as self.address:
                log.info("serving on http://%s", self.address)
                self._settings.log_warnings()
                for job in (loop.reports.lag.run(), loop.feed.run(), self._fit(loop.fits)):
                    tasks.create_task(job)
                await loop.run(self._changed)

    def _wire(self, session: aiohttp.ClientSession, tasks: asyncio.TaskGroup) -> RefreshLoop:
        settings, changed, journal = self._settings.current(), self._changed.set, self._journal
        bybit = settings.bybit
        rest = Rest(session, bybit.rest_url, bybit.requests_per_second)
        instruments = InstrumentList(rest, TaskSet(tasks), changed)
        books = BookRegistry(
            settings,
            rest,
            PushedBooks(journal.pushed),
            EquityMarker(journal.marks),
            SplitWatch(journal.sizes, journal.restatements),
            TaskSet(tasks),
            changed,
            resumed=bool(journal.symbols.values),
        )
        fits = FitQueue(Fitter(settings.risk.fit_deadline), changed)
        alertmanager = AlertmanagerClient(session, TaskSet(tasks))
        tiers = TierSync(rest, journal.risk_tiers, journal.collateral_tiers, changed)
        order_books = OrderBooks(rest, bybit.requests_per_second, bybit.stale_after)
        tasks.create_task(tiers.run())
        tasks.create_task(order_books.run())
        feed = Feed(
            rest, bybit.ws_url, bybit.stale_after, self._stored_until, TaskSet(tasks), changed
        )
        return RefreshLoop(
            self._settings,
            books,
            MarginModels(tiers),
            order_books,
            Planner(
                instruments,
                journal.symbols,
                journal.restatements,
                ReplayPaths(rest, TaskSet(tasks), changed),
                CrashBars(rest, journal.crashes, TaskSet(tasks), changed),
            ),
            feed,
            OptionFeed(rest, bybit, feed.clock, self._surfaces, TaskSet(tasks), changed),
            fits,
            self._driver,
            ReportBuilder(
                self._settings,
                instruments,
                order_books,
                books,
                fits,
                journal.writer,
                alertmanager,
                LoopLag(),
                rest,
            ),
            journal,
            EventLog(journal.writer, journal.recorded, rest.true_time),
            Profits(journal.profits),
            Hedger(
                HedgeTracker(journal.hedges.values, journal.missed_pushes, rest.true_time),
                WebhookClient(session, rest.true_time),
                TermsReader(rest, instruments, order_books, tiers, books),
                books,
                journal.hedges,
                TaskSet(tasks),
                changed,
            ),
            self.latest,
            subscribers=(alertmanager.update, SystemdNotifier().update),
        )

    async def _fit(self, fits: FitQueue) -> None:
        try:
            if not self._is_warm:
                await fits.fitter.compile_kernels(self._settings.current().risk.model)
            await fits.run()
        finally:
            await fits.fitter.close()
