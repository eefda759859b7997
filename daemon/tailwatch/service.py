"""The daemon: the feed, the monitor, the fitter and the routes, wired together.

The event loop only moves bytes. The monitor lives on one thread of its own, and each refresh takes
everything that has arrived since the last. A task that fails ends the process.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import aiohttp

from tailwatch import backoff
from tailwatch.bybit.rest import Rest, RestError
from tailwatch.fitter import Fitter
from tailwatch.market.catalogue import find_unpriced
from tailwatch.market.feed import Delivery, Feed
from tailwatch.market.periods import Period
from tailwatch.publish.alertmanager import Poster
from tailwatch.publish.board import Board
from tailwatch.publish.report import Report, Timings
from tailwatch.publish.routes import application
from tailwatch.publish.systemd import Notifier
from tailwatch.serving import serving
from tailwatch.settings import Settings, split_address
from tailwatch_engine.errors import InputError
from tailwatch_engine.fitting import Fit, FitRequest
from tailwatch_engine.monitor import Monitor
from tailwatch_engine.risk.scenarios import Scenario
from tailwatch_engine.snapshot import Cause, Forecast, Missing, Snapshot
from tailwatch_engine.times import format_duration, format_time

log = logging.getLogger(__name__)

_SHORTEST_REFRESH, _LONGEST_REFRESH = 0.1, 1.0
_EXPLORE_EVERY = 2.0
_LAG_PROBE, _LAG_PROBES_KEPT = 0.1, 100


@dataclass(frozen=True)
class _Refreshed:
    snapshot: Snapshot
    recollected: list[Forecast]
    forecasts: list[Forecast]
    requests: list[FitRequest]
    seconds: float


class Service:
    def __init__(self, settings: Settings, source: str = "bybit") -> None:
        self._settings = settings
        waiting = Monitor(settings.monitor_config(settings.instruments))
        self._hold_replays(waiting)
        self.board = Board(Report(settings, source, waiting.snapshot()))
        self.address = ""
        self._poster, self._notifier = Poster(settings.alertmanager), Notifier()
        self._thread = ThreadPoolExecutor(1, "monitor")
        self._changed = asyncio.Event()
        self._fit_wanted = asyncio.Event()
        self._requests: dict[int, FitRequest] = {}  # by horizon: awaited, and not yet answered
        self._inbox: list[Fit | tuple[Scenario, Missing | None]] = []
        self._answered: dict[int, FitRequest] = {}
        self._fit_seconds: dict[int, float] = {}
        self._lags: deque[float] = deque([0.0], maxlen=_LAG_PROBES_KEPT)

    async def run(self) -> None:
        """Serve until cancelled."""
        settings = self._settings
        async with (
            serving(application(self.board), *split_address(settings.listen)) as self.address,
            aiohttp.ClientSession(trust_env=True) as session,
            asyncio.TaskGroup() as tasks,
        ):
            log.info("serving on http://%s", self.address)
            for warning in settings.warnings:
                log.warning(warning)
            tasks.create_task(self._probe_lag())
            tasks.create_task(self._fit_forever())
            tasks.create_task(self._poster.run(session))
            rest = Rest(session, settings.bybit.rest_url, settings.bybit.requests_per_second)
            unpriced = await find_unpriced(rest, settings.instruments)
            for reason in unpriced.values():
                log.error("unpriced: %s", reason)
            self.board.latest = replace(self.board.latest, unpriced=unpriced)
            config = settings.monitor_config(
                tuple(s for s in settings.instruments if s not in unpriced)
            )
            monitor = Monitor(config)
            self._hold_replays(monitor)
            feed = Feed(
                rest,
                settings.bybit.ws_url,
                config.symbols,
                config.history_needed,
                settings.bybit.stale_after,
                self._changed.set,
            )
            tasks.create_task(feed.run())
            tasks.create_task(self._fetch_replays(rest, config.symbols))
            await self._refresh_forever(monitor, feed)

    async def _refresh_forever(self, monitor: Monitor, feed: Feed) -> None:
        explored = 0.0
        while True:
            self._changed.clear()
            inbox, self._inbox = self._inbox, []
            delivery, taken, health = feed.take(), time.time(), feed.health()
            if explore := time.monotonic() - explored > _EXPLORE_EVERY:
                explored = time.monotonic()
            before = self.board.latest
            work = self._thread.submit(_refresh, monitor, delivery, inbox, before.unpriced, explore)
            result = await asyncio.wrap_future(work)
            self._requests = {
                r.horizon: r for r in result.requests if self._answered.get(r.horizon) is not r
            }
            if self._requests:
                self._fit_wanted.set()
            updated = {
                (risk.portfolio, h.horizon): taken
                - max((health.ages[s] for s in risk.exposures), default=0)
                for h in result.snapshot.horizons
                for risk in h.portfolios
                if risk.measures
            }
            report = replace(
                before,
                snapshot=result.snapshot,
                feed=feed.health(),
                timings=Timings(result.seconds, max(self._lags), dict(self._fit_seconds)),
                updated={**before.updated, **updated},
                alert_posts=dict(self._poster.posts),
                made=time.monotonic(),
            )
            self.board.latest = report
            self.board.history.add(result.recollected, recomputed=True)
            self.board.history.add(result.forecasts)
            self._poster.update(report)
            self._notifier.update(report)
            _log_changes(before, report)
            await asyncio.sleep(max(_SHORTEST_REFRESH - result.seconds, 0))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_REFRESH - _SHORTEST_REFRESH):
                    await self._changed.wait()

    async def _fit_forever(self) -> None:
        fitter = Fitter(self._thread, self._settings.risk.fit_deadline)
        await fitter.compile_kernels(self._settings.risk.model)
        while True:
            while not self._requests:
                self._fit_wanted.clear()
                await self._fit_wanted.wait()
            # The one that has waited longest in market time, so that none starves.
            request = min(self._requests.values(), key=lambda r: (r.cutoff, r.horizon))
            began = time.monotonic()
            fit = await fitter.fit(request)
            self._fit_seconds[fit.horizon] = time.monotonic() - began
            _log_fit(fit, self._fit_seconds[fit.horizon])
            self._answered[fit.horizon] = request
            self._requests.pop(fit.horizon, None)
            self._inbox.append(fit)
            self._changed.set()

    def _replays(self) -> list[tuple[Scenario, Period]]:
        scenarios = self._settings.scenarios.items()
        return [(s.scenario(name), Period.parse(s.replay)) for name, s in scenarios if s.replay]

    def _hold_replays(self, monitor: Monitor) -> None:
        for scenario, period in self._replays():
            monitor.set_scenario(
                scenario, Missing(Cause.LOADING, f"the prices of {period} are loading")
            )

    async def _fetch_replays(self, rest: Rest, symbols: tuple[str, ...]) -> None:
        for scenario, period in self._replays():
            for delay in backoff.delays():
                try:
                    shocks = await period.fetch_shocks(
                        rest, symbols, self._settings.risk.finest_bar
                    )
                    self._inbox.append((replace(scenario, shocks=shocks), None))
                except InputError as error:
                    log.error("scenario %s: %s", scenario.name, error)
                    self._inbox.append((scenario, Missing(Cause.SHORT_HISTORY, str(error))))
                except RestError as error:
                    log.warning("scenario %s: %s", scenario.name, error)
                    await asyncio.sleep(delay)
                    continue
                break

    async def _probe_lag(self) -> None:
        while True:
            began = time.monotonic()
            await asyncio.sleep(_LAG_PROBE)
            self._lags.append(max(time.monotonic() - began - _LAG_PROBE, 0.0))


def _refresh(
    monitor: Monitor,
    delivery: Delivery,
    inbox: list[Fit | tuple[Scenario, Missing | None]],
    unpriced: Mapping[str, str],
    explore: bool,
) -> _Refreshed:
    """All that the monitor's thread does."""
    began = time.monotonic()
    for item in inbox:
        if isinstance(item, Fit):
            monitor.accept_fit(item)
        else:
            monitor.set_scenario(*item)
    for symbol, bars, through in delivery.bars:
        monitor.add_bars(symbol, bars, through)
    unfitted = [h for h in monitor.config.all_horizons if not monitor.fit_status(h).successes]
    forecasts = [forecast for forecast in monitor.advance() if forecast.outlook]
    firsts = {f.horizon: f.time for f in reversed(forecasts) if f.horizon in unfitted}
    recollected = [f for h, first in firsts.items() for f in monitor.recollect(h) if f.time < first]
    outages = {
        (symbol, bar): Missing(Cause.UNPRICED, reason)
        for symbol, reason in unpriced.items()
        for bar in monitor.config.history_needed
    }
    outages = {**delivery.outages, **outages}
    monitor.watch(delivery.quotes, outages)
    snapshot = monitor.snapshot(delivery.quotes, outages, explore=explore)
    return _Refreshed(
        snapshot, recollected, forecasts, monitor.fit_requests(), time.monotonic() - began
    )


def _log_fit(fit: Fit, seconds: float) -> None:
    name = f"the {format_duration(fit.horizon)} fit through {format_time(fit.cutoff)}"
    for symbol, why in fit.left_out.items():
        log.warning("%s leaves out %s: %s", name, symbol, why)
    if fit.model:
        log.info("%s took %.1f s", name, seconds)
    else:
        log.warning("%s failed: %s", name, fit.failure)


def _log_changes(before: Report, after: Report) -> None:
    for (h, old), (_, new) in zip(before.risks(), after.risks(), strict=True):
        where = f"{new.portfolio}, {format_duration(h.horizon)}"
        if old.missing and not new.missing:
            log.info("%s: risk is published", where)
        elif new.missing and new.missing.cause != (old.missing and old.missing.cause):
            log.warning("%s: no risk is published: %s", where, new.missing.detail)
    was, now = (report.snapshot.alarms.latest_by_subject for report in (before, after))
    for key in now.keys() - was.keys():
        log.warning("%s (%s): %s", now[key].kind, now[key].severity, now[key].summary)
    for kind, subject in was.keys() - now.keys():
        log.info("%s has cleared for %s", kind, subject)
