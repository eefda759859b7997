"""The daemon: books and the feed in, the monitor in the middle, and reports out.

The event loop only moves bytes. The monitor lives on one thread of its own, and each refresh takes
everything that has arrived since the last. A task that fails ends the process.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import aiohttp

from tailwatch.books.keeper import Keeper, book_in
from tailwatch.bybit.rest import Rest
from tailwatch.crew import Crew, nudged
from tailwatch.fitter import FitQueue, Fitter
from tailwatch.hedging.hedger import Hedger
from tailwatch.market.catalogue import Catalogue
from tailwatch.market.feed import Feed
from tailwatch.plan import Planner, monitor_config
from tailwatch.publish.alertmanager import Poster
from tailwatch.publish.board import Board
from tailwatch.publish.changes import log_changes
from tailwatch.publish.report import Report, Timings
from tailwatch.publish.routes import application
from tailwatch.publish.systemd import Notifier
from tailwatch.serving import serving
from tailwatch.settings import Settings
from tailwatch.settings.values import split_address
from tailwatch.stepper import Stepper
from tailwatch_engine.errors import InputError
from tailwatch_engine.monitor import Monitor

log = logging.getLogger(__name__)

_SHORTEST_REFRESH, _LONGEST_REFRESH = 0.1, 1.0
_LAG_PROBE, _LAG_PROBES_KEPT = 0.1, 100
_NEED_A_RESTART = ("listen", "state_dir", "log", "bybit")


class Service:
    def __init__(self, settings: Settings, source: str = "bybit") -> None:
        self._settings, self._settings_fault = settings, ""
        books = {name: book_in(portfolio) for name, portfolio in settings.portfolios.items()}
        monitor = Monitor(monitor_config(settings, books, settings.instruments))
        self.board = Board(Report(settings, source, monitor.config, monitor.snapshot(), books))
        self.address = ""
        self._stepper = Stepper(monitor)
        self._thread = ThreadPoolExecutor(1, "monitor")
        self._changed = asyncio.Event()
        self._lags: deque[float] = deque([0.0], maxlen=_LAG_PROBES_KEPT)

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
        settings, changed = self._settings, self._changed.set
        async with aiohttp.ClientSession(trust_env=True) as session, asyncio.TaskGroup() as tasks:
            rest = Rest(session, settings.bybit.rest_url, settings.bybit.requests_per_second)
            catalogue = Catalogue(rest, Crew(tasks), changed)
            self._keeper = Keeper(settings, rest, Crew(tasks), changed)
            self._planner = Planner(rest, catalogue, Crew(tasks), changed)
            self._feed = Feed(
                rest, settings.bybit.ws_url, settings.bybit.stale_after, Crew(tasks), changed
            )
            self._fits = FitQueue(Fitter(self._thread, settings.risk.fit_deadline), changed)
            self._hedger = Hedger(session, catalogue, Crew(tasks), changed)
            self._poster, self._notifier = Poster(session, Crew(tasks)), Notifier()
            app = application(self.board, self._keeper.push)
            async with serving(app, *split_address(settings.listen)) as self.address:
                log.info("serving on http://%s", self.address)
                self._warn()
                for job in (
                    self._probe_lag(),
                    self._feed.run(),
                    self._fits.run(settings.risk.model),
                ):
                    tasks.create_task(job)
                while True:
                    began = time.monotonic()
                    await self._refresh()
                    await asyncio.sleep(max(began + _SHORTEST_REFRESH - time.monotonic(), 0))
                    await nudged(self._changed, _LONGEST_REFRESH - _SHORTEST_REFRESH)

    async def _refresh(self) -> None:
        settings, before, feed = self._settings, self.board.latest, self._feed
        if settings is not before.settings:
            self._keeper.configure(settings)
            self._fits.fitter.deadline = settings.risk.fit_deadline
        books = self._keeper.books(before.prices)
        config = self._planner.config(settings, books)
        feed.configure(config.symbols, config.history_needed)
        taken, ages = time.time(), feed.health().ages
        step = await asyncio.wrap_future(
            self._thread.submit(self._stepper.step, config, feed.take(), self._fits.take())
        )
        self._fits.want(step.requests)
        updated = {
            (risk.portfolio, h.horizon): taken - max((ages[s] for s in risk.exposures), default=0)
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
            feed=feed.health(),
            timings=Timings(step.seconds, max(self._lags), dict(self._fits.seconds)),
            updated=updated,
            alert_posts=dict(self._poster.posts),
            settings_fault=self._settings_fault,
        )
        report = self.board.latest = replace(report, hedging=self._hedger.update(report))
        self.board.history.add(step.recollected, recomputed=True)
        self.board.history.add(step.forecasts)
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
