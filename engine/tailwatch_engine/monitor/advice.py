"""Questions about trades not yet made. They read a snapshot, so any thread may ask them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.guard import attempt
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.present import present_greeks, present_margins
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.hedge import least_cvar
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.results import PortfolioRisk
from tailwatch_engine.risk.stress import StressLoss


@dataclass(frozen=True)
class LeastCvar:
    symbol: str
    weight: float  # to add
    cvar: float


@dataclass(frozen=True)
class Supposed:
    """One portfolio's figures, as if it were held."""

    risks: Mapping[int, PortfolioRisk]  # by horizon
    margin: Margin | Missing | None
    margin_left: Mapping[str, StressLoss]  # by scenario
    greeks: Mapping[str, CoinGreeks]  # by coin


def what_if(
    config: MonitorConfig, snapshot: Snapshot, portfolio: Portfolio, trades: Sequence[Position]
) -> tuple[Supposed, Supposed]:
    """The portfolio's figures before the trades, and after them."""

    def supposed(book: Callable[[], Portfolio]) -> Supposed:
        found = attempt(lambda: _suppose(config, snapshot, book()))
        if not isinstance(found, Missing):
            return found
        risks = dict.fromkeys(config.horizons, PortfolioRisk(portfolio.name, found))
        return Supposed(risks, found if portfolio.margin else None, {}, {})

    return supposed(lambda: portfolio), supposed(lambda: after_trades(snapshot, portfolio, trades))


def after_trades(snapshot: Snapshot, portfolio: Portfolio, trades: Sequence[Position]) -> Portfolio:
    """It has no margin if the terms of one of the trades are not known."""
    untraded = replace(portfolio.plus(trades), margin=None)
    valued = (h.market.value(untraded) for h in snapshot.horizons)
    valuation = next((each for each in valued if isinstance(each, Valuation)), None)
    account = valuation.traded(portfolio.margin, trades) if valuation else None
    return replace(untraded, margin=account)


def _suppose(config: MonitorConfig, snapshot: Snapshot, portfolio: Portfolio) -> Supposed:
    alone, name = replace(config, portfolios=(portfolio,)), portfolio.name
    risks, left = {}, {}
    for h in snapshot.horizons:
        calculator = RiskCalculator(alone, h.horizon)
        for risk in calculator.portfolios(h.market, explained=True):
            risks[h.horizon] = risk
        for result in calculator.scenarios(h.market) if portfolio.margin else ():
            if name in result.margin_left:
                left[result.scenario] = result.margin_left[name]
    horizons = [
        replace(h, portfolios=(risks[h.horizon],) if h.horizon in risks else ())
        for h in snapshot.horizons
    ]
    margins = present_margins(alone, horizons, horizons[0].market.marks)
    return Supposed(risks, margins.get(name), left, present_greeks(alone, horizons).get(name, {}))


def least_cvar_hedge(config: MonitorConfig, snapshot: Snapshot, symbol: str) -> LeastCvar:
    """For the config's first portfolio and horizon, at its highest confidence."""
    horizon, hedge = config.horizons[0], Position(symbol)
    market = snapshot.market(horizon)
    valuation = tradable_valuation(market, config.portfolios[0], [hedge])
    sample = RiskCalculator(config, horizon).sample(market.distribution_for(valuation))
    found = least_cvar(
        sample.repriced(valuation),
        valuation.notionals,
        valuation.row_of(hedge),
        max(config.confidences),
    )
    return LeastCvar(symbol, *found)


def tradable_valuation(
    market: Market, portfolio: Portfolio, tradable: Sequence[Position]
) -> Valuation:
    """`tradable` are positions of no size, one in each instrument that a hedge may use."""
    untradable = market.why_not(factor for position in tradable for factor in position.factors)
    valuation = untradable or market.value(portfolio.plus(tradable))
    if isinstance(valuation, Missing):
        raise InputError(str(valuation))
    return valuation
