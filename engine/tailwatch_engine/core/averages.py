"""Exponentially weighted moving averages of many series, at several speeds."""

import math
from collections.abc import Sequence

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.core.state import Filter


class MovingAverages(Filter):
    """Each is a total over a mass, so that it is unbiased from its first value. NaN is skipped."""

    STATE = ("totals", "masses")

    def __init__(self, series: int, half_lives: Sequence[float]) -> None:
        """Half-lives are in rows. One of 0 keeps the latest value."""
        self.rates = floats([1 - 0.5 ** (1 / rows) if rows else 1.0 for rows in half_lives])
        self.totals: Floats = np.zeros((series, len(half_lives)))
        self.masses: Floats = np.zeros_like(self.totals)

    def update(self, values: Floats) -> Floats:
        """The averages before each row, and after the last: (rows + 1, series, half-lives)."""
        return _step(floats(values), self.rates, self.totals, self.masses)


@kernel
def _step(values: Floats, rates: Floats, totals: Floats, masses: Floats) -> Floats:
    rows, series = values.shape
    out = np.empty((rows + 1, series, rates.size))
    for t in range(rows + 1):
        for i in range(series):
            for k in range(rates.size):
                out[t, i, k] = totals[i, k] / masses[i, k] if masses[i, k] > 0 else math.nan
                if t < rows and not math.isnan(values[t, i]):
                    totals[i, k] += rates[k] * (values[t, i] - totals[i, k])
                    masses[i, k] += rates[k] * (1 - masses[i, k])
    return out
