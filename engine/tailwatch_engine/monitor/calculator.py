"""From one horizon's market to its published figures."""

from dataclasses import replace

import numpy as np

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.draws import shared_draws
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult
from tailwatch_engine.risk.reverse import ReverseStress, likeliest_moves
from tailwatch_engine.risk.sampling import Sample, simulate
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import Stress, StressLoss

LADDER = tuple(percent / 100 for percent in range(-30, 31, 5) if percent)
REVERSE_SHARE_OF_GROSS = 0.1

_STRESS_DRAWS = 4_096

_Ladder = dict[float, StressLoss]  # by the benchmark's move


class RiskCalculator:
    def __init__(self, config: MonitorConfig, horizon: int) -> None:
        self._config, self._horizon = config, horizon
        self._explored: dict[str, tuple[_Ladder, ReverseStress | None]] = {}
        self._explored_without: set[str] = set()

    def sample(self, distribution: ReturnDistribution) -> Sample:
        draws = shared_draws(self._config.draws, len(distribution.symbols), self._config.seed)
        return simulate(distribution, draws)

    def portfolios(self, market: Market, *, explained: bool = False) -> tuple[PortfolioRisk, ...]:
        """VaR and CVaR. A portfolio that lacks any risk factor gets no figure for the rest."""
        if self._horizon not in self._config.horizons:
            return ()
        sample, risks = None, []
        for portfolio in self._config.portfolios:
            withheld = self._config.withheld_portfolios.get(portfolio.name)
            missing = withheld or market.why_not(portfolio.symbols)
            if missing or not market.distribution:
                loading = Missing(Cause.LOADING, "no symbol has a model yet")
                risks.append(PortfolioRisk(portfolio.name, missing or loading))
                continue
            sample = sample or self.sample(market.distribution)
            valuation = market.valuation(portfolio)
            repriced = sample.repriced(valuation)
            deltas = dict(zip(valuation.factors, valuation.exposures.tolist(), strict=True))
            risk = PortfolioRisk(
                portfolio.name,
                None,
                measure(repriced, valuation.rows, valuation.notionals, self._config.confidences),
                {factor: deltas[factor] for factor in portfolio.symbols},
                positions=portfolio.positions if portfolio.instruments else (),
            )
            risks.append(self._explained(risk, market, valuation, repriced) if explained else risk)
        return tuple(risks)

    def _explained(
        self, risk: PortfolioRisk, market: Market, valuation: Valuation, repriced: Sample
    ) -> PortfolioRisk:
        distribution, benchmark = market.distribution, self._config.benchmark
        assert distribution
        column = None if market.why_not([benchmark]) else distribution.symbols.index(benchmark)
        margin = valuation.free_margin
        return replace(
            risk,
            exposure=explain.exposure(distribution, valuation.exposures, column),
            diversification={
                m.confidence: explain.diversification(distribution, valuation, repriced, m)
                for m in risk.measures
            },
            liquidation=None
            if margin is None
            else explain.liquidation(repriced, valuation.notionals, margin),
        )

    def stress(self, distribution: ReturnDistribution, scenario: Scenario) -> Stress:
        symbols = distribution.symbols
        if scenario.name in self._config.replays:
            shocks = tuple(shock for shock in scenario.shocks if shock.symbol in symbols)
            scenario = replace(scenario, shocks=shocks)
        count = min(self._config.draws, _STRESS_DRAWS)
        return Stress(distribution, scenario, shared_draws(count, len(symbols), self._config.seed))

    def scenarios(self, market: Market) -> tuple[ScenarioResult, ...]:
        own = [scenario for scenario in self._config.scenarios if scenario.horizon == self._horizon]
        valuations = market.valuations(self._config.known_portfolios) if own else []
        return tuple(self._scenario(market, scenario, valuations) for scenario in own)

    def _scenario(
        self, market: Market, scenario: Scenario, valuations: list[Valuation]
    ) -> ScenarioResult:
        unknown = market.why_not(
            scenario.symbols if market.distribution else scenario.symbols or market.missing
        )
        awaited = self._config.replays.get(scenario.name, frozenset())
        goes_on = scenario.name in self._config.replays and any(
            not market.why_not([symbol]) for symbol in scenario.symbols
        )
        missing = self._config.withheld_scenarios.get(scenario.name) or (
            None if goes_on else unknown
        )
        if missing or not market.distribution:
            return ScenarioResult(
                scenario.name, missing or Missing(Cause.UNPRICED, "no symbol has a price")
            )
        stress = self.stress(market.distribution, scenario)
        hidden = {*market.missing, *awaited}
        moves = {s: moves for s, moves in stress.moves().items() if s not in hidden}
        losses, margin_left = {}, {}
        for valuation in valuations:
            portfolio = valuation.portfolio
            if not awaited.isdisjoint(portfolio.symbols):
                continue
            loss = losses[portfolio.name] = stress.loss(valuation)
            if (margin := valuation.free_margin) is not None:
                margin_left[portfolio.name] = StressLoss(
                    *(margin - each for each in vars(loss).values())
                )
        likelihood = None if unknown or awaited else stress.likelihood()
        return ScenarioResult(
            scenario.name, None, stress.copula, likelihood, moves, losses, margin_left
        )

    def explore(
        self, market: Market, risks: tuple[PortfolioRisk, ...], afresh: bool
    ) -> tuple[PortfolioRisk, ...]:
        """Add the ladder and reverse stress. Old ones serve while the same symbols are fresh."""
        distribution = market.distribution
        if not (distribution and any(risk.measures for risk in risks)):
            return risks
        unseen = any(risk.measures and risk.portfolio not in self._explored for risk in risks)
        if afresh or unseen or self._explored_without != set(market.missing):
            valuations = market.valuations(self._config.known_portfolios)
            ladders = self._ladders(market, distribution, valuations)
            self._explored_without = set(market.missing)
            self._explored = {
                valuation.portfolio.name: (ladder, _reverse(market, distribution, valuation))
                for valuation, ladder in zip(valuations, ladders, strict=True)
            }
        return tuple(
            replace(risk, ladder=found[0], reverse=found[1])
            if risk.measures and (found := self._explored.get(risk.portfolio))
            else risk
            for risk in risks
        )

    def _ladders(
        self, market: Market, distribution: ReturnDistribution, valuations: list[Valuation]
    ) -> list[_Ladder]:
        """Rung by rung, so that one rung's draws are held at a time."""
        benchmark = self._config.benchmark
        ladders: list[_Ladder] = [{} for _ in valuations]
        for move in () if market.why_not([benchmark]) else LADDER:
            scenario = Scenario("ladder", self._horizon, (Shock(benchmark, move),))
            rung = self.stress(distribution, scenario)
            for ladder, valuation in zip(ladders, valuations, strict=True):
                ladder[move] = rung.loss(valuation)
        return ladders


def _reverse(
    market: Market, distribution: ReturnDistribution, valuation: Valuation
) -> ReverseStress | None:
    gross = float(np.abs(valuation.notionals).sum())
    loss = valuation.portfolio.reverse_loss or REVERSE_SHARE_OF_GROSS * gross
    found = likeliest_moves(distribution, valuation, loss) if gross else None
    return found and ReverseStress(
        loss, {s: m for s, m in found.moves.items() if s not in market.missing}
    )
