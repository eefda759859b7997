"""All that happens on the monitor's thread."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tailwatch.market.feed import FeedBatch
from tailwatch.market.option_feed import OptionBatch
from tailwatch_engine.model.fitting import Fit, FitRequest
from tailwatch_engine.monitor.checkpoint import Checkpoint
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.rota import Pace
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.monitor.state_machine import Monitor
from tailwatch_engine.research.live.scoreboard import (
    Challenger,
    ChallengerJob,
    ChallengerResult,
    Score,
    Scoreboard,
)
from tailwatch_engine.risk.results import Forecast

_MOST_FOR_BACKCASTS = 0.5  # seconds in one step


@dataclass(frozen=True)
class Inputs:
    config: MonitorConfig
    challengers: tuple[Challenger, ...]
    batch: FeedBatch
    options: OptionBatch
    marks: Mapping[str, float]
    fits: list[Fit]
    answers: list[tuple[ChallengerJob, ChallengerResult]]


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    backcasts: list[Forecast]  # from before a horizon's first forecast
    forecasts: list[Forecast]
    requests: list[FitRequest]
    challenge: ChallengerJob | None
    scores: tuple[Score, ...]
    checkpoint: Checkpoint | None  # if anything has happened that a restart should know
    alarms_changed: bool
    seconds: float


class MonitorDriver:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._scoreboard = Scoreboard()
        # By horizon: the time of its first forecast, and those before it that are still to be made.
        self._backcasts: dict[int, tuple[int, Iterator[Forecast]]] = {}

    def step(self, inputs: Inputs) -> Step:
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
        pace = Pace(began, time.thread_time)
        snapshot = monitor.snapshot(
            batch.quotes, batch.outages, watch=True, marks=inputs.marks, pace=pace
        )
        alarms_changed = alarms != _active(monitor)
        news = batch.bars or fits or forecasts or alarms_changed
        return Step(
            snapshot,
            self._more_backcasts(),
            forecasts,
            monitor.fit_requests(),
            *self._score_challengers(inputs, forecasts),
            monitor.checkpoint() if news else None,
            alarms_changed,
            time.monotonic() - began,
        )

    def _more_backcasts(self) -> list[Forecast]:
        """They only fill a chart, so a large desk's are spread over many steps."""
        until, made = time.thread_time() + _MOST_FOR_BACKCASTS, []
        for horizon, (first, earlier) in list(self._backcasts.items()):
            for forecast in earlier if horizon in self._monitor.config.all_horizons else ():
                if forecast.time < first:
                    made.append(forecast)
                if time.thread_time() > until:
                    return made
            del self._backcasts[horizon]
        return made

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
