"""All that is known of the market over one horizon, at one moment."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from tailwatch_engine.core.missing import Cause, Missing, gravest
from tailwatch_engine.core.times import MINUTE
from tailwatch_engine.data.breaks import Break
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.portfolio.option import Option, implied_coin
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.risk.options import OptionMarket

_SETTLING = 2 * MINUTE  # after an expiry, while its closing bar may be on the way


@dataclass(frozen=True, eq=False)
class Market:
    """Every symbol of the monitor is in `distribution` or in `missing`. It never changes."""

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

    def why_not(self, symbols: Iterable[str]) -> Missing | None:
        """The gravest reason that one of these symbols has no forecast."""
        priced = (self.underlyings.get(implied_coin(s) or "", s) for s in symbols)
        return gravest(self.reasons(priced).values())

    def underlyings_with_forecast(self) -> dict[str, str]:
        return {coin: each for coin, each in self.underlyings.items() if not self.why_not([each])}

    def prices_like(self, other: "Market") -> bool:
        """Whether another horizon's market of the same moment values everything alike."""
        ours, theirs = ((list(m.prices.items()), m.missing, m.settlements) for m in (self, other))
        return ours == theirs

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

    @cached_property
    def pegs(self) -> set[str]:
        """The stablecoins, by their listings or by their prices."""
        named, found = {s for s, each in self.listings.items() if each.is_peg}, self.distribution
        return named | {found.symbols[column] for column in found.pegs} if found else named

    def reasons(self, symbols: Iterable[str]) -> dict[str, Missing]:
        """Why each of these that has no forecast has none."""
        return {
            symbol: self.missing.get(symbol) or Missing(Cause.UNPRICED, f"{symbol} has no price")
            for symbol in symbols
            if symbol in self.missing or symbol not in self.prices
        }


Markets = Mapping[int, Market]  # of one moment, by horizon, shortest first
