"""What a monitor says now. An unknown value is absent, with its reason."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.data.breaks import Break
from tailwatch_engine.model.copulas.pair_dependence import Dependence
from tailwatch_engine.model.rolling.rolling_model import FitStatus
from tailwatch_engine.portfolio.option import QuotedOption
from tailwatch_engine.risk.divergence import Divergence
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.results import PortfolioRisk, RealisedLoss, ScenarioResult

_Figure = TypeVar("_Figure")


@dataclass(frozen=True)
class Implied:
    """A coin's implied level and skew, and the share of their forecast that rests on history."""

    level: float | None
    skew: float | None
    history_share: float


@dataclass(frozen=True)
class HorizonRisk:
    horizon: int
    bar: int
    fit: FitStatus
    portfolios: tuple[PortfolioRisk, ...]
    scenarios: tuple[ScenarioResult, ...]
    market: Market  # from which questions about other positions can be answered
    prices: Mapping[str, float] = field(default_factory=dict)
    volatility: Mapping[str, float] = field(default_factory=dict)  # of the log-return
    pairs: Mapping[tuple[str, str], Dependence] = field(default_factory=dict)
    fit_p_values: Mapping[str, float] = field(default_factory=dict)  # by symbol, and "copula"
    results: tuple[RealisedLoss, ...] = ()  # of the last horizon to end
    divergence: Mapping[tuple[str, str], Divergence] = field(default_factory=dict)
    implied: Mapping[str, Implied] = field(default_factory=dict)  # by coin

    @cached_property
    def option_values(self) -> dict[str, float]:
        """Of one unit of each option held, less those that expired at an unknown price."""
        held = (position for risk in self.portfolios for position in risk.positions)
        return {
            p.symbol: each.mark
            for p in held
            if isinstance(each := p.instrument, QuotedOption)
            and (each.years > 0 or self.market.payoff(each.option) is not None)
        }

    @property
    def anchors(self) -> dict[str, str]:
        """For each symbol that is modelled as a spread, the one that it follows."""
        found = self.market.distribution
        return (
            {found.symbols[c]: found.symbols[found.anchor(c)] for c in found.spreads}
            if found
            else {}
        )


@dataclass(frozen=True)
class Snapshot:
    time: float  # the exchange's, at the latest bar or price
    horizons: tuple[HorizonRisk, ...]
    alarms: AlarmState
    benchmark: str  # the symbol that the ladders move
    # Of each portfolio that has a `margin`.
    margins: Mapping[str, Margin | Missing] = field(default_factory=dict)
    # By portfolio and coin, where options are held.
    greeks: Mapping[str, Mapping[str, CoinGreeks]] = field(default_factory=dict)

    def market(self, horizon: int) -> Market:
        return next(h.market for h in self.horizons if h.horizon == horizon)

    def without(self, withheld: Mapping[str, Missing]) -> Self:
        """With these reasons in place of those portfolios' figures."""

        def others(figures: Mapping[str, _Figure]) -> dict[str, _Figure]:
            return {name: each for name, each in figures.items() if name not in withheld}

        horizons = tuple(
            replace(
                h,
                portfolios=risks_without(h.portfolios, withheld),
                scenarios=tuple(
                    replace(s, losses=others(s.losses), margin_left=others(s.margin_left))
                    for s in h.scenarios
                ),
            )
            for h in self.horizons
        )
        margins = {name: withheld.get(name, each) for name, each in self.margins.items()}
        return replace(self, horizons=horizons, margins=margins, greeks=others(self.greeks))

    @cached_property
    def breaks(self) -> list[Break]:
        """In any symbol's history, each once, oldest first."""
        found: list[Break] = []
        for each in (each for h in self.horizons for each in h.market.breaks):
            if not any(map(each.is_same_as, found)):
                found.append(each)
        return sorted(found, key=lambda each: each.start)


def risks_without(
    risks: Iterable[PortfolioRisk], withheld: Mapping[str, Missing]
) -> tuple[PortfolioRisk, ...]:
    return tuple(
        PortfolioRisk(risk.portfolio, why) if (why := withheld.get(risk.portfolio)) else risk
        for risk in risks
    )
