"""A slow correction of each tail's width, from how often the model's own quantiles are broken."""

import math

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.innovations import Innovations

TAIL = 0.02
MEMORY = 1_500  # horizons
LIMIT = 0.3  # on the log of either width


class TailCalibration(Filter):
    """ln width ← ln width + (share of symbols beyond their quantile − TAIL) / (3·TAIL·MEMORY).

    This is the update of Gibbs and Candès (2021), applied to a scale. Widening a tail of index
    about 3 by 1% makes breaches 3% rarer, hence the 3. It sees symbols and never a book, so the
    same positions always get the same figures.
    """

    STATE = ("log_widths",)

    def __init__(self, innovations: Innovations) -> None:
        self._quantiles = innovations.from_scores(special.ndtri(np.array([[TAIL], [1 - TAIL]])))
        self.log_widths = np.zeros(2)

    @property
    def widths(self) -> Floats:
        """The multipliers of falls and of rises."""
        return np.exp(self.log_widths)

    def update(self, z: Floats) -> None:
        """Step on standardised returns over successive horizons."""
        _step(z, self._quantiles, self.log_widths)


@kernel
def _step(z: Floats, quantiles: Floats, log_widths: Floats) -> None:
    for t in range(len(z)):
        for side in range(2):
            width, broken, seen = math.exp(log_widths[side]), 0, 0
            for i in range(z.shape[1]):
                seen += not math.isnan(z[t, i])
                broken += z[t, i] / quantiles[side, i] > width
            if seen:
                moved = log_widths[side] + (broken / seen - TAIL) / (3 * TAIL * MEMORY)
                log_widths[side] = min(max(moved, -LIMIT), LIMIT)
