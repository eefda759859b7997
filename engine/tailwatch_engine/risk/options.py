"""From options' quotes to instruments that can be repriced, and to their coins' risk factors."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

import numpy as np

from tailwatch_engine.core.black import VOLATILITY_RANGE, black, implied_volatility
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.data.smile import Smile, fit_smile
from tailwatch_engine.model.distribution import Response, ReturnDistribution
from tailwatch_engine.model.implied.dynamics import (
    LEVEL,
    SKEW,
    ImpliedForecast,
    ImpliedSeries,
    forecast_implied,
)
from tailwatch_engine.portfolio.option import (
    IMPLIED_KINDS,
    Option,
    QuotedOption,
    implied_factors,
    level_loading,
)
from tailwatch_engine.risk.widening import Column, widened

# The term factor's size over the level's own, from Deribit's chains.
_TERM_OVER_LEVEL = 1.2
# In its own scales, where an implied factor's tail is bent. That is past one hour in a thousand.
_BEND = 16.0
# Two coins' implied factors are this share as correlated as their prices.
_ACROSS_COINS = 0.85
# A forward that is older than this many seconds is moved as its coin has moved since.
_CURRENT_FOR = 5.0
_MOST_BASIS = 2.0  # a forward over its index, or the reverse, past which it counts as missing
# A forward may be this far from its coin's price in logs, and this much further for each year.
_MOST_DISLOCATION, _MOST_CARRY = 0.03, 0.4
# An option's volatility over its coin's level. Far strikes that expire soon come near the top.
_VOLATILITY_OVER_LEVEL = (0.2, 10.0)


@dataclass(frozen=True)
class OptionQuote:
    """`price` is its coin's at the same `time`, and `volatility` is a yearly fraction."""

    option: Option
    time: float
    price: float
    forward: float
    volatility: float

    @classmethod
    def checked(
        cls,
        option: Option,
        time: float,
        price: float,
        forward: float,
        volatility: float,
        mark: float = math.nan,
    ) -> "OptionQuote | None":
        """What is missing may be 0 or NaN.

        None if not even its `mark` gives a volatility, or if the other numbers give another mark.
        """
        price = price if 0 < price < math.inf else forward
        if not 0 < price < math.inf or time >= option.expiry:
            return None
        forward = forward if 1 / _MOST_BASIS < forward / price < _MOST_BASIS else price
        years = (option.expiry - time) / YEAR
        if VOLATILITY_RANGE[0] <= volatility <= VOLATILITY_RANGE[1]:
            quote = cls(option, time, price, forward, volatility)
            return quote if not mark or math.isnan(mark) or quote._gives(mark, years) else None
        found = implied_volatility(mark, forward, option.strike, years, option.side)
        return cls(option, time, price, forward, found) if found else None

    def _gives(self, mark: float, years: float) -> bool:
        """Bybit's marks are within 0.1% of Black's formula. The rest allows for rounding."""
        option = self.option
        ours = float(black(self.forward, option.strike, years, self.volatility, option.side))
        time_value = ours - option.payoff(self.forward)
        return abs(mark - ours) <= 0.002 * ours + 0.05 * time_value + 2e-5 * self.forward


def smile_of(quotes: Sequence[OptionQuote]) -> Smile | None:
    rows = [
        ((q.option.expiry - q.time) / YEAR, q.forward, q.option.strike, q.volatility)
        for q in quotes
    ]
    return fit_smile(*floats(rows).reshape(-1, 4).T)


@dataclass(frozen=True)
class Surface:
    """One coin's implied level and skew through time, and its latest smile."""

    level: ImpliedSeries = field(default_factory=ImpliedSeries)
    skew: ImpliedSeries = field(default_factory=ImpliedSeries)
    smile: Smile | None = None

    def then(self, time: float, smile: Smile) -> "Surface":
        price = math.log(smile.forward)
        skew = self.skew if smile.skew is None else self.skew.then(time, smile.skew, price)
        return Surface(self.level.then(time, math.log(smile.level), price), skew, smile)


