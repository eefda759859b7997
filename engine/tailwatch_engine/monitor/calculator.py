"""From one horizon's market to its published figures."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.option import implied_coin, implied_factors
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.liquidation import MedianMoves, liquidation
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult
from tailwatch_engine.risk.reverse import ReverseStress, likeliest_moves
from tailwatch_engine.risk.sampling import Sample, draws_for, simulate
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import Stress, StressLoss

LADDER = tuple(percent / 100 for percent in range(-30, 31, 5) if percent)
REVERSE_SHARE_OF_GROSS = 0.1

_STRESS_DRAWS = 4_096
_OPTION_LADDER_DRAWS = 1_024  # since every rung reprices every option

_Ladder = dict[float, StressLoss]  # by the benchmark's move


class RiskCalculator:
    def __init__(self, config: MonitorConfig, horizon: int) -> None:
        self._config, self._horizon = config, horizon
        self._explored: dict[str, tuple[_Ladder, ReverseStress | None]] = {}
        self._explored_without: set[str] = set()
        self._medians: dict[tuple[str, ...], MedianMoves] = {}  # by the distribution's symbols

    def sample(self, distribution: ReturnDistribution) -> Sample:
        return simulate(
            distribution, draws_for(distribution, self._config.draws, self._config.seed)
        )

    def portfolios(self, market: Market, *, explained: bool = False) -> tuple[PortfolioRisk, ...]:
        """VaR and CVaR. A portfolio with a holding that cannot be valued gets no figure at all."""
        if self._horizon not in self._config.horizons:
            return ()
        sample, risks = cache(self.sample), []
        for portfolio in self._config.portfolios:
            valuation = self._config.withheld_portfolios.get(portfolio.name) or market.value(
                portfolio
            )
            if isinstance(valuation, Missing):
                risks.append(PortfolioRisk(portfolio.name, valuation))
                continue
            repriced = sample(market.distribution_for(valuation)).repriced(valuation)
            risk = self._measured(market, valuation, repriced)
            risks.append(self._explained(risk, market, valuation, repriced) if explained else risk)
        return tuple(risks)

    def _measured(self, market: Market, valuation: Valuation, repriced: Sample) -> PortfolioRisk:
        portfolio, proxied = valuation.portfolio, valuation.proxied
        deltas = dict(zip(valuation.factors, valuation.exposures.tolist(), strict=True))
        followed = (proxy.follows for proxy in valuation.proxies.values() if proxy.follows)
        unreliable = why_unreliable(market, valuation, self._config.max_proxied_share)
        return PortfolioRisk(
            portfolio.name,
            None,
            measure(repriced, valuation.rows, valuation.notionals, self._config.confidences),
            {
                f: deltas[f]
                for f in (*portfolio.symbols, *followed)
                if not (f in proxied or implied_coin(f))
            },
            in_doubt=bool(unreliable),
            positions=()
            if portfolio.is_linear
            else tuple(p for p in portfolio.positions if proxied.keys().isdisjoint(p.factors)),
            proxied=proxied,
            unreliable=unreliable,
            estimated=valuation.estimated,
        )

    def _explained(
        self, risk: PortfolioRisk, market: Market, valuation: Valuation, repriced: Sample
    ) -> PortfolioRisk:
        distribution, benchmark = market.distribution_for(valuation), self._config.benchmark
        column = None if market.why_not([benchmark]) else distribution.symbols.index(benchmark)
        return replace(
            risk,
            exposure=explain.exposure(distribution, valuation, column, market.pegs),
            diversification=explain.diversification(
                distribution, valuation, repriced, risk.measures
            ),
            liquidation=None
            if valuation.free_margin is None
            else liquidation(
                valuation, repriced, None if column is None else self.median_moves(distribution)
            ),
        )

    def median_moves(self, distribution: ReturnDistribution) -> MedianMoves:
        """They change slowly, and so are renewed with the ladder."""
        if distribution.symbols not in self._medians:
            rungs = [self._rung(distribution, move).moves() for move in LADDER]
            medians = floats([[each.median for each in rung.values()] for rung in rungs]).T
            middle = len(LADDER) // 2
            self._medians[distribution.symbols] = MedianMoves(
                np.insert(LADDER, middle, 0.0), np.insert(medians, middle, 0.0, axis=1)
            )
        return self._medians[distribution.symbols]

    def _rung(self, distribution: ReturnDistribution, move: float) -> Stress:
        scenario = Scenario("ladder", self._horizon, (Shock(self._config.benchmark, move),))
        draws = _OPTION_LADDER_DRAWS if distribution.implied else _STRESS_DRAWS
        return self.stress(distribution, scenario, draws)

    def stress(
        self, distribution: ReturnDistribution, scenario: Scenario, draws: int = _STRESS_DRAWS
    ) -> Stress:
        symbols = distribution.symbols
        # A replay goes on without a missing symbol, and an implied factor moves only options.
        is_replay = scenario.name in self._config.replays
        shocks = tuple(
            shock
            for shock in scenario.shocks
            if shock.symbol in symbols or not (is_replay or implied_coin(shock.symbol))
        )
        scenario = replace(scenario, shocks=shocks)
        count = min(self._config.draws, draws)
        return Stress(distribution, scenario, draws_for(distribution, count, self._config.seed))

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
        stress_of = cache(partial(self.stress, scenario=scenario))
        stress = stress_of(market.distribution)
        hidden = {*market.missing, *awaited}
        moves = {s: moves for s, moves in stress.moves().items() if s not in hidden}
        coins = {c: s for c, s in market.underlyings.items() if not market.why_not([s])}
        whole = stress_of(market.distribution_with(coins))
        if coins:
            shown = {factor for coin in coins for factor in implied_factors(coin)[:2]}
            moves |= {factor: each for factor, each in whole.moves().items() if factor in shown}
        losses, margin_left = {}, {}
        for valuation in valuations:
            portfolio = valuation.portfolio
            if not awaited.isdisjoint(portfolio.symbols):
                continue
            own = stress_of(market.distribution_for(valuation))
            losses[portfolio.name] = own.loss(valuation)
            if valuation.free_margin is not None:
                margin_left[portfolio.name] = own.margin_left(valuation)
        judged = whole if any(map(implied_coin, scenario.symbols)) else stress
        likelihood = None if unknown or awaited else judged.likelihood()
        return ScenarioResult(
            scenario.name, None, stress.copula, likelihood, moves, losses, margin_left
        )

    def live_portfolios(self, market: Market, *, afresh: bool) -> tuple[PortfolioRisk, ...]:
        """With every figure. Unless `afresh`, the slowest are reused from an earlier call."""
        if afresh:
            self._medians = {}
        return self._explore(market, self.portfolios(market, explained=True), afresh)

    def _explore(
        self, market: Market, risks: tuple[PortfolioRisk, ...], afresh: bool
    ) -> tuple[PortfolioRisk, ...]:
        """Add the ladder and reverse stress. Old ones serve while the same symbols are fresh."""
        if not any(risk.measures for risk in risks):
            return risks
        unseen = any(risk.measures and risk.portfolio not in self._explored for risk in risks)
        if afresh or unseen or self._explored_without != set(market.missing):
            valuations = market.valuations(self._config.known_portfolios)
            ladders = self._ladders(market, valuations)
            self._explored_without = set(market.missing)
            self._explored = {
                valuation.portfolio.name: (ladder, _reverse(market, valuation))
                for valuation, ladder in zip(valuations, ladders, strict=True)
            }
        return tuple(
            replace(risk, ladder=found[0], reverse=found[1])
            if risk.measures and (found := self._explored.get(risk.portfolio))
            else risk
            for risk in risks
        )

    def _ladders(self, market: Market, valuations: list[Valuation]) -> list[_Ladder]:
        """Rung by rung, so that one rung's draws are held at a time."""
        ladders: list[_Ladder] = [{} for _ in valuations]
        for move in () if market.why_not([self._config.benchmark]) else LADDER:
            rung = cache(partial(self._rung, move=move))
            for ladder, valuation in zip(ladders, valuations, strict=True):
                ladder[move] = rung(market.distribution_for(valuation)).loss(valuation)
        return ladders


def why_unreliable(market: Market, valuation: Valuation, most: float) -> str:
    """Why nothing should be hedged on this valuation, if proxies may hold `most` of it."""
    if (share := market.proxied_share(valuation)) > most:
        return f"proxies stand in for {share:.1%} of the book, and the most allowed is {most:.1%}"
    held = valuation.portfolio.symbols
    return next(
        (str(each) for each in market.breaks if each.provisional and each.symbol in held), ""
    )


def _reverse(market: Market, valuation: Valuation) -> ReverseStress | None:
    gross = valuation.gross(market.pegs) or valuation.gross()
    loss = valuation.portfolio.reverse_loss or REVERSE_SHARE_OF_GROSS * gross
    found = likeliest_moves(market.distribution_for(valuation), valuation, loss) if gross else None
    return found and ReverseStress(
        loss, {s: m for s, m in found.moves.items() if s not in market.missing}
    )
