"""A portfolio in a scenario that replays a past period."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.calculator import stress_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.measures import quantile_draws
from tailwatch_engine.risk.paths import ValuedPath, WorstPoint
from tailwatch_engine.risk.pricer import Pricer
from tailwatch_engine.risk.scenarios import Scenario
from tailwatch_engine.risk.stress import Stress, StressLoss, StressParts

_BAD_CASE = 0.95


@dataclass(frozen=True)
class ReplayedLoss:
    """Each `median` is at the period's end, and each `p95` at the worst point."""

    loss: StressLoss
    margin_left: StressLoss | None
    worst: WorstPoint
    parts: StressParts


class ReplayedScenario:
    """One of the config's `paths`, on one market. Only an unknown move needs the model."""

    def __init__(self, config: MonitorConfig, pricer: Pricer, scenario: Scenario) -> None:
        self._path, self._pricer = config.paths[scenario.name], pricer
        self.has_model = any(not pricer.market.why_not([symbol]) for symbol in self._path.moves)

        @cache
        def stress(distribution: ReturnDistribution, point: int) -> Stress:
            shocks = self._path.shocks(point)
            return stress_of(config, distribution, replace(scenario, shocks=shocks))

        self._stress: Callable[[ReturnDistribution, int], Stress] = stress
        self._last = len(self._path.times) - 1

    def at_end(self, distribution: ReturnDistribution) -> Stress:
        return self._stress(distribution, self._last)

    def exact(self, valuation: Valuation) -> ValuedPath | None:
        """None if one of its moves is not known."""
        own = valuation.unproxied()
        return ValuedPath.of(own, self._path) if self._path.moves.keys() >= {*own.factors} else None

    def modelled(self, valuation: Valuation) -> ValuedPath:
        """The bad cases of loss and of margin, given the known moves, at the likeliest points.

        Those are where the known part of the book does worst, where the market is lowest and
        highest, and the end.
        """
        path, distribution = self._path, self._pricer.distribution_for(valuation)
        market = path.table([s for s in path.moves if s in distribution.symbols]).mean(axis=0)
        known = ValuedPath.of(valuation.unproxied(), path).losses
        points = {int(known.argmax()), int(market.argmin()), int(market.argmax()), self._last}
        times, returns = [], []
        for point in sorted(points):
            sample = self._stress(distribution, point).sample.repriced(valuation)
            figures = [sample.losses(valuation.notionals)]
            if valuation.free_margin is not None:
                figures.append(-valuation.free_margins(sample.moves))
            for figure in figures:
                (draw,) = quantile_draws(figure, sample.weights, [_BAD_CASE])
                times.append(path.times[point])
                returns.append(sample.moves[:, draw])
        return ValuedPath(valuation, np.array(times), np.array(returns, float).T)

    def valued(self, valuation: Valuation) -> ValuedPath:
        return self.exact(valuation) or self.modelled(valuation)

    def loss(self, valuation: Valuation) -> ReplayedLoss | None:
        """None if a move is unknown, and the model can say nothing of it."""
        left: StressLoss | None = None
        if valued := self.exact(valuation):
            loss = StressLoss(*[float(valued.losses[-1])] * 3)
            if valued.margins_left is not None:
                left = StressLoss(*[float(valued.margins_left[-1])] * 3)
        elif self.has_model:
            valued = self.modelled(valuation)
            end = self.at_end(self._pricer.distribution_for(valuation))
            loss = end.loss(valuation)
            if valued.margins_left is not None:
                left = end.margin_left(valuation)
        else:
            return None
        worst = valued.worst
        if left and worst.margin_left is not None:
            left = replace(left, p95=worst.margin_left)
        return ReplayedLoss(
            replace(loss, p95=worst.loss),
            left,
            worst,
            StressParts(valued.parts(-1), valued.parts()),
        )
