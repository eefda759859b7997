"""All that happens on the monitor's thread."""

import time
from dataclasses import dataclass

from tailwatch.challengers import Answer, Entrant, Job, Score, Scoreboard
from tailwatch.market.feed import Delivery
from tailwatch_engine.checkpoint import Checkpoint
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.fitting import Fit, FitRequest
from tailwatch_engine.monitor import Monitor
from tailwatch_engine.snapshot import Forecast, Snapshot

_EXPLORE_EVERY = 3.0


@dataclass(frozen=True)
class Inputs:
    config: MonitorConfig
    entrants: tuple[Entrant, ...]
    delivery: Delivery
    fits: list[Fit]
    answers: list[tuple[Job, Answer]]


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    recollected: list[Forecast]  # from before a horizon's first forecast
    forecasts: list[Forecast]
    requests: list[FitRequest]
    challenge: Job | None
    scores: tuple[Score, ...]
    checkpoint: Checkpoint | None  # if anything has happened that a restart should know
    alarms_changed: bool
    seconds: float


class Stepper:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._explored, self._turn = 0.0, 0
        self._scoreboard = Scoreboard()

    def step(self, inputs: Inputs) -> Step:
        config, delivery, fits = inputs.config, inputs.delivery, inputs.fits
        monitor, began = self._monitor, time.monotonic()
        alarms = _active(monitor)
        for fit in fits:
            monitor.accept_fit(fit)
        if config != monitor.config:
            monitor.reconfigure(config)
        for symbol, bars, through in delivery.bars:
            monitor.add_bars(symbol, bars, through, mend=True)
        for (symbol, bar), through in delivery.overdue.items():
            monitor.go_on_without(symbol, bar, through)
        unfitted = [h for h in config.all_horizons if monitor.fit_status(h).cutoff is None]
        forecasts = [forecast for forecast in monitor.advance(delivery.outages) if forecast.outlook]
        firsts = {f.horizon: f.time for f in reversed(forecasts) if f.horizon in unfitted}
        recollected = [
            f for h, first in firsts.items() for f in monitor.recollect(h) if f.time < first
        ]
        explore = self._due_to_explore(config.all_horizons, began)
        snapshot = monitor.snapshot(delivery.quotes, delivery.outages, explore=explore, watch=True)
        alarms_changed = alarms != _active(monitor)
        news = delivery.bars or fits or forecasts or alarms_changed
        return Step(
            snapshot,
            recollected,
            forecasts,
            monitor.fit_requests(),
            *self._score_challengers(inputs, forecasts),
            monitor.checkpoint() if news else None,
            alarms_changed,
            time.monotonic() - began,
        )

    def _due_to_explore(self, horizons: tuple[int, ...], now: float) -> tuple[int, ...]:
        """They take turns, so that no refresh is much slower than the others."""
        if now - self._explored < _EXPLORE_EVERY / len(horizons):
            return ()
        self._explored, self._turn = now, self._turn + 1
        return (horizons[self._turn % len(horizons)],)

    def _score_challengers(
        self, inputs: Inputs, forecasts: list[Forecast]
    ) -> tuple[Job | None, tuple[Score, ...]]:
        board = self._scoreboard
        board.reconfigure(inputs.entrants)
        for job, answer in inputs.answers:
            board.accept(job, answer)
        for forecast in forecasts:
            board.observe(forecast, self._monitor.serving_fit(forecast.horizon))
        return board.next_job(), board.read()


def _active(monitor: Monitor) -> set[object]:
    return {(alarm.kind, alarm.subject, alarm.horizon) for alarm in monitor.alarms().active}
