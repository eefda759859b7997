"""Portfolios valued on one market, and the distributions that they need."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from tailwatch_engine.core.missing import Cause, Missing, gravest
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.option import Option, QuotedOption, implied_factors
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.portfolio.proxy import PROXY, Proxied, Proxy
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.options import CoinForecast, Surface, with_implied
from tailwatch_engine.risk.proxies import DUST, PASSING, proxy_for, with_proxy


class Pricer:
    """It keeps what it has worked out, so each thread makes its own. They may share the market."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self._widened: dict[object, ReturnDistribution] = {}
        self._implied: dict[str, CoinForecast] = {}
        self._options: dict[tuple[str, Option], tuple[QuotedOption, Missing | None]] = {}

    def value(self, portfolio: Portfolio) -> Valuation | Missing:
        """A holding with no forecast gets a proxy if it has a price, and is not merely late."""
        market = self.market
        if not market.distribution:
            reasons = market.reasons(portfolio.symbols)
            loading = Missing(Cause.LOADING, "no symbol has a model yet")
            valued = {p.symbol for p in portfolio.positions if p.last_price}
            valued |= {p.currency for p in portfolio.positions if p.currency}
            # That a symbol is not listed is not the trouble, if it is going to have a proxy.
            causes = (
                w for s, w in reasons.items() if not (s in valued and w.cause == Cause.UNPRICED)
            )
            return gravest(causes) or loading
        return self.priced(portfolio)

    def priced(self, portfolio: Portfolio) -> Valuation | Missing:
        """The same, though there may be no model to draw its moves from."""
        market = self.market
        reasons = market.reasons(portfolio.symbols)
        proxies = _proxies(market, portfolio, reasons) if reasons else {}
        if unvalued := gravest(why for s, why in reasons.items() if s not in proxies):
            return unvalued
        coins = sorted({option.coin for option in portfolio.options.values()})
        if awaited := [coin for coin in coins if coin in market.options.awaited]:
            return Missing(Cause.LOADING, f"the quotes of {awaited[0]}'s options are awaited")
        added = [*(f for coin in coins for f in implied_factors(coin)), *[PROXY] * bool(proxies)]
        levels = {**market.prices, **dict.fromkeys(added, 1.0)}
        portfolio, estimated = self._quoted(portfolio)
        valuation = Valuation(portfolio, levels, market.time, market.horizon, proxies, market.marks)
        valuation.estimated = estimated
        late = {s: p for s, p in proxies.items() if p.why.cause in PASSING and not p.is_cash}
        dollars = sum(abs(valuation.proxied[symbol].dollars) for symbol in late)
        worst = gravest(proxy.why for proxy in late.values())
        return worst if worst and dollars >= DUST * valuation.gross(market.pegs) else valuation

    def distribution_for(self, valuation: Valuation) -> ReturnDistribution:
        """A portfolio gets only the further factors that it needs, so the others' figures stand."""
        coins = valuation.portfolio.option_underlyings
        return self.distribution_with(coins, proxy=bool(valuation.proxies))

    def distribution_with(
        self, underlyings: Mapping[str, str], *, proxy: bool = False
    ) -> ReturnDistribution:
        """With the implied factors of these coins, each priced by its underlying."""
        key, found = (*sorted(underlyings.items()), proxy), self.market.distribution
        assert found
        if key not in self._widened:
            if coins := [self.implied(*each) for each in sorted(underlyings.items())]:
                found = with_implied(found, coins)
            self._widened[key] = (
                with_proxy(found, self.market.benchmark, self.market.horizon) if proxy else found
            )
        return self._widened[key]

    def implied(self, coin: str, underlying: str) -> CoinForecast:
        assert self.market.distribution
        if coin not in self._implied:
            column = self.market.distribution.symbols.index(underlying)
            volatility = float(self.market.distribution.of_prices.volatility[column])
            surface = self.market.options.surfaces.get(coin, Surface())
            self._implied[coin] = CoinForecast.of(
                coin, column, volatility, surface, self.market.time, self.market.horizon
            )
        return self._implied[coin]

    def _quoted(self, portfolio: Portfolio) -> tuple[Portfolio, dict[str, Proxied]]:
        """With each option as it stands now, and those whose volatility is only an estimate."""
        if not (portfolio.options and self.market.distribution):
            return portfolio, {}
        positions, estimated = list(portfolio.positions), dict[str, Proxied]()
        for place, each in enumerate(positions):
            if not isinstance(each.instrument, Option):
                continue
            if (key := (each.symbol, each.instrument)) not in self._options:
                self._options[key] = self._quote(*key)
            quoted, why = self._options[key]
            positions[place] = replace(each, instrument=quoted)
            if why:
                others = estimated[each.symbol].dollars if each.symbol in estimated else 0.0
                estimated[each.symbol] = Proxied(
                    others + each.size * quoted.price, quoted.mark, why
                )
        account = self.market.account(portfolio)
        margin = account if isinstance(account, MarginAccount) else None
        return replace(portfolio, positions=tuple(positions), margin=margin), estimated

    def _quote(self, symbol: str, option: Option) -> tuple[QuotedOption, Missing | None]:
        market = self.market
        price, usual = market.prices[option.underlying], self._realised[option.underlying]
        if option.expiry > market.time:
            return market.options.quoted(symbol, option, market.time, price, usual)
        # Whatever it paid, it has no risk now.
        settled = option.strike + option.side * (market.payoff(option) or 0.0)
        return QuotedOption(option, market.time, price, settled, usual), None

    @cached_property
    def _realised(self) -> dict[str, float]:
        """Each symbol's yearly volatility, by this horizon's model."""
        found = self.market.distribution
        assert found
        yearly = found.of_prices.volatility * math.sqrt(YEAR / self.market.horizon)
        return dict(zip(found.symbols, yearly.tolist(), strict=True))


def _proxies(
    market: Market, portfolio: Portfolio, reasons: Mapping[str, Missing]
) -> dict[str, Proxy]:
    """No proxy can stand in for a factor of a non-linear instrument."""
    prices = {p.currency: 1.0 for p in portfolio.positions if p.currency}
    seen = {**market.other_prices, **market.prices}
    # What is no longer listed may have expired, so only its owner can say what it is worth.
    prices |= {
        s: seen[s] for s, why in reasons.items() if s in seen and why.cause != Cause.UNPRICED
    }
    prices |= {p.symbol: p.last_price for p in portfolio.positions if p.last_price}
    needed = {factor for each in portfolio.instruments.values() for factor in each.factors}
    modelled = [symbol for symbol in market.prices if symbol not in market.missing]
    return {
        symbol: proxy_for(symbol, prices[symbol], why, market.listings, modelled)
        for symbol, why in reasons.items()
        if symbol in prices and symbol not in needed
    }
