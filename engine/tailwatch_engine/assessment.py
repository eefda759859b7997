"""From one horizon's outlook and prices to its published figures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.risk.reverse import ReverseStress, likeliest_moves
from tailwatch_engine.risk.sampling import simulate
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import Stress, StressLoss
from tailwatch_engine.snapshot import Cause, Missing, PortfolioRisk, ScenarioResult

LADDER = tuple(percent / 100 for percent in range(-30, 31, 5) if percent)
REVERSE_SHARE_OF_GROSS = 0.1

_STRESS_DRAWS = 4_096


@dataclass(frozen=True)
class Market:
    """One horizon at one moment. Every symbol of the monitor is in `outlook` or in `missing`."""

    outlook: Outlook | None
    prices: Floats
    missing: Mapping[str, Missing]

    def why_not(self, symbols: Iterable[str]) -> Missing | None:
        """The gravest reason that one of these symbols has no forecast."""
        modelled = self.outlook.symbols if self.outlook else ()
        reasons = [
            self.missing.get(symbol) or Missing(Cause.UNPRICED, f"{symbol} has no price")
            for symbol in symbols
            if symbol in self.missing or symbol not in modelled
        ]
        return min(reasons, key=lambda reason: list(Cause).index(reason.cause), default=None)

    def priced(self, portfolios: Iterable[Portfolio]) -> list[tuple[Portfolio, Floats]]:
        """Those whose every symbol has a forecast, with their exposures."""
        return [
            (portfolio, portfolio.exposures(self.outlook.symbols, self.prices))
            for portfolio in portfolios
            if self.outlook and not self.why_not(portfolio.symbols)
        ]


class Assessor:
    def __init__(self, config: MonitorConfig, horizon: int) -> None:
        self._config, self._horizon = config, horizon
        self._draws = lru_cache(2)(lambda count, symbols: Draws(count, symbols, config.seed))
        self._explored: dict[str, tuple[dict[float, StressLoss], ReverseStress | None]] = {}
        self._explored_without: set[str] = set()

    def portfolios(self, market: Market) -> tuple[PortfolioRisk, ...]:
        """VaR and CVaR. A portfolio that lacks any symbol gets no figure for the rest."""
        if self._horizon not in self._config.horizons:
            return ()
        sample, risks = None, []
        for portfolio in self._config.portfolios:
            missing, outlook = market.why_not(portfolio.symbols), market.outlook
            if missing or not outlook:
                loading = Missing(Cause.LOADING, "no symbol has a model yet")
                risks.append(PortfolioRisk(portfolio.name, missing or loading))
                continue
            sample = sample or simulate(
                outlook, self._draws(self._config.draws, len(outlook.symbols))
            )
            exposures = portfolio.exposures(outlook.symbols, market.prices)
            measures = measure(sample, outlook.symbols, exposures, self._config.confidences)
            held = {s: float(exposures[outlook.symbols.index(s)]) for s in portfolio.symbols}
            risks.append(PortfolioRisk(portfolio.name, None, measures, held))
        return tuple(risks)

    def stress(self, outlook: Outlook, scenario: Scenario) -> Stress:
        count = min(self._config.draws, _STRESS_DRAWS)
        return Stress(outlook, scenario, self._draws(count, len(outlook.symbols)))

    def scenario(self, market: Market, scenario: Scenario) -> ScenarioResult:
        missing = market.why_not(
            scenario.symbols if market.outlook else scenario.symbols or market.missing
        )
        if missing or not market.outlook:
            return ScenarioResult(
                scenario.name, missing or Missing(Cause.UNPRICED, "no symbol has a price")
            )
        stress = self.stress(market.outlook, scenario)
        moves = {s: moves for s, moves in stress.moves().items() if s not in market.missing}
        losses = {
            p.name: stress.loss(exposures)
            for p, exposures in market.priced(self._config.portfolios)
        }
        return ScenarioResult(
            scenario.name, None, stress.copula, stress.likelihood(), moves, losses
        )

    def explore(
        self, market: Market, risks: tuple[PortfolioRisk, ...], afresh: bool
    ) -> tuple[PortfolioRisk, ...]:
        """Add the ladder and reverse stress. Old ones serve while the same symbols are fresh."""
        outlook = market.outlook
        if not (outlook and risks):
            return risks
        if afresh or not self._explored or self._explored_without != set(market.missing):
            rungs = self._rungs(market, outlook)
            self._explored_without = set(market.missing)
            self._explored = {
                portfolio.name: (
                    {move: rung.loss(exposures) for move, rung in rungs.items()},
                    _reverse(market, outlook, portfolio, exposures),
                )
                for portfolio, exposures in market.priced(self._config.portfolios)
            }
        return tuple(
            replace(risk, ladder=found[0], reverse=found[1])
            if (found := self._explored.get(risk.portfolio))
            else risk
            for risk in risks
        )

    def _rungs(self, market: Market, outlook: Outlook) -> dict[float, Stress]:
        benchmark = self._config.benchmark
        if market.why_not([benchmark]):
            return {}
        return {
            move: self.stress(outlook, Scenario("ladder", self._horizon, (Shock(benchmark, move),)))
            for move in LADDER
        }


def _reverse(
    market: Market, outlook: Outlook, portfolio: Portfolio, exposures: Floats
) -> ReverseStress | None:
    loss = portfolio.reverse_loss or REVERSE_SHARE_OF_GROSS * float(np.abs(exposures).sum())
    found = likeliest_moves(outlook, exposures, loss)
    return found and ReverseStress(
        loss, {s: m for s, m in found.moves.items() if s not in market.missing}
    )
