"""Each symbol's usual volatility, and how widely it swings about that."""

import math

import numpy as np

from tailwatch_engine.core.numeric import Flags, Floats, floats, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.core.times import DAY

MEMORY, LEAST_MEMORY_HORIZONS = 90 * DAY, 180


class BaselineVolatility(Filter):
    """Moving moments of ln σ, taken once a horizon."""

    STATE = ("moments",)

    def __init__(self, symbols: int, horizon: int) -> None:
        self._memory = max(MEMORY / horizon, float(LEAST_MEMORY_HORIZONS))
        self.moments: Floats = np.zeros((3, symbols))  # count, mean, variance

    @property
    def is_known(self) -> Flags:
        return np.asarray(self.moments[0] > 0)

    @property
    def level(self) -> Floats:
        return floats(np.exp(self.moments[1]))

    @property
    def spread(self) -> Floats:
        return floats(np.sqrt(self.moments[2]))

    def update(self, volatility: Floats) -> None:
        _step(volatility, self._memory, self.moments)


@kernel
def _step(volatility: Floats, memory: float, moments: Floats) -> None:
    for t in range(len(volatility)):
        for i in range(volatility.shape[1]):
            if volatility[t, i] > 0:
                moments[0, i] = min(moments[0, i] + 1, memory)
                rate, gap = 1 / moments[0, i], math.log(volatility[t, i]) - moments[1, i]
                moments[1, i] += rate * gap
                moments[2, i] = (1 - rate) * (moments[2, i] + rate * gap * gap)