@dataclass(frozen=True)
class OptionMarket:
    """All that is known of options at one moment."""

    quotes: Mapping[str, OptionQuote] = field(default_factory=dict)  # the latest usable ones
    stale: Mapping[str, str] = field(default_factory=dict)  # of those, which are too old, and why
    surfaces: Mapping[str, Surface] = field(default_factory=dict)  # by coin
    # The coins whose first quotes are still to come, so that no estimate should stand in.
    awaited: Set[str] = frozenset()

    def quoted(
        self, symbol: str, option: Option, time: float, price: float, realised: float
    ) -> tuple[QuotedOption, Missing | None]:
        """With the reason, if its volatility is an estimate. The last resort is the `realised`."""
        surface, own = self.surfaces.get(option.coin) or Surface(), self.quotes.get(symbol)
        quote, why = own, None
        if not own:
            why = Missing(Cause.UNPRICED, f"{symbol} has no usable quote")
            quote = self._nearest(option)
        elif symbol in self.stale:
            why = Missing(Cause.STALE, self.stale[symbol])
            quote = _carried(own, surface.level, price)
        level = math.exp(surface.level.values[-1]) if len(surface.level) else None
        forward, volatility = price, level or realised
        if quote:
            is_current = (
                quote.option.expiry == option.expiry and abs(time - quote.time) <= _CURRENT_FOR
            )
            forward = quote.forward * (1.0 if is_current else price / quote.price)
            volatility = quote.volatility
        # A mark with no time value confirms neither of these, and a whole ticker may be frozen.
        most_basis = _MOST_DISLOCATION + _MOST_CARRY * (option.expiry - time) / YEAR
        if abs(math.log(forward / price)) > most_basis:
            detail = f"the forward of {symbol} is {forward / price - 1:+.0%} from its coin's price"
            forward, why = price, why or Missing(Cause.UNPRICED, detail)
        least, most = _VOLATILITY_OVER_LEVEL
        if level and not least <= volatility / level <= most:
            detail = f"the volatility of {symbol} is {volatility:.0%}, and its coin's {level:.0%}"
            volatility, why = level, why or Missing(Cause.UNPRICED, detail)
        smile = surface.smile
        slopes = (smile.skew or 0.0, smile.curvature) if smile else (0.0, 0.0)
        return QuotedOption(option, time, price, forward, volatility, *slopes), why

    def marks(
        self, options: Mapping[str, Option], time: float, prices: Mapping[str, float]
    ) -> dict[str, float]:
        """The values of those whose coin has a price, and whose volatility is known at `time`.

        It is known from a fresh quote, or from an older one and a later level.
        """
        found = {}
        for symbol, option in options.items():
            quote, level = self.quotes.get(symbol), self.surfaces.get(option.coin, Surface()).level
            is_known = quote and (symbol not in self.stale or level.is_current(time))
            if is_known and option.expiry > time and (price := prices.get(option.underlying)):
                found[symbol] = self.quoted(symbol, option, time, price, 0.0)[0].mark
        return found

    def _nearest(self, option: Option) -> OptionQuote | None:
        """Of the fresh quotes on its coin: the nearest expiry, and in that the nearest strike."""
        fresh = (
            quote
            for symbol, quote in self.quotes.items()
            if quote.option.coin == option.coin and symbol not in self.stale
        )
        return min(
            fresh,
            key=lambda q: (
                abs(q.option.expiry - option.expiry),
                abs(q.option.strike - option.strike),
            ),
            default=None,
        )


def _carried(quote: OptionQuote, level: ImpliedSeries, price: float) -> OptionQuote:
    """An old quote's volatility, moved as the level has, or else as the price says it would."""
    earlier = level.until(quote.time)
    change = LEVEL.response(math.log(price / quote.price))
    if len(earlier) and level.times[-1] > quote.time:
        change = float(level.values[-1] - earlier.values[-1])
    loading = level_loading(365 * (quote.option.expiry - quote.time) / YEAR)
    return replace(quote, volatility=quote.volatility * math.exp(math.asinh(loading * change)))


@dataclass(frozen=True)
class CoinForecast:
    coin: str
    column: int  # of its underlying
    volatility: float  # of that, over the horizon
    level: ImpliedForecast
    skew: ImpliedForecast

    @classmethod
    def of(
        cls, coin: str, column: int, volatility: float, surface: Surface, time: float, horizon: int
    ) -> "CoinForecast":
        level, skew = (
            forecast_implied(series, prior, time, horizon, volatility)
            for series, prior in ((surface.level, LEVEL), (surface.skew, SKEW))
        )
        return cls(coin, column, volatility, level, skew)


def with_implied(
    distribution: ReturnDistribution, coins: Sequence[CoinForecast]
) -> ReturnDistribution:
    """The same, with each coin's `implied_factors` as further columns.

    What the price does not explain is uncorrelated with it. The t copula still makes it large
    when the price's move is.
    """
    columns: list[Column] = []
    responses = []
    for each in coins:
        level, skew, term, path = implied_factors(each.coin)
        like = distribution.anchor(each.column)
        for name, forecast in ((level, each.level), (skew, each.skew)):
            column = len(distribution.symbols) + len(columns)
            slopes = forecast.on_falls, forecast.on_rises, forecast.drift
            responses.append(Response(column, each.column, _BEND * forecast.scale, *slopes))
            columns.append(Column(name, forecast.scale, like, nu=forecast.nu))
        scale = _TERM_OVER_LEVEL * each.level.scale
        responses.append(Response(column + 1, each.column, _BEND * scale))
        columns.append(Column(term, scale, like, nu=each.level.nu))
        columns.append(Column(path, each.volatility, like))
    anchors = [distribution.anchor(each.column) for each in coins]
    across = _ACROSS_COINS * distribution.copula.correlation[np.ix_(anchors, anchors)]
    np.fill_diagonal(across, 1.0)
    among = np.kron(across, np.eye(len(IMPLIED_KINDS)))
    first = len(distribution.symbols)
    return replace(
        widened(distribution, columns, among),
        implied=tuple(range(first, first + len(columns))),
        responses=tuple(responses),
    )
