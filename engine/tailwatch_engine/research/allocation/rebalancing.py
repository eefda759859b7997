"""A dollar that is put to given weights now and then, and drifts with prices in between."""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats


@dataclass(frozen=True)
class Record:
    """After costs. A figure is None if there are too few horizons for it."""

    wealth: Floats  # from 1, and then at the end of each horizon
    total_return: float
    volatility: float | None  # a year
    cvar: float | None  # the mean of the worst losses over a horizon that really came
    max_drawdown: float
    turnover: float  # the shares of wealth traded, summed
    cost: float  # the shares of wealth paid, summed


class Ledger:
    def __init__(self, symbols: int, cost: float) -> None:
        self._cost, self._turnover = cost, 0.0
        self._units: Floats = np.zeros(symbols)
        self._wealth = [1.0]

    def rebalance(self, weights: Floats, prices: Floats) -> None:
        """Trade at the prices last marked. A symbol without a price must have no weight."""
        if wealth := self._wealth[-1]:
            traded = float(np.abs(weights - np.nan_to_num(self._units * prices) / wealth).sum())
            self._turnover += traded
            self._units = np.nan_to_num(weights * wealth * (1 - self._cost * traded) / prices)

    def mark(self, prices: Floats) -> None:
        """End a horizon. A book with shorts that has lost everything is closed."""
        self._wealth.append(max(float(np.nansum(self._units * prices)), 0.0))
        self._units *= self._wealth[-1] > 0

    def record(self, confidence: float, horizons_a_year: float) -> Record:
        wealth = floats(self._wealth)
        alive = wealth[:-1] > 0
        returns = np.sort(wealth[1:][alive] / wealth[:-1][alive] - 1)
        worst = returns[: int(len(returns) * (1 - confidence) + 1e-9)]
        return Record(
            wealth,
            float(wealth[-1] - 1),
            float(returns.std(ddof=1)) * math.sqrt(horizons_a_year) if len(returns) > 1 else None,
            -float(worst.mean()) if len(worst) else None,
            float((1 - wealth / np.maximum.accumulate(wealth)).max()),
            self._turnover,
            self._turnover * self._cost,
        )
