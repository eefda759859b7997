"""All that is known of the market over one horizon, at one moment."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import MINUTE, YEAR
from tailwatch_engine.data.breaks import Break
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.portfolio.option import Option, QuotedOption, implied_coin, implied_factors
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.portfolio.proxy import PROXY, Proxied, Proxy
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.options import CoinForecast, OptionMarket, Surface, with_implied
from tailwatch_engine.risk.proxies import DUST, PASSING, proxy_for, with_proxy

_GRAVITY = {cause: rank for rank, cause in enumerate(Cause)}
_SETTLING = 2 * MINUTE  # after an expiry, while its closing bar may be on the way


@dataclass(frozen=True, eq=False)
class Market:
    """Every symbol of the monitor is in `distribution` or in `missing`."""

    time: float
    horizon: int
    missing: Mapping[str, Missing]
    distribution: ReturnDistribution | None = None
    prices: Mapping[str, float] = field(default_factory=dict)  # of its symbols, in their order
    # For proxies: the latest prices of symbols outside the distribution, and what else is known.
    other_prices: Mapping[str, float] = field(default_factory=dict)
    listings: Mapping[str, Listing] = field(default_factory=dict)
    benchmark: str = ""
    breaks: Sequence[Break] = ()  # in the history behind it, and in the forming bar
    marks: Mapping[str, float] = field(default_factory=dict)  # for margin; a coin's is its index
    options: OptionMarket = field(default_factory=OptionMarket)
    underlyings: Mapping[str, str] = field(default_factory=dict)  # of each coin that has options
    settlements: Mapping[tuple[str, int], float] = field(default_factory=dict)  # by symbol and time
    season: Season | None = None  # of the coins' volatility over this horizon

    # What has been worked out already. A portfolio is kept so that its `id` is not used again.
    _valued: dict[int, tuple[Portfolio, Valuation | Missing]] = field(
        default_factory=dict, init=False
    )
    _widened: dict[object, ReturnDistribution] = field(default_factory=dict, init=False)
    _implied: dict[str, CoinForecast] = field(default_factory=dict, init=False)

    def why_not(self, symbols: Iterable[str]) -> Missing | None:
        """The gravest reason that one of these symbols has no forecast."""
        priced = (self.underlyings.get(implied_coin(s) or "", s) for s in symbols)
        return _gravest(self._reasons(priced).values())

    def value(self, portfolio: Portfolio) -> Valuation | Missing:
        """A holding with no forecast gets a proxy if it has a price, and is not merely late."""
        if id(portfolio) not in self._valued:
            self._valued[id(portfolio)] = portfolio, self._value(portfolio)
        return self._valued[id(portfolio)][1]

    def take_valuations(self, other: "Market") -> None:
        """From another horizon's market of the same moment, if it prices everything alike."""
        ours, theirs = ((list(m.prices.items()), m.missing, m.settlements) for m in (self, other))
        for key, (portfolio, each) in other._valued.items() if ours == theirs else ():
            if isinstance(each, Valuation) and not (each.proxies or each.estimated):
                self._valued[key] = portfolio, each.over(self.horizon)

    def _value(self, portfolio: Portfolio) -> Valuation | Missing:
        reasons = self._reasons(portfolio.symbols)
        if not self.distribution:
            loading = Missing(Cause.LOADING, "no symbol has a model yet")
            valued = {p.symbol for p in portfolio.positions if p.last_price}
            valued |= {p.currency for p in portfolio.positions if p.currency}
            # That a symbol is not listed is not the trouble, if it is going to have a proxy.
            causes = (
                w for s, w in reasons.items() if not (s in valued and w.cause == Cause.UNPRICED)
            )
            return _gravest(causes) or loading
        proxies = self._proxies(portfolio, reasons) if reasons else {}
        if unvalued := _gravest(why for s, why in reasons.items() if s not in proxies):
            return unvalued
        coins = sorted({option.coin for option in portfolio.options.values()})
        if awaited := [coin for coin in coins if coin in self.options.awaited]:
            return Missing(Cause.LOADING, f"the quotes of {awaited[0]}'s options are awaited")
        added = [*(f for coin in coins for f in implied_factors(coin)), *[PROXY] * bool(proxies)]
        levels = {**self.prices, **dict.fromkeys(added, 1.0)}
        portfolio, estimated = self._quoted(portfolio)
        valuation = Valuation(portfolio, levels, self.time, self.horizon, proxies, self.marks)
        valuation.estimated = estimated
        late = {s: p for s, p in proxies.items() if p.why.cause in PASSING and not p.is_cash}
        dollars = sum(abs(valuation.proxied[symbol].dollars) for symbol in late)
        worst = _gravest(proxy.why for proxy in late.values())
        return worst if worst and dollars >= DUST * valuation.gross(self.pegs) else valuation

    def valuations(self, portfolios: Iterable[Portfolio]) -> list[Valuation]:
        """Of those that can be valued."""
        return [each for each in map(self.value, portfolios) if isinstance(each, Valuation)]

    def distribution_for(self, valuation: Valuation) -> ReturnDistribution:
        """A portfolio gets only the further factors that it needs, so the others' figures stand."""
        coins = valuation.portfolio.option_underlyings
        return self.distribution_with(coins, proxy=bool(valuation.proxies))

    def distribution_with(
        self, underlyings: Mapping[str, str], *, proxy: bool = False
    ) -> ReturnDistribution:
        """With the implied factors of these coins, each priced by its underlying."""
        key, found = (*sorted(underlyings.items()), proxy), self.distribution
        assert found
        if key not in self._widened:
            if coins := [self.implied(*each) for each in sorted(underlyings.items())]:
                found = with_implied(found, coins)
            self._widened[key] = with_proxy(found, self.benchmark, self.horizon) if proxy else found
        return self._widened[key]

    def implied(self, coin: str, underlying: str) -> CoinForecast:
        assert self.distribution
        if coin not in self._implied:
            column = self.distribution.symbols.index(underlying)
            volatility = float(self.distribution.of_prices.volatility[column])
            surface = self.options.surfaces.get(coin, Surface())
            self._implied[coin] = CoinForecast.of(
                coin, column, volatility, surface, self.time, self.horizon
            )
        return self._implied[coin]

    def proxied_share(self, valuation: Valuation) -> float:
        """Of gross dollars. Stablecoins on their pegs are cash, and count on neither side."""
        risky = [each for s, each in valuation.proxied.items() if not valuation.proxies[s].is_cash]
        dollars = sum(abs(each.dollars) for each in (*risky, *valuation.estimated.values()))
        return dollars and dollars / max(valuation.gross(self.pegs), dollars)

    def payoff(self, option: Option) -> float | None:
        """What an expired option paid for one coin. None if the price at its expiry is unknown."""
        price = self.settlements.get((option.underlying, option.expiry))
        if not price and self.time - option.expiry <= _SETTLING:
            price = self.prices.get(option.underlying)
        return option.payoff(price) if price else None

    def account(self, portfolio: Portfolio) -> MarginAccount | Missing | None:
        """Its margin account, in which the options that have expired are cash."""
        payoffs = {}
        for symbol, option in portfolio.options.items() if portfolio.margin else ():
            if option.expiry <= self.time:
                if (paid := self.payoff(option)) is None:
                    return Missing(
                        Cause.UNPRICED, f"the price at which {symbol} expired is unknown"
                    )
                payoffs[symbol] = paid
        return (
            portfolio.margin.delivered(payoffs)
            if portfolio.margin and payoffs
            else portfolio.margin
        )

    def _quoted(self, portfolio: Portfolio) -> tuple[Portfolio, dict[str, Proxied]]:
        """With each option as it stands now, and those whose volatility is only an estimate."""
        if not (portfolio.options and self.distribution):
            return portfolio, {}
        yearly = self.distribution.of_prices.volatility * math.sqrt(YEAR / self.horizon)
        realised = dict(zip(self.distribution.symbols, yearly.tolist(), strict=True))
        quoted, estimated = {}, {}
        for symbol, option in portfolio.options.items():
            price, usual = self.prices[option.underlying], realised[option.underlying]
            if option.expiry <= self.time:
                # Whatever it paid, it has no risk now.
                settled = option.strike + option.side * (self.payoff(option) or 0.0)
                quoted[symbol] = QuotedOption(option, self.time, price, settled, usual)
                continue
            quoted[symbol], why = self.options.quoted(symbol, option, self.time, price, usual)
            if why:
                size = sum(each.size for each in portfolio.positions if each.symbol == symbol)
                estimated[symbol] = Proxied(size * price, quoted[symbol].mark, why)
        positions = tuple(
            replace(each, instrument=quoted[each.symbol]) if each.symbol in quoted else each
            for each in portfolio.positions
        )
        account = self.account(portfolio)
        margin = account if isinstance(account, MarginAccount) else None
        return replace(portfolio, positions=positions, margin=margin), estimated

    @cached_property
    def pegs(self) -> set[str]:
        """The stablecoins, by their listings or by their prices."""
        named, found = {s for s, each in self.listings.items() if each.is_peg}, self.distribution
        return named | {found.symbols[column] for column in found.pegs} if found else named

    def _reasons(self, symbols: Iterable[str]) -> dict[str, Missing]:
        return {
            symbol: self.missing.get(symbol) or Missing(Cause.UNPRICED, f"{symbol} has no price")
            for symbol in symbols
            if symbol in self.missing or symbol not in self.prices
        }

    def _proxies(self, portfolio: Portfolio, reasons: Mapping[str, Missing]) -> dict[str, Proxy]:
        """No proxy can stand in for a factor of a non-linear instrument."""
        prices = {p.currency: 1.0 for p in portfolio.positions if p.currency}
        seen = {**self.other_prices, **self.prices}
        # What is no longer listed may have expired, so only its owner can say what it is worth.
        prices |= {
            s: seen[s] for s, why in reasons.items() if s in seen and why.cause != Cause.UNPRICED
        }
        prices |= {p.symbol: p.last_price for p in portfolio.positions if p.last_price}
        needed = {factor for each in portfolio.instruments.values() for factor in each.factors}
        modelled = [symbol for symbol in self.prices if symbol not in self.missing]
        return {
            symbol: proxy_for(symbol, prices[symbol], why, self.listings, modelled)
            for symbol, why in reasons.items()
            if symbol in prices and symbol not in needed
        }


def _gravest(reasons: Iterable[Missing]) -> Missing | None:
    return min(reasons, key=lambda reason: _GRAVITY[reason.cause], default=None)
