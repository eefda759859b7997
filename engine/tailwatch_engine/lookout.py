"""One horizon's alarms: each forecast is kept until its horizon ends, and then judged."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.alarms.incidents import Incidents
from tailwatch_engine.alarms.kinds import ASK_FOR_A_REFIT, COPULA, POLICIES, Alarm, Budget, Kind
from tailwatch_engine.alarms.sentinel import Sentinel
from tailwatch_engine.alarms.surge import Surge, surge_of
from tailwatch_engine.bars import Bars
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.model import Model
from tailwatch_engine.numeric import Floats
from tailwatch_engine.published import Published
from tailwatch_engine.risk.divergence import DivergenceFilter
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.snapshot import Forecast, Market, Result
from tailwatch_engine.track import Track


@dataclass(frozen=True)
class LookoutState:
    sentinel: Sentinel | None = None
    watched: object = None
    last: Forecast | None = None
    divergence: DivergenceFilter = field(default_factory=lambda: DivergenceFilter(()))


class Lookout:
    def __init__(self, config: MonitorConfig, track: Track, incidents: Incidents) -> None:
        self.sentinel: Sentinel | None = None
        self.divergence = DivergenceFilter(())
        self.published = Published()  # `restore` leaves it alone: what was shown stays shown
        self._track, self._incidents = track, incidents
        self._last: Forecast | None = None
        self._watched: object = None  # what the sentinel was built for
        self.reconfigure(config)

    def reconfigure(self, config: MonitorConfig) -> None:
        """New subjects get detectors at the next close. The others keep their evidence."""
        horizon = self._track.schedule.horizon
        self._config = config
        self._budget = Budget(config.false_alarms_per_year / len(config.all_horizons), horizon)
        portfolios = config.portfolios if horizon in config.horizons else ()
        self._portfolios = portfolios
        names = {portfolio.name for portfolio in portfolios}
        self._incidents.forget(
            lambda r: (r.kind, r.horizon) == (Kind.RISK_SURGE, horizon) and r.subject not in names
        )
        self._incidents.forget(lambda r: r.kind not in config.alarm_kinds)

    def save(self) -> LookoutState:
        return LookoutState(
            self.sentinel and self.sentinel.copy(),
            self._watched,
            self._last,
            self.divergence.copy(),
        )

    def restore(self, state: LookoutState) -> None:
        self.sentinel = state.sentinel and state.sentinel.copy()
        self._watched, self._last = state.watched, state.last
        self.divergence = state.divergence.copy()

    @property
    def results(self) -> tuple[Result, ...]:
        """Of the last horizon to end."""
        return self._last.results if self._last else ()

    def reprice(self, symbol: str, bars: Bars) -> None:
        """The next move is measured from the last forecast's close, as these bars state it."""
        if (last := self._last) and symbol in last.prices:
            for close in bars.between(last.time - bars.seconds, last.time).close.tolist():
                self._last = replace(last, prices={**last.prices, symbol: close})

    def judge(self, forecast: Forecast, on_show: Collection[str]) -> Forecast:
        """Test the forecast made one horizon before this one, and add its results to this one.

        `on_show` are the portfolios for which this one is published now.
        """
        if last := self._last:
            forecast = replace(forecast, results=results(last, forecast))
        self._last = forecast = self.published.settle(forecast, on_show)
        outcome = outcome_of(last, forecast, self.published.names(last.time)) if last else None
        if self.divergence.pairs != (pairs := self._config.spec.pairs):
            earlier, self.divergence = self.divergence, DivergenceFilter(pairs)
            self.divergence.inherit(earlier)
        if pairs and (outlook := outcome.outlook if outcome else forecast.outlook):
            unknown = np.full(len(outlook.symbols), np.nan)
            self.divergence.update(outlook, outcome.scores if outcome else unknown)
        if outcome and self.sentinel:
            kinds = self._config.alarm_kinds
            alarms = self.sentinel.update(outcome, kinds)
            self._incidents.update(forecast.time, alarms, self.sentinel.read(kinds))
            if any(alarm.kind in ASK_FOR_A_REFIT for alarm in alarms):
                self._track.refit_soon()
        if forecast.outlook and self._track.serving and self._track.serving.outcomes is not None:
            self._post_sentinel(forecast.time, forecast.outlook, self._track.serving.outcomes)
        return forecast

    def _post_sentinel(self, time: int, outlook: Outlook, past: Floats) -> None:
        config, horizon = self._config, self._budget.horizon
        subjects = config.watched_pairs, [p.name for p in self._portfolios], config.confidences
        if self._watched != (watched := (self._budget, outlook.symbols, subjects)):
            sentinel = Sentinel(self._budget, outlook, past, *subjects)
            if self.sentinel:
                sentinel.inherit(self.sentinel)
            self.sentinel, self._watched = sentinel, watched
            self._incidents.forget(lambda r: r.horizon == horizon and r.kind != Kind.RISK_SURGE)
            self._incidents.update(time, (), self.sentinel.read(config.alarm_kinds))

    def look_for_surges(self, time: int, model: Model, market: Market) -> None:
        assert market.outlook
        if Kind.RISK_SURGE not in self._config.alarm_kinds:
            return
        steps = self._budget.steps_between(Kind.RISK_SURGE, len(self._portfolios))
        # Volatility persists, so the horizons within one hold count as one look.
        looks = max(
            steps * self._budget.horizon / POLICIES[Kind.RISK_SURGE].hold(self._budget.horizon), 10
        )
        usual = model.usual()
        surges = [
            Surge(
                portfolio.name,
                self._budget.horizon,
                *surge_of(exposures, market.outlook, usual, looks),
            )
            for portfolio, exposures in market.priced(self._portfolios)
            if portfolio.name not in self._config.withheld_portfolios
        ]
        if not surges:
            return  # time that passes while nothing is known clears no alarm
        alarms = filter(None, (surge.alarm(time) for surge in surges))
        self._incidents.update(time, alarms, [surge.reading for surge in surges])

    def doubts(self, portfolio: Portfolio, active: Iterable[Alarm]) -> bool:
        """Whether an active alarm says that this portfolio's figures may be wrong."""
        held, cutoff = set(portfolio.symbols), self._track.fit_status.cutoff or 0
        tests: dict[Kind, Callable[[Alarm], bool]] = {
            Kind.MODEL_MISFIT: lambda a: (
                a.subject in held or (a.subject == COPULA and len(held) > 1)
            ),
            Kind.FAMILY_CHANGE: lambda a: set(a.subject.split("/")) <= held and cutoff < a.time,
            Kind.VAR_BREACHES: lambda a: a.subject == portfolio.name,
        }
        return any(
            a.horizon == self._budget.horizon and a.kind in tests and tests[a.kind](a)
            for a in active
        )


