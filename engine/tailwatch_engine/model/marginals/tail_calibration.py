"""A slow correction of each tail's width, from how often the model's own quantiles are broken."""

import math

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.innovations import Innovations

TAIL = 0.02
MEMORY = 1_500  # horizons
LIMIT = 0.3  # on the log of either width
OWN_MEMORY, OWN_LIMIT = 3_000, 0.15  # of one symbol's part, which has fewer breaches to learn from


class TailCalibration(Filter):
    """ln width ← ln width + (share of symbols beyond their quantile − TAIL) / (3·TAIL·MEMORY).

    This is the update of Gibbs and Candès (2021), applied to a scale. Widening a tail of index
    about 3 by 1% makes breaches 3% rarer, hence the 3. It sees symbols and never a book, so the
    same positions always get the same figures.

    Each symbol has a further width of its own, moved likewise by whether it was beyond its quantile
    less that share. What a hedge leaves depends on the ratio of its legs' widths.
    """

    STATE = ("log_widths", "own_log_widths")

    own_log_widths: Floats | None = None  # a model that an earlier release stored has none

    def __init__(self, innovations: Innovations) -> None:
        self._quantiles = innovations.from_scores(special.ndtri(np.array([[TAIL], [1 - TAIL]])))
        self.log_widths, self.own_log_widths = np.zeros(2), np.zeros(self._quantiles.shape)

    @property
    def widths(self) -> Floats:
        """The multipliers of falls and of rises, for each symbol."""
        return floats(np.exp(self.log_widths[:, None] + self._own))

    @property
    def _own(self) -> Floats:
        own = self.own_log_widths
        return np.zeros(self._quantiles.shape) if own is None else own

    def update(self, z: Floats) -> None:
        """Step on standardised returns over successive horizons."""
        self.own_log_widths = self._own
        _step(z, self._quantiles, self.log_widths, self.own_log_widths)


@kernel
def _step(z: Floats, quantiles: Floats, log_widths: Floats, own: Floats) -> None:
    broken = np.empty(z.shape[1])
    for t in range(len(z)):
        for side in range(2):
            seen = 0
            for i in range(z.shape[1]):
                seen += not math.isnan(z[t, i])
                broken[i] = z[t, i] / quantiles[side, i] > math.exp(log_widths[side] + own[side, i])
            if not seen:
                continue
            share = broken.sum() / seen
            moved = log_widths[side] + (share - TAIL) / (3 * TAIL * MEMORY)
            log_widths[side] = min(max(moved, -LIMIT), LIMIT)
            for i in range(z.shape[1]):
                if not math.isnan(z[t, i]):
                    moved = own[side, i] + (broken[i] - share) / (3 * TAIL * OWN_MEMORY)
                    own[side, i] = min(max(moved, -OWN_LIMIT), OWN_LIMIT)
