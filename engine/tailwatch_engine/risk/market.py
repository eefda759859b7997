"""All that is known of the market over one horizon, at one moment."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.data.breaks import Break
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.portfolio.proxy import PROXY, Proxy
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.proxies import DUST, PASSING, proxy_for, with_proxy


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

    def why_not(self, symbols: Iterable[str]) -> Missing | None:
        """The gravest reason that one of these symbols has no forecast."""
        return _gravest(self._reasons(symbols).values())

    def value(self, portfolio: Portfolio) -> Valuation | Missing:
        """A holding with no forecast gets a proxy if it has a price, and is not merely late."""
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
        if not reasons:
            return Valuation(portfolio, self.prices, self.time, self.horizon, marks=self.marks)
        proxies = self._proxies(portfolio, reasons)
        if unvalued := _gravest(why for s, why in reasons.items() if s not in proxies):
            return unvalued
        levels = {**self.prices, PROXY: 1.0}
        valuation = Valuation(portfolio, levels, self.time, self.horizon, proxies, self.marks)
        late = {s: p for s, p in proxies.items() if p.why.cause in PASSING and not p.is_cash}
        dollars = sum(abs(valuation.proxied[symbol].dollars) for symbol in late)
        worst = _gravest(proxy.why for proxy in late.values())
        return worst if worst and dollars >= DUST * valuation.gross(self.pegs) else valuation

    def valuations(self, portfolios: Iterable[Portfolio]) -> list[Valuation]:
        """Of those that can be valued."""
        return [each for each in map(self.value, portfolios) if isinstance(each, Valuation)]

    def distribution_for(self, valuation: Valuation) -> ReturnDistribution:
        """Only a portfolio with proxies gets their factor, so that the others' figures stand."""
        assert self.distribution
        return self._with_proxy if valuation.proxies else self.distribution

    def proxied_share(self, valuation: Valuation) -> float:
        """Of gross dollars. Stablecoins on their pegs are cash, and count on neither side."""
        risky = (each for s, each in valuation.proxied.items() if not valuation.proxies[s].is_cash)
        dollars = sum(abs(each.dollars) for each in risky)
        return dollars and dollars / max(valuation.gross(self.pegs), dollars)

    @cached_property
    def pegs(self) -> set[str]:
        """The stablecoins, by their listings or by their prices."""
        named, found = {s for s, each in self.listings.items() if each.is_peg}, self.distribution
        return named | {found.symbols[column] for column in found.pegs} if found else named

    @cached_property
    def _with_proxy(self) -> ReturnDistribution:
        assert self.distribution
        return with_proxy(self.distribution, self.benchmark, self.horizon)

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
    return min(reasons, key=lambda reason: list(Cause).index(reason.cause), default=None)
