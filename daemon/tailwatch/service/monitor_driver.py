"""All that happens on the monitor's thread."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from tailwatch.market.feed import FeedBatch
from tailwatch.market.option_feed import OptionBatch
from tailwatch.service.slow_work import SlowWork, Taken
from tailwatch_engine.model.fitting import Fit, FitRequest
from tailwatch_engine.monitor.checkpoint import Checkpoint
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.monitor.state_machine import Monitor
from tailwatch_engine.research.live.scoreboard import (
    Challenger,
    ChallengerJob,
    ChallengerResult,
    Score,
    Scoreboard,
)
from tailwatch_engine.risk.market import Markets
from tailwatch_engine.risk.results import Forecast

# Backcasts only fill a chart. They get these seconds at first, and then this share of a core.
_FIRST_BACKCASTS, _BACKCASTS_SHARE = 0.5, 0.05


@dataclass(frozen=True)
class Inputs:
    config: MonitorConfig
    challengers: tuple[Challenger, ...]
    batch: FeedBatch
    options: OptionBatch
    marks: Mapping[str, float]
    fits: list[Fit]
    answers: list[tuple[ChallengerJob, ChallengerResult]]
    taken: Taken


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    config: MonitorConfig
    markets: Markets
    backcasts: list[Forecast]  # from before a horizon's first forecast
    forecasts: list[Forecast]
    requests: list[FitRequest]
    challenge: ChallengerJob | None
    scores: tuple[Score, ...]
    checkpoint: Checkpoint | None  # if anything has happened that a restart should know
    alarms_changed: bool
    seconds: float


class MonitorDriver:
    def __init__(self, make_monitor: Callable[[], Monitor]) -> None:
        """The first step makes it, so that the feed can catch up while it is being restored."""
        self._make_monitor = make_monitor
        self._scoreboard = Scoreboard()
        # By horizon: the time of its first forecast, and those before it that are still to be made.
        self._backcasts: dict[int, tuple[int, Iterator[Forecast]]] = {}
        self._backcasts_made: list[Forecast] = []
        self._backcasts_due_at = math.inf
        self.slow = SlowWork()

    @cached_property
    def _monitor(self) -> Monitor:
        monitor = self._make_monitor()
        del self._make_monitor  # it holds every stored bar
        return monitor

    def step(self, inputs: Inputs) -> Step:
        """Take in all that has come, and work out the prompt figures."""
        config, batch, fits = inputs.config, inputs.batch, inputs.fits
        monitor, began = self._monitor, time.monotonic()
        alarms = _active(monitor)
        for fit in fits:
            monitor.accept_fit(fit)
        if config != monitor.config:
            monitor.reconfigure(config)
        monitor.quote_options(inputs.options.market)
        for symbol, bars, through in batch.bars:
            monitor.add_bars(symbol, bars, through, mend=True)
        for (symbol, bar), through in batch.overdue.items():
            monitor.go_on_without(symbol, bar, through)
        unfitted = [h for h in config.all_horizons if monitor.fit_status(h).cutoff is None]
        forecasts = [forecast for forecast in monitor.advance(batch.outages) if forecast.outlook]
        firsts = {f.horizon: f.time for f in reversed(forecasts) if f.horizon in unfitted}
        for horizon, first in firsts.items():
            self._backcasts[horizon] = first, monitor.iter_backcast(horizon)
        if firsts:
            self._make_backcasts(_FIRST_BACKCASTS)
            self._backcasts_due_at = 0.0
        moment = monitor.moment(batch.quotes, batch.outages, inputs.marks, watch=True)
        self.slow.follow(moment, inputs.taken)
        backcasts, self._backcasts_made = self._backcasts_made, []
        alarms_changed = alarms != _active(monitor)
        news = batch.bars or fits or forecasts or alarms_changed
        return Step(
            self.slow.snapshot,
            monitor.config,
            moment.markets,
            backcasts,
            forecasts,
            monitor.fit_requests(),
            *self._score_challengers(inputs, forecasts),
            monitor.checkpoint() if news else None,
            alarms_changed,
            time.monotonic() - began,
        )

    @property
    def idle_work_due_at(self) -> float:
        """Monotonic."""
        return min(self.slow.due_at, self._backcasts_due_at if self._backcasts else math.inf)

    def work_while_idle(self) -> bool:
        """True if there are new slow figures."""
        if self.slow.due_at <= time.monotonic():
            return self.slow.work()
        began = time.thread_time()
        self._make_backcasts(0.0)
        self._backcasts_due_at = time.monotonic() + (time.thread_time() - began) / _BACKCASTS_SHARE
        return False

    def _make_backcasts(self, seconds: float) -> None:
        until = time.thread_time() + seconds
        for horizon, (first, earlier) in list(self._backcasts.items()):
            for forecast in earlier if horizon in self._monitor.config.all_horizons else ():
                if forecast.time < first:
                    self._backcasts_made.append(forecast)
                if time.thread_time() > until:
                    return
            del self._backcasts[horizon]

    def _score_challengers(
        self, inputs: Inputs, forecasts: list[Forecast]
    ) -> tuple[ChallengerJob | None, tuple[Score, ...]]:
        scoreboard = self._scoreboard
        scoreboard.reconfigure(inputs.challengers)
        for job, answer in inputs.answers:
            scoreboard.accept(job, answer)
        for forecast in forecasts:
            scoreboard.observe(forecast, self._monitor.serving_fit(forecast.horizon))
        return scoreboard.next_job(), scoreboard.read()


def _active(monitor: Monitor) -> set[object]:
    return {(alarm.kind, alarm.subject, alarm.horizon) for alarm in monitor.alarms().active}
