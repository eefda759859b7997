"""One horizon's detectors: made for what is watched, and given the outcome of each forecast."""

from collections.abc import Callable, Collection, Set
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.alarms.detector_set import DetectorSet
from tailwatch_engine.alarms.incidents import Incidents
from tailwatch_engine.alarms.kinds import BETWEEN_CLOSES, COPULA, Alarm, Budget, Kind
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.risk.realised import realised_moves
from tailwatch_engine.risk.results import Forecast


@dataclass(frozen=True)
class AlarmConfig:
    """What one horizon's alarms watch."""

    budget: Budget
    kinds: Set[str]
    pairs: tuple[tuple[str, str], ...]
    portfolios: tuple[str, ...]
    confidences: tuple[float, ...]


class ForecastEvaluator:
    def __init__(self, config: AlarmConfig, incidents: Incidents) -> None:
        self.detectors: DetectorSet | None = None
        self.built_for: object = None  # the budget and the subjects of `detectors`
        self._incidents = incidents
        self.reconfigure(config)

    def reconfigure(self, config: AlarmConfig) -> None:
        """New subjects get detectors at the next close. The others keep their evidence."""
        self.config, surges = config, (Kind.RISK_SURGE, config.budget.horizon)
        self._incidents.forget(
            lambda r: (r.kind, r.horizon) == surges and r.subject not in config.portfolios
        )
        self._incidents.forget(lambda r: r.kind not in config.kinds)

    def evaluate(self, outcome: Outcome, time: int) -> list[Alarm]:
        if not self.detectors:
            return []
        alarms = self.detectors.update(outcome, self.config.kinds)
        self._incidents.update(time, alarms, self.detectors.read(self.config.kinds))
        return alarms

    def build_detectors(self, time: int, distribution: ReturnDistribution, past: Floats) -> None:
        """Only if the subjects have changed. `past` is as in `DetectorSet`."""
        config, horizon = self.config, self.config.budget.horizon
        subjects = config.pairs, list(config.portfolios), config.confidences
        wanted: tuple[object, ...] = (config.budget, distribution.symbols, subjects)
        if (structure := distribution.structure) and (structure.spreads or structure.still):
            wanted += (structure,)
        if self.built_for != wanted:
            detectors = DetectorSet(config.budget, distribution, past, *subjects)
            if self.detectors:
                detectors.inherit(self.detectors)
            self.detectors, self.built_for = detectors, wanted
            self._incidents.forget(lambda r: r.horizon == horizon and r.kind not in BETWEEN_CLOSES)
            self._incidents.update(time, (), detectors.read(config.kinds))

    def doubts(self, portfolio: Portfolio, fit_cutoff: int) -> bool:
        """Whether an active alarm says that this portfolio's figures may be wrong."""
        held = set(portfolio.symbols)
        tests: dict[Kind, Callable[[Alarm], bool]] = {
            Kind.MODEL_MISFIT: lambda a: (
                a.subject in held or (a.subject == COPULA and len(held) > 1)
            ),
            Kind.FAMILY_CHANGE: lambda a: set(a.subject.split("/")) <= held and fit_cutoff < a.time,
            Kind.VAR_BREACHES: lambda a: a.subject == portfolio.name,
        }
        return any(
            a.horizon == self.config.budget.horizon and a.kind in tests and tests[a.kind](a)
            for a in self._incidents.active
        )


def outcome_of(then: Forecast, now: Forecast, published: Collection[str] = ()) -> Outcome | None:
    """It holds the losses of the portfolios for which `then` was `published`."""
    distribution, moves = then.outlook, realised_moves(then, now)
    if not (distribution and moves):
        return None
    prices = distribution.of_prices
    scores = prices.scores(np.array([moves.get(s, np.nan) for s in prices.symbols]))
    losses = {r.portfolio: (r.loss, r.measures) for r in now.results if r.portfolio in published}
    return Outcome(then.time, now.time, prices, scores, losses, distribution.structure)
