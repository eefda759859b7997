"""The figures that belong to no horizon: margin and greeks."""

from collections.abc import Mapping, Sequence
from functools import partial

from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.snapshot import HorizonRisk
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.risk.greeks import CoinGreeks, greeks_by_coin
from tailwatch_engine.risk.liquidation import Margin, margin_at
from tailwatch_engine.risk.market import Market


def present_margins(
    calculators: Sequence[RiskCalculator], horizons: Sequence[HorizonRisk]
) -> dict[str, Margin | Missing]:
    """They need marks alone, and so stand while a model is missing.

    A symbol with no mark takes a fresh price, or else the one that its proxy has.
    """
    markets = [each.market for each in calculators]
    fresh = {s: price for h in horizons for s, price in {**h.prices, **h.option_values}.items()}
    fresh |= markets[0].marks
    found = {}
    for portfolio in (each for each in calculators[0].config.known_portfolios if each.margin):
        risks = (r for h in horizons for r in h.portfolios if r.portfolio == portfolio.name)
        prices = {s: each.price for risk in risks for s, each in risk.proxied.items()} | fresh
        found[portfolio.name] = attempt(partial(_margin, portfolio, prices, markets))
    return found


def _margin(
    portfolio: Portfolio, prices: Mapping[str, float], markets: Sequence[Market]
) -> Margin | Missing:
    # One horizon's history may reach an option's expiry that another's does not.
    for market in markets:
        if isinstance(account := market.account(portfolio), MarginAccount):
            break
    assert account
    if isinstance(account, Missing):
        return account
    if lacking := [symbol for symbol in account.symbols if symbol not in prices]:
        return markets[0].why_not(lacking) or Missing(Cause.LOADING, "a mark is awaited")
    for each in (each for market in markets for each in market.breaks):
        if each.provisional and each.symbol in account.symbols:
            return Missing(Cause.STALE, str(each))
    return finite(margin_at(account, prices))


def present_greeks(calculators: Sequence[RiskCalculator]) -> dict[str, dict[str, CoinGreeks]]:
    config = calculators[0].config
    valued = {name: v for each in reversed(calculators) for name, v in each.valued.items()}
    held = (name for name in valued if config.by_name[name].options)
    return {name: greeks_by_coin(valued[name], config.listings) for name in held}
