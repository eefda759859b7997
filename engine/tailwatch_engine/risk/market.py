"""All that is known of the market over one horizon, at one moment."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.portfolio.valuation import Valuation


@dataclass(frozen=True, eq=False)
class Market:
    """Every symbol of the monitor is in `distribution` or in `missing`."""

    time: float
    horizon: int
    missing: Mapping[str, Missing]
    distribution: ReturnDistribution | None = None
    prices: Mapping[str, float] = field(default_factory=dict)  # of its symbols, in their order

    def why_not(self, symbols: Iterable[str]) -> Missing | None:
        """The gravest reason that one of these symbols has no forecast."""
        reasons = [
            self.missing.get(symbol) or Missing(Cause.UNPRICED, f"{symbol} has no price")
            for symbol in symbols
            if symbol in self.missing or symbol not in self.prices
        ]
        return min(reasons, key=lambda reason: list(Cause).index(reason.cause), default=None)

    def valuation(self, portfolio: Portfolio) -> Valuation:
        return Valuation(portfolio, self.prices, self.time, self.horizon)

    def valuations(self, portfolios: Iterable[Portfolio]) -> list[Valuation]:
        """Of those whose every risk factor has a forecast."""
        return [
            self.valuation(portfolio)
            for portfolio in portfolios
            if self.distribution and not self.why_not(portfolio.symbols)
        ]