def results(then: Forecast, now: Forecast) -> tuple[Result, ...]:
    """What each portfolio lost between two forecasts, on the positions held at the first."""
    moves = _moves(then, now)
    return tuple(
        Result(
            risk.portfolio, -sum(usd * moves[s] for s, usd in risk.exposures.items()), risk.measures
        )
        for risk in then.portfolios
        if risk.measures and risk.exposures.keys() <= moves.keys()
    )


def _moves(then: Forecast, now: Forecast) -> dict[str, float]:
    if now.time - then.time != now.horizon:
        return {}
    moves = {s: now.prices[s] / price - 1 for s, price in then.prices.items() if s in now.prices}
    # When nothing at all has moved, it is the feed that has stood still.
    return moves if any(moves.values()) else {}


def outcome_of(then: Forecast, now: Forecast, published: Collection[str] = ()) -> Outcome | None:
    """It holds the losses of the portfolios for which `then` was `published`."""
    moves = _moves(then, now)
    if not (then.outlook and moves):
        return None
    scores = then.outlook.scores(np.array([moves.get(s, np.nan) for s in then.outlook.symbols]))
    losses = {r.portfolio: (r.loss, r.measures) for r in now.results if r.portfolio in published}
    return Outcome(then.time, now.time, then.outlook, scores, losses)
