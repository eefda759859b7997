"""From one horizon's outlook and prices to its published figures."""

from dataclasses import replace

import numpy as np

from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.draws import shared_draws
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.risk.reverse import ReverseStress, likeliest_moves
from tailwatch_engine.risk.sampling import Sample, simulate
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import Stress, StressLoss
from tailwatch_engine.snapshot import Cause, Market, Missing, PortfolioRisk, ScenarioResult

LADDER = tuple(percent / 100 for percent in range(-30, 31, 5) if percent)
REVERSE_SHARE_OF_GROSS = 0.1

_STRESS_DRAWS = 4_096

_Ladder = dict[float, StressLoss]  # by the benchmark's move


class Assessor:
    def __init__(self, config: MonitorConfig, horizon: int) -> None:
        self._config, self._horizon = config, horizon
        self._explored: dict[str, tuple[_Ladder, ReverseStress | None]] = {}
        self._explored_without: set[str] = set()

    def sample(self, outlook: Outlook) -> Sample:
        return simulate(
            outlook, shared_draws(self._config.draws, len(outlook.symbols), self._config.seed)
        )

    def portfolios(self, market: Market, *, explained: bool = False) -> tuple[PortfolioRisk, ...]:
        """VaR and CVaR. A portfolio that lacks any symbol gets no figure for the rest."""
        if self._horizon not in self._config.horizons:
            return ()
        sample, risks, outlook = None, [], market.outlook
        for portfolio in self._config.portfolios:
            missing = self._config.withheld_portfolios.get(portfolio.name) or market.why_not(
                portfolio.symbols
            )
            if missing or not outlook:
                loading = Missing(Cause.LOADING, "no symbol has a model yet")
                risks.append(PortfolioRisk(portfolio.name, missing or loading))
                continue
            sample = sample or self.sample(outlook)
            exposures = portfolio.exposures(outlook.symbols, market.prices)
            measures = measure(sample, outlook.symbols, exposures, self._config.confidences)
            dollars = dict(zip(outlook.symbols, exposures.tolist(), strict=True))
            held = {symbol: dollars[symbol] for symbol in portfolio.symbols}
            risk = PortfolioRisk(portfolio.name, None, measures, held)
            if explained:
                benchmark = self._config.benchmark
                column = None if market.why_not([benchmark]) else outlook.symbols.index(benchmark)
                margin = portfolio.free_margin_at(outlook.symbols, market.prices)
                risk = replace(
                    risk,
                    exposure=explain.exposure(outlook, exposures, column),
                    diversification={
                        m.confidence: explain.diversification(outlook, exposures, m)
                        for m in measures
                    },
                    liquidation=None
                    if margin is None
                    else explain.liquidation(sample, exposures, margin),
                )
            risks.append(risk)
        return tuple(risks)

    def stress(self, outlook: Outlook, scenario: Scenario) -> Stress:
        if scenario.name in self._config.replays:
            shocks = tuple(shock for shock in scenario.shocks if shock.symbol in outlook.symbols)
            scenario = replace(scenario, shocks=shocks)
        count = min(self._config.draws, _STRESS_DRAWS)
        return Stress(
            outlook, scenario, shared_draws(count, len(outlook.symbols), self._config.seed)
        )

    def scenarios(self, market: Market) -> tuple[ScenarioResult, ...]:
        own = [scenario for scenario in self._config.scenarios if scenario.horizon == self._horizon]
        priced = market.priced(self._config.known_portfolios) if own else []
        return tuple(self._scenario(market, scenario, priced) for scenario in own)

    def _scenario(
        self, market: Market, scenario: Scenario, priced: list[tuple[Portfolio, Floats]]
    ) -> ScenarioResult:
        unknown = market.why_not(
            scenario.symbols if market.outlook else scenario.symbols or market.missing
        )
        awaited = self._config.replays.get(scenario.name, frozenset())
        goes_on = scenario.name in self._config.replays and any(
            not market.why_not([symbol]) for symbol in scenario.symbols
        )
        missing = self._config.withheld_scenarios.get(scenario.name) or (
            None if goes_on else unknown
        )
        if missing or not market.outlook:
            return ScenarioResult(
                scenario.name, missing or Missing(Cause.UNPRICED, "no symbol has a price")
            )
        stress = self.stress(market.outlook, scenario)
        hidden = {*market.missing, *awaited}
        moves = {s: moves for s, moves in stress.moves().items() if s not in hidden}
        losses, margin_left = {}, {}
        for portfolio, exposures in priced:
            if not awaited.isdisjoint(portfolio.symbols):
                continue
            loss = losses[portfolio.name] = stress.loss(exposures)
            if (
                margin := portfolio.free_margin_at(market.outlook.symbols, market.prices)
            ) is not None:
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
        outlook = market.outlook
        if not (outlook and any(risk.measures for risk in risks)):
            return risks
        unseen = any(risk.measures and risk.portfolio not in self._explored for risk in risks)
        if afresh or unseen or self._explored_without != set(market.missing):
            priced = market.priced(self._config.known_portfolios)
            ladders = self._ladders(market, outlook, [exposures for _, exposures in priced])
            self._explored_without = set(market.missing)
            self._explored = {
                portfolio.name: (ladder, _reverse(market, outlook, portfolio, exposures))
                for (portfolio, exposures), ladder in zip(priced, ladders, strict=True)
            }
        return tuple(
            replace(risk, ladder=found[0], reverse=found[1])
            if risk.measures and (found := self._explored.get(risk.portfolio))
            else risk
            for risk in risks
        )

    def _ladders(self, market: Market, outlook: Outlook, books: list[Floats]) -> list[_Ladder]:
        """Rung by rung, so that one rung's draws are held at a time."""
        benchmark = self._config.benchmark
        ladders: list[_Ladder] = [{} for _ in books]
        for move in () if market.why_not([benchmark]) else LADDER:
            rung = self.stress(
                outlook, Scenario("ladder", self._horizon, (Shock(benchmark, move),))
            )
            for ladder, exposures in zip(ladders, books, strict=True):
                ladder[move] = rung.loss(exposures)
        return ladders


def _reverse(
    market: Market, outlook: Outlook, portfolio: Portfolio, exposures: Floats
) -> ReverseStress | None:
    loss = portfolio.reverse_loss or REVERSE_SHARE_OF_GROSS * float(np.abs(exposures).sum())
    found = likeliest_moves(outlook, exposures, loss)
    return found and ReverseStress(
        loss, {s: m for s, m in found.moves.items() if s not in market.missing}
    )
