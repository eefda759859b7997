"""From one horizon's market to its prompt figures: VaR, CVaR and exposures."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.model.copulas.vine import REACH
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.option import implied_coin
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.events import scheduled_rise
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.pricer import Pricer
from tailwatch_engine.risk.results import PortfolioRisk
from tailwatch_engine.risk.sampling import Sample, draws_for, simulate
from tailwatch_engine.risk.scenarios import Scenario
from tailwatch_engine.risk.shocks import ShockedFactors
from tailwatch_engine.risk.stress import Stress

STRESS_DRAWS = 4_096


def sample_of(
    config: MonitorConfig, distribution: ReturnDistribution, *, live: bool = False
) -> Sample:
    return simulate(distribution, draws_for(distribution, config.draws, config.seed), live=live)


def stress_of(
    config: MonitorConfig,
    distribution: ReturnDistribution,
    scenario: Scenario,
    draws: int = STRESS_DRAWS,
) -> Stress:
    # A replay goes on without a missing symbol, and an implied factor moves only options.
    is_replay = scenario.name in config.replays
    shocks = tuple(
        shock
        for shock in scenario.shocks
        if shock.symbol in distribution.symbols or not (is_replay or implied_coin(shock.symbol))
    )
    if vine := distribution.vine:
        strained = replace(distribution, volatility=distribution.volatility * scenario.volatility)
        shocked = ShockedFactors(distribution, shocks).price_shocks(strained)
        is_in_reach = all(abs(shock.score) <= REACH for shock in shocked)
        vine = vine.given(frozenset(shock.column for shock in shocked))
        distribution = replace(distribution, vine=vine if is_in_reach else None)
    shared = draws_for(distribution, min(config.draws, draws), config.seed)
    return Stress(distribution, replace(scenario, shocks=shocks), shared)


class RiskCalculator:
    """The config's portfolios on one market, for one thread.

    Whatever fails for a portfolio is the reason why that one has no figures.
    """

    def __init__(
        self,
        config: MonitorConfig,
        market: Market,
        *,
        live: bool = False,
        beside: "RiskCalculator | None" = None,
    ) -> None:
        """`beside` is another horizon's of the same moment, whose valuations may serve."""
        self.config, self.market, self.pricer = config, market, Pricer(market)
        self._is_live = live
        self._with_orders: dict[str, Valuation | Missing] = {}
        shared = beside.valued if beside and market.prices_like(beside.market) else {}
        self.valuations = {
            p.name: config.withheld_portfolios.get(p.name)
            or attempt(partial(self._value, p, shared.get(p.name)))
            for p in config.portfolios
        }

    def _value(self, portfolio: Portfolio, shared: Valuation | None) -> Valuation | Missing:
        if shared and not self._rests_on_its_horizon(shared):
            return shared.over(self.market.horizon)
        valuation = self.pricer.value(portfolio)
        if isinstance(valuation, Valuation):
            # Worked out here, the deltas are shared with the other horizons.
            finite(float(valuation.exposures.sum()) + sum(x for _, x in valuation.position_deltas))
        return valuation

    def _rests_on_its_horizon(self, valuation: Valuation) -> bool:
        """A proxy does, and so may an option's estimate while its coin has no implied level."""
        surfaces, coins = self.market.options.surfaces, valuation.portfolio.option_underlyings
        has_levels = all(coin in surfaces and len(surfaces[coin].level) for coin in coins)
        return bool(valuation.proxies or (valuation.estimated and not has_levels))

    @property
    def valued(self) -> dict[str, Valuation]:
        return {name: each for name, each in self.valuations.items() if isinstance(each, Valuation)}

    @cached_property
    def priced(self) -> dict[str, Valuation]:
        """Those that are `valued` or, with no model at all, those that have their prices."""
        if self.market.distribution:
            return self.valued
        books = self.config.known_portfolios
        found = {p.name: attempt(partial(self.pricer.priced, p)) for p in books if p.positions}
        return {name: each for name, each in found.items() if isinstance(each, Valuation)}

    def with_orders(self, valuation: Valuation) -> Valuation | Missing:
        """The same positions, with a row for each instrument in which an order rests."""
        name, held = valuation.portfolio.name, {p.symbol for p in valuation.portfolio.positions}
        ordered = {each.position.symbol: each.position for each in self.config.orders[name]}
        if not (new := [position for symbol, position in ordered.items() if symbol not in held]):
            return valuation
        # A proxy moves against its holder, so it cannot stand in for what is not held.
        if unmodelled := self.market.why_not(position.factors[0] for position in new):
            return unmodelled
        if name not in self._with_orders:
            self._with_orders[name] = self.pricer.priced(self.config.by_name[name].plus(new))
        return self._with_orders[name]

    def sample(self, distribution: ReturnDistribution) -> Sample:
        return sample_of(self.config, distribution, live=self._is_live)

    def portfolios(self) -> tuple[PortfolioRisk, ...]:
        """A portfolio with a holding that cannot be valued gets no figure at all."""
        if self.market.horizon not in self.config.horizons:
            return ()
        sample, risks = cache(self.sample), []

        def measured(valuation: Valuation) -> PortfolioRisk:
            distribution = self.pricer.distribution_for(valuation)
            return self._measured(valuation, sample(distribution).repriced(valuation))

        for name, each in self.valuations.items():
            risk = each if isinstance(each, Missing) else attempt(partial(measured, each))
            risks.append(PortfolioRisk(name, risk) if isinstance(risk, Missing) else risk)
        return tuple(risks)

    def _measured(self, valuation: Valuation, repriced: Sample) -> PortfolioRisk:
        portfolio, proxied = valuation.portfolio, valuation.proxied
        deltas = dict(zip(valuation.factors, valuation.exposures.tolist(), strict=True))
        followed = (proxy.follows for proxy in valuation.proxies.values() if proxy.follows)
        measures = measure(
            repriced,
            valuation.rows,
            valuation.notionals,
            self.config.confidences,
            valuation.by_owner,
        )
        finite([each.cvar for each in measures])
        positions = () if portfolio.is_linear else portfolio.positions
        if proxied:
            positions = tuple(p for p in positions if proxied.keys().isdisjoint(p.factors))
        unreliable = self._why_unreliable(valuation)
        return PortfolioRisk(
            portfolio.name,
            None,
            measures,
            {f: deltas[f] for f in (*portfolio.price_factors, *followed) if f not in proxied},
            exposure=self._exposure(valuation) if self._is_live else None,
            in_doubt=bool(unreliable),
            positions=positions,
            proxied=proxied,
            unreliable=unreliable,
            estimated=valuation.estimated,
            copula=self.copula_of(valuation),
            why_no_vine=self._why_no_vine(valuation),
            scheduled=scheduled_rise(
                self.market, self.pricer.distribution_for(valuation), valuation.exposures
            ),
        )

    def copula_of(self, valuation: Valuation) -> str:
        is_widened = valuation.portfolio.option_underlyings or valuation.proxies
        has_vine = self.market.distribution and self.market.distribution.vine
        return "vine" if has_vine and not is_widened else "t"

    def _why_no_vine(self, valuation: Valuation) -> str:
        distribution = self.market.distribution
        if not distribution or self.config.model == "default" or len(distribution.symbols) < 2:
            return ""
        if not distribution.vine:
            return "the serving fit has no vine"
        if valuation.portfolio.option_underlyings:
            return "the vine has no place for options"
        return "the vine has no place for a proxy" if valuation.proxies else ""

    def _exposure(self, valuation: Valuation) -> explain.Exposure:
        distribution = self.pricer.distribution_for(valuation)
        column = distribution.symbols.index(self.config.benchmark) if self.has_benchmark else None
        return finite(explain.exposure(distribution, valuation, column, self.market.pegs))

    @property
    def has_benchmark(self) -> bool:
        return not self.market.why_not([self.config.benchmark])

    def _why_unreliable(self, valuation: Valuation) -> str:
        """Why nothing should be hedged on it. A stablecoin on its peg is cash, and no proxy."""
        risky = [each for s, each in valuation.proxied.items() if not valuation.proxies[s].is_cash]
        dollars = sum(abs(each.dollars) for each in (*risky, *valuation.estimated.values()))
        share = dollars and dollars / max(valuation.gross(self.market.pegs), dollars)
        if share > (most := self.config.max_proxied_share):
            return (
                f"proxies stand in for {share:.1%} of the book, and the most allowed is {most:.1%}"
            )
        held, breaks = valuation.portfolio.symbols, self.market.breaks
        return next((str(each) for each in breaks if each.provisional and each.symbol in held), "")

    def scenarios(self) -> Mapping[Scenario, Missing | None]:
        """Those of this horizon, each with the reason if it cannot be worked out."""
        own = (each for each in self.config.scenarios if each.horizon == self.market.horizon)
        return {scenario: self._why_not(scenario) for scenario in own}

    def _why_not(self, scenario: Scenario) -> Missing | None:
        market, symbols = self.market, scenario.symbols
        if withheld := self.config.withheld_scenarios.get(scenario.name):
            return withheld
        if scenario.name in self.config.paths and self.priced:
            return None
        if not market.distribution:
            unpriced = Missing(Cause.UNPRICED, "no symbol has a price")
            return market.why_not(symbols or market.missing) or unpriced
        is_replay = scenario.name in self.config.replays
        goes_on = is_replay and any(not market.why_not([symbol]) for symbol in symbols)
        return None if goes_on else market.why_not(symbols)
