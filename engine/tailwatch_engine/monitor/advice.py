"""Questions about trades not yet made. Any thread may ask them, as markets never change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.guard import attempt
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.monitor.calculator import RiskCalculator, sample_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.live_risk import portfolio_figures
from tailwatch_engine.monitor.moment import Moment, Slow
from tailwatch_engine.monitor.slow_passes import finish
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.crashes import WORST_CRASH
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.hedge import least_cvar
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.market import Market, Markets
from tailwatch_engine.risk.pricer import Pricer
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
    margin_left: Mapping[str, StressLoss]  # by scenario, and in the worst crash
    greeks: Mapping[str, CoinGreeks]  # by coin
    losses: Mapping[str, StressLoss]  # as `margin_left`


def suppose(config: MonitorConfig, markets: Markets, portfolio: Portfolio) -> Supposed:
    """Whatever fails is the reason why it has no figures."""
    found = attempt(lambda: _suppose(config, markets, portfolio))
    if not isinstance(found, Missing):
        return found
    risks = dict.fromkeys(config.horizons, PortfolioRisk(portfolio.name, found))
    return Supposed(risks, found if portfolio.margin else None, {}, {}, {})


def supposed_snapshot(
    config: MonitorConfig, markets: Markets, *, is_slow: bool = True, is_brief: bool = False
) -> Snapshot:
    """Of the config's portfolios. A brief one lacks the moves that liquidate, which take long."""
    config = replace(config, orders={}, split_losses=frozenset())  # only live figures show these
    calculators: list[RiskCalculator] = []
    for market in markets.values():
        beside = calculators[-1] if calculators else None
        calculators.append(RiskCalculator(config, market, live=True, beside=beside))
    moment = Moment(calculators, list(map(portfolio_figures, calculators)), AlarmState())
    if not is_slow:
        return moment.snapshot(Slow())
    stress = finish(moment.stress(None if is_brief else Slow()))
    return moment.snapshot(Slow(stress, crashes=finish(moment.crashes())))


def after_trades(markets: Markets, portfolio: Portfolio, trades: Sequence[Position]) -> Portfolio:
    """It has no margin if the terms of one of the trades are not known."""
    untraded = replace(portfolio.plus(trades), margin=None)
    if not portfolio.margin:
        return untraded
    valued = (Pricer(market).value(untraded) for market in markets.values())
    valuation = next((each for each in valued if isinstance(each, Valuation)), None)
    account = valuation.traded(portfolio.margin, trades) if valuation else None
    return replace(untraded, margin=account)


def _suppose(config: MonitorConfig, markets: Markets, portfolio: Portfolio) -> Supposed:
    name = portfolio.name
    found = supposed_snapshot(replace(config, portfolios=(portfolio,)), markets)
    results = [result for h in found.horizons for result in h.scenarios]
    losses = {each.scenario: each.losses[name] for each in results if name in each.losses}
    left = {each.scenario: each.margin_left[name] for each in results if name in each.margin_left}
    if crashes := found.crashes.get(name):
        losses.setdefault(WORST_CRASH, StressLoss(*[max(each.worst_loss for each in crashes)] * 3))
    if in_crashes := [each.margin_left for each in crashes or () if each.margin_left is not None]:
        left.setdefault(WORST_CRASH, StressLoss(*[min(in_crashes)] * 3))
    return Supposed(
        {h.horizon: risk for h in found.horizons for risk in h.portfolios},
        found.margins.get(name),
        left,
        found.greeks.get(name, {}),
        losses,
    )


def least_cvar_hedge(config: MonitorConfig, market: Market, symbol: str) -> LeastCvar:
    """For the config's first portfolio, at its highest confidence."""
    pricer, hedge = Pricer(market), Position(symbol)
    valuation = tradable_valuation(pricer, config.portfolios[0], [hedge])
    found = least_cvar(
        sample_of(config, pricer.distribution_for(valuation)).repriced(valuation),
        valuation.notionals,
        valuation.row_of(hedge),
        max(config.confidences),
    )
    return LeastCvar(symbol, *found)


def tradable_valuation(
    pricer: Pricer, portfolio: Portfolio, tradable: Sequence[Position]
) -> Valuation:
    """`tradable` are positions of no size, one in each instrument that a hedge may use."""
    untradable = pricer.market.why_not(f for position in tradable for f in position.factors)
    valuation = untradable or pricer.value(portfolio.plus(tradable))
    if isinstance(valuation, Missing):
        raise InputError(str(valuation))
    return valuation
