"""What each horizon's return turned out to be, in units of the volatility forecast for it."""

from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.trend import untilted


@dataclass(frozen=True)
class Outcomes:
    """Horizons that start on a multiple of their length, so that no two overlap."""

    rows: Ints  # the row at whose close each one ended
    z: Floats  # NaN where a price at either end was over half a horizon old


class OutcomeFilter(Filter):
    STATE = ("log_price", "volatility", "tilts")

    tilts: Floats | float = 0.0

    def __init__(self, symbols: int, horizon: int) -> None:
        self._horizon = horizon
        self.log_price: Floats = np.full(symbols, np.nan)  # expected at the horizon's end
        self.volatility: Floats = np.full(symbols, np.nan)

    def update(
        self, returns: Returns, volatility: Floats, drift: Floats, tilts: Floats
    ) -> Outcomes:
        """The last three are the forecasts made at each row's close."""
        bars = self._horizon // returns.seconds
        rows = np.arange(-(returns.start // returns.seconds + 1) % bars, len(returns), bars)
        if not len(rows):
            return Outcomes(rows, volatility[:0])
        recent = returns.age[rows] <= bars / 2
        prices = np.where(recent, returns.log_price[rows], np.nan)
        expected = np.concatenate((self.log_price[None], prices + drift[rows]))
        forecasts = np.concatenate((self.volatility[None], volatility[rows]))
        tilts = np.concatenate((self.tilts + np.zeros((1, prices.shape[1])), tilts[rows]))
        self.log_price, self.volatility = expected[-1].copy(), forecasts[-1].copy()
        self.tilts = tilts[-1].copy()
        return Outcomes(rows, untilted((prices - expected[:-1]) / forecasts[:-1], tilts[:-1]))
