"""The daemon: books and the feed in, the monitor in the middle, and reports out.

The event loop moves bytes and plans each refresh. The monitor has a thread of its own, and each
refresh takes everything that has arrived since the last. A task that fails ends the process.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import aiohttp

from tailwatch import heap
from tailwatch.books.keeper import Keeper, book_in
from tailwatch.bybit.rest import Rest
from tailwatch.crew import Crew, nudged
from tailwatch.fitter import FitQueue, Fitter
from tailwatch.hedging.hedger import Hedger
from tailwatch.journal import Journal
from tailwatch.market.catalogue import Catalogue
from tailwatch.market.feed import Feed
from tailwatch.plan import Planner, monitor_config
from tailwatch.publish import exposition
from tailwatch.publish.alertmanager import Poster
from tailwatch.publish.board import Board
from tailwatch.publish.changes import log_changes
from tailwatch.publish.report import Report, Timings
from tailwatch.publish.routes import application
from tailwatch.publish.systemd import Notifier
from tailwatch.serving import serving
from tailwatch.settings import Settings
from tailwatch.settings.values import split_address
from tailwatch.stepper import Inputs, Stepper
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.errors import InputError, TailwatchError
from tailwatch_engine.monitor import Monitor

log = logging.getLogger(__name__)

_SHORTEST_REFRESH, _LONGEST_REFRESH = 0.125, 1.0
_HUNG_AFTER = 600.0
_LAG_PROBE, _LAG_PROBES_KEPT = 0.1, 100
_NEED_A_RESTART = ("listen", "state_dir", "shard", "log", "bybit")


class Service:
    def __init__(self, settings: Settings, source: str = "bybit") -> None:
        self._settings, self._settings_fault = settings, ""
        books = {name: book_in(portfolio) for name, portfolio in settings.served.items()}
        config = monitor_config(settings, books, settings.instruments)
        self.board = Board(Report(settings, source, config, Monitor(config).snapshot(), books))
        self._journal = Journal(settings)
        monitor = self._resume(config)
        self._settings = settings.beside(self._journal.pushed.values)
        self.address = ""
        self._stepper = Stepper(monitor)
        self._thread = ThreadPoolExecutor(1, "monitor")
        self._changed = asyncio.Event()
        self._lags: deque[float] = deque([0.0], maxlen=_LAG_PROBES_KEPT)

    def _resume(self, config: MonitorConfig) -> Monitor:
        """The monitor as the last process left it. It shows nothing until the feed is live."""
        recalled = self._journal.recall(config.history_needed)
        monitor = Monitor(replace(config, symbols=tuple(sorted(self._journal.symbols.values))))
        for (symbol, _), bars in recalled.bars.items():
            monitor.add_bars(symbol, bars)
        self._stored_until = {series: bars.end for series, bars in recalled.bars.items()}
        if recalled.checkpoint:
            monitor.restore(recalled.checkpoint)
            log.info("resuming from %s", self._settings.state_dir)
        self._is_warm = any(monitor.fit_status(h).cutoff for h in config.all_horizons)
        for horizon, points in recalled.points.items():
            for point in points:
                self.board.history.add(horizon, point)
        report = self.board.latest
        snapshot = replace(report.snapshot, alarms=monitor.alarms())
        self.board.latest = replace(report, snapshot=snapshot)
        return monitor

    def reload(self, load: Callable[[], Settings]) -> None:
        """Take new settings at the next refresh. Bad ones leave the last good ones in force."""
        try:
            fresh = load()
        except InputError as error:
            log.error("settings refused; the last good ones stay in force: %s", error)
            self._settings_fault = str(error)
        else:
            kept = {name: getattr(self._settings, name) for name in _NEED_A_RESTART}
            for name in (name for name, value in kept.items() if getattr(fresh, name) != value):
                log.warning("a change of %s takes effect only after a restart", name)
            self._settings, self._settings_fault = fresh.model_copy(update=kept), ""
            log.info("settings reloaded")
            self._warn()
        self._changed.set()

    async def run(self) -> None:
        """Serve until cancelled."""
        settings, changed, journal = self._settings, self._changed.set, self._journal
        async with aiohttp.ClientSession(trust_env=True) as session, asyncio.TaskGroup() as tasks:
            tasks.create_task(journal.writer.run())
            rest = Rest(session, settings.bybit.rest_url, settings.bybit.requests_per_second)
            self._catalogue = catalogue = Catalogue(rest, Crew(tasks), changed)
            self._keeper = Keeper(
                settings,
                rest,
                journal.pushed,
                journal.marks,
                Crew(tasks),
                changed,
                resumed=bool(journal.symbols.values),
            )
            self._planner = Planner(rest, catalogue, journal.symbols, Crew(tasks), changed)
            self._feed = Feed(
                rest,
                settings.bybit.ws_url,
                settings.bybit.stale_after,
                self._stored_until,
                Crew(tasks),
                changed,
            )
            self._fits = FitQueue(Fitter(self._thread, settings.risk.fit_deadline), changed)
            self._hedger = Hedger(
                session, catalogue, self._keeper, journal.proposals, Crew(tasks), changed
            )
            self._poster, self._notifier = Poster(session, Crew(tasks)), Notifier()
            app = application(self.board, self._keeper.push)
            async with serving(app, *split_address(settings.listen)) as self.address:
                log.info("serving on http://%s", self.address)
                self._warn()
                for job in (self._probe_lag(), self._feed.run(), self._fit()):
                    tasks.create_task(job)
                while True:
                    began = time.monotonic()
                    with self.board.refreshing():
                        await self._refresh()
                    await asyncio.sleep(max(began + _SHORTEST_REFRESH - time.monotonic(), 0))
                    await nudged(self._changed, _LONGEST_REFRESH - _SHORTEST_REFRESH)

    async def _fit(self) -> None:
        if not self._is_warm:
            # One after the other, or the compiler's memory and the history's would add up.
            async with self._feed.holding_history():
                await self._fits.fitter.compile_kernels(self._settings.risk.model)
        await self._fits.run()

    async def _refresh(self) -> None:
        self._settings = self._settings.beside(self._journal.pushed.values)
        settings, before, feed = self._settings, self.board.latest, self._feed
        if settings is not before.settings:
            self._keeper.configure(settings)
            self._fits.fitter.deadline = settings.risk.fit_deadline
        books = self._keeper.books(before.prices)
        config = self._planner.config(settings, books)
        feed.configure(config.symbols, config.history_needed)
        # Ages are read with the prices, and not after the step, which may take long.
        taken, made, delivery = time.time(), time.monotonic(), feed.take()
        health = feed.health()
        entrants = tuple(each.entrant for each in settings.challengers)
        inputs = Inputs(config, entrants, delivery, self._fits.take(), self._fits.take_answers())
        stepping = self._thread.submit(self._stepper.step, inputs)
        try:
            async with asyncio.timeout(_HUNG_AFTER):
                step = await asyncio.wrap_future(stepping)
        except TimeoutError:
            raise TailwatchError(f"a refresh has hung for {_HUNG_AFTER:.0f} s") from None
        self._fits.want(step.requests, step.challenge)
        updated = {
            (risk.portfolio, h.horizon): taken
            - max((health.ages[s] for s in risk.exposures), default=0)
            if risk.measures
            else before.updated.get((risk.portfolio, h.horizon))
            for h in step.snapshot.horizons
            for risk in h.portfolios
        }
        report = Report(
            settings,
            before.source,
            config,
            step.snapshot,
            books,
            feed=health,
            timings=Timings(step.seconds, max(self._lags), dict(self._fits.seconds)),
            updated=updated,
            alert_posts=dict(self._poster.posts),
            settings_fault=self._settings_fault,
            challengers=step.scores,
            storage=self._journal.writer.health,
            delistings=self._catalogue.delistings(config.symbols),
            key_expiries=self._keeper.key_expiries(),
            made=made,
        )
        if any(risk.measures for _, risk in report.risks()):
            heap.settle()  # by now Numba has loaded, whose objects take a tenth of a second to walk
        self._journal.record(delivery, step, report, self.board.history)
        if any(when and not before.updated.get(key) for key, when in updated.items()):
            # First figures bring many new series, whose names a scrape should find already spelt.
            await asyncio.wrap_future(self._thread.submit(exposition.render, report))
        if step.alarms_changed:  # stored before it is announced, so that it is announced once
            await self._journal.writer.flushed()
        report = self.board.latest = replace(report, hedging=self._hedger.update(report))
        self._poster.update(report)
        self._notifier.update(report)
        log_changes(before, report)

    def _warn(self) -> None:
        for warning in self._settings.warnings:
            log.warning(warning)

    async def _probe_lag(self) -> None:
        while True:
            began = time.monotonic()
            await asyncio.sleep(_LAG_PROBE)
            self._lags.append(max(time.monotonic() - began - _LAG_PROBE, 0.0))
