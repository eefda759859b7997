"""What each horizon's return turned out to be, in units of the volatility forecast for it."""

from dataclasses import dataclass

import numpy as np

from tailwatch_engine.margins.returns import Returns
from tailwatch_engine.numeric import Floats, Ints
from tailwatch_engine.state import Filter


@dataclass(frozen=True)
class Outcomes:
    """Horizons that start on a multiple of their length, so that no two overlap."""

    rows: Ints  # the row at whose close each one ended
    z: Floats  # NaN where a price at either end was over half a horizon old


class OutcomeFilter(Filter):
    STATE = ("log_price", "volatility")

    def __init__(self, symbols: int, horizon: int) -> None:
        self._horizon = horizon
        self.log_price: Floats = np.full(symbols, np.nan)
        self.volatility: Floats = np.full(symbols, np.nan)

    def update(self, returns: Returns, volatility: Floats) -> Outcomes:
        rows = np.flatnonzero(returns.ends % self._horizon == 0)
        recent = returns.age[rows] * returns.seconds <= self._horizon / 2
        prices = np.vstack((self.log_price, np.where(recent, returns.log_price[rows], np.nan)))
        forecasts = np.vstack((self.volatility, volatility[rows]))
        self.log_price, self.volatility = prices[-1].copy(), forecasts[-1].copy()
        return Outcomes(rows, (prices[1:] - prices[:-1]) / forecasts[:-1])
