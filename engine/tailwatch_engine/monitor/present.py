"""The figures that belong to no horizon: margin and greeks."""

from collections.abc import Mapping, Sequence

from tailwatch_engine.core.guard import finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.snapshot import HorizonRisk
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.greeks import CoinGreeks, greeks_by_coin
from tailwatch_engine.risk.liquidation import Margin, margin_at


def present_margins(
    config: MonitorConfig, horizons: Sequence[HorizonRisk], marks: Mapping[str, float]
) -> dict[str, Margin | Missing]:
    """They need marks alone, and so stand while a model is missing.

    A symbol with no mark takes a fresh price, or else the one that its proxy has.
    """
    fresh = {s: price for h in horizons for s, price in {**h.prices, **h.option_values}.items()}
    fresh |= marks
    found = {}
    for portfolio in config.known_portfolios:
        if portfolio.margin:
            risks = (r for h in horizons for r in h.portfolios if r.portfolio == portfolio.name)
            proxied = {s: each.price for risk in risks for s, each in risk.proxied.items()}
            # One horizon's history may reach an expiry that another's does not.
            accounts = [h.market.account(portfolio) for h in horizons]
            account = next((a for a in accounts if isinstance(a, MarginAccount)), accounts[0])
            assert account
            found[portfolio.name] = _margin(account, proxied | fresh, horizons)
    return finite(found)


def present_greeks(
    config: MonitorConfig, horizons: Sequence[HorizonRisk]
) -> dict[str, dict[str, CoinGreeks]]:
    found = {}
    for portfolio in (each for each in config.known_portfolios if each.options):
        valued = (h.market.value(portfolio) for h in horizons)
        if valuation := next((each for each in valued if isinstance(each, Valuation)), None):
            found[portfolio.name] = greeks_by_coin(valuation, config.listings)
    return finite(found)


def _margin(
    account: MarginAccount | Missing, prices: Mapping[str, float], horizons: Sequence[HorizonRisk]
) -> Margin | Missing:
    if isinstance(account, Missing):
        return account
    if lacking := [symbol for symbol in account.symbols if symbol not in prices]:
        return horizons[0].market.why_not(lacking) or Missing(Cause.LOADING, "a mark is awaited")
    for each in (each for h in horizons for each in h.market.breaks):
        if each.provisional and each.symbol in account.symbols:
            return Missing(Cause.STALE, str(each))
    return margin_at(account, prices)
