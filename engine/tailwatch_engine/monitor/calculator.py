"""From one horizon's market to its published figures."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.rota import Key, Rotas
from tailwatch_engine.portfolio.option import implied_coin, implied_factors
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.liquidation import Liquidation, MedianMoves, liquidation
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult
from tailwatch_engine.risk.reverse import ReverseStress, likeliest_moves
from tailwatch_engine.risk.sampling import Sample, draws_for, simulate
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import MoveRange, Stress, StressLoss

LADDER = tuple(percent / 100 for percent in range(-30, 31, 5) if percent)
REVERSE_SHARE_OF_GROSS = 0.1

_STRESS_DRAWS = 4_096
_OPTION_LADDER_DRAWS = 1_024  # since every rung reprices every option

_StressOf = Callable[[ReturnDistribution], Stress]


class RiskCalculator:
    def __init__(self, config: MonitorConfig, horizon: int, kept: Rotas | None = None) -> None:
        """With no `kept`, whose owner says when to forget, it serves for one market only.

        That does not apply to VaR and CVaR alone, which are never kept.
        """
        self._config, self._horizon, self._kept = config, horizon, kept or Rotas()
        self._is_live = kept is not None

    def sample(self, distribution: ReturnDistribution) -> Sample:
        draws = draws_for(distribution, self._config.draws, self._config.seed)
        return simulate(distribution, draws, live=self._is_live)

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
        deltas = dict(zip(valuation.factors, finite(valuation.exposures.tolist()), strict=True))
        followed = (proxy.follows for proxy in valuation.proxies.values() if proxy.follows)
        unreliable = why_unreliable(market, valuation, self._config.max_proxied_share)
        return PortfolioRisk(
            portfolio.name,
            None,
            finite(
                measure(repriced, valuation.rows, valuation.notionals, self._config.confidences)
            ),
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

        def details() -> tuple[dict[float, float], Liquidation | None]:
            saved = explain.diversification(distribution, valuation, repriced, risk.measures)
            if valuation.free_margin is None:
                return saved, None
            medians = None if column is None else self.median_moves(distribution)
            return saved, liquidation(valuation, repriced, medians)

        key = Key(self._horizon, risk.portfolio, "details")
        saved, found = self._kept.details.get(key, details, _basis(distribution, valuation))
        return replace(
            risk,
            exposure=finite(explain.exposure(distribution, valuation, column, market.pegs)),
            diversification=saved,
            liquidation=found and replace(found, free_margin=valuation.free_margin or 0.0),
        )

    def median_moves(self, distribution: ReturnDistribution) -> MedianMoves:
        """They change slowly, and so are renewed with the ladder."""

        def at(move: float) -> list[float]:
            key = Key(self._horizon, None, (move, distribution.symbols))
            return self._kept.explorations.get(
                key, lambda: self._rung(distribution, move).medians()
            )

        medians, middle = floats(list(map(at, LADDER))).T, len(LADDER) // 2
        return MedianMoves(np.insert(LADDER, middle, 0.0), np.insert(medians, middle, 0.0, axis=1))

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
        stress_of, details = cache(partial(self.stress, scenario=scenario)), self._kept.details
        key, basis = Key(self._horizon, None, scenario.name), market.distribution.volatility.sum()
        work = partial(_in_the_market, market, scenario, stress_of)
        found = attempt(lambda: details.get(key, work, [float(basis)]))
        if isinstance(found, Missing):
            return ScenarioResult(scenario.name, found)
        copula, likelihood, moves = found
        losses, margin_left = {}, dict[str, StressLoss]()
        for valuation in (v for v in valuations if awaited.isdisjoint(v.portfolio.symbols)):
            name, distribution = valuation.portfolio.name, market.distribution_for(valuation)
            losses[name], left = details.get(
                Key(self._horizon, name, ("scenario", scenario.name)),
                partial(_in_a_book, stress_of, distribution, valuation),
                _basis(distribution, valuation),
            )
            margin_left |= {name: left} if left else {}
        return ScenarioResult(
            scenario.name,
            None,
            copula,
            None if unknown or awaited else likelihood,
            {s: each for s, each in moves.items() if s not in market.missing and s not in awaited},
            losses,
            margin_left,
        )

    def live_portfolios(self, market: Market) -> tuple[PortfolioRisk, ...]:
        """With the ladder and reverse stress too, which a large desk gets a little after VaR."""
        risks, kept = self.portfolios(market, explained=True), self._kept.explorations
        valuations = market.valuations(self._config.known_portfolios) if risks else []
        ladders: dict[str, dict[float, StressLoss]] = {v.portfolio.name: {} for v in valuations}
        rung = lru_cache(4)(self._rung)  # so that few rungs' draws are held at a time

        def loss(valuation: Valuation, move: float) -> StressLoss:
            return rung(market.distribution_for(valuation), move).loss(valuation)

        rungs = () if market.why_not([self._config.benchmark]) else LADDER
        for move in rungs:
            for (name, ladder), valuation in zip(ladders.items(), valuations, strict=True):
                key = Key(self._horizon, name, move)
                if found := kept.get_if_time(key, partial(loss, valuation, move)):
                    ladder[move] = found
        whole = {name: ladder for name, ladder in ladders.items() if len(ladder) == len(rungs)}
        reverse = {
            name: kept.get_if_time(
                Key(self._horizon, name, "reverse"), partial(_reverse, market, each)
            )
            for name, each in zip(ladders, valuations, strict=True)
        }
        return tuple(
            replace(risk, ladder=whole.get(risk.portfolio, {}), reverse=reverse[risk.portfolio])
            if risk.measures
            else risk
            for risk in risks
        )


def _basis(distribution: ReturnDistribution, valuation: Valuation) -> tuple[float, float]:
    """What a portfolio's kept figures rest on: its dollars of volatility, and its free margin."""
    risk = float(np.abs(valuation.exposures) @ distribution.volatility)
    return risk, valuation.free_margin or 0.0


def _in_the_market(
    market: Market, scenario: Scenario, stress_of: _StressOf
) -> tuple[str, float | None, dict[str, MoveRange]]:
    """The copula that serves a scenario, its likelihood, and the moves in it."""
    assert market.distribution
    stress = stress_of(market.distribution)
    coins = {c: s for c, s in market.underlyings.items() if not market.why_not([s])}
    whole, moves = stress_of(market.distribution_with(coins)), stress.moves()
    if coins:
        moves |= whole.moves({factor for coin in coins for factor in implied_factors(coin)[:2]})
    judged = whole if any(map(implied_coin, scenario.symbols)) else stress
    return stress.copula, judged.likelihood(), moves


def _in_a_book(
    stress_of: _StressOf, distribution: ReturnDistribution, valuation: Valuation
) -> tuple[StressLoss, StressLoss | None]:
    """Its loss in a scenario, and its margin left."""
    stress, has_margin = stress_of(distribution), valuation.free_margin is not None
    return stress.loss(valuation), stress.margin_left(valuation) if has_margin else None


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
