"""Signed returns: after falls the lower tail is wider, and after rises the upper.

    width of rises ∝ exp(h(γ·trend)),     width of falls ∝ exp(h(−γ·trend))

h leaves a positive value whole, and a third of a negative one. A tail hardly narrows, since a
sharp rise is often taken back at once.

The trend is a moving average of the standardised returns, in its own deviations. Putting the same
signal into the volatility helps long books, and hurts short ones by as much.
"""

import math

import numpy as np

from tailwatch_engine.core.averages import MovingAverages
from tailwatch_engine.core.numeric import Flags, Floats, floats
from tailwatch_engine.core.state import Filter

HALF_LIFE = 4  # horizons; from 2 to 8 forecast about equally well
_NARROWING = 1 / 3
_LARGEST_RESIDUAL, _LARGEST_TREND = 4.0, 3.0  # in deviations
_TAIL = 0.02  # on each side, from which γ is estimated
_TAIL_INDEX = 3.0  # widening a tail by 1% makes such outcomes 3% commoner
# The prior of γ. From 5 minutes to a day, coins give 0.1 to 0.15.
_CENTRE, _SPREAD, _MOST = 0.08, 0.05, 0.19


class TrendFilter(Filter):
    STATE = ("means",)

    def __init__(self, responses: Floats, bars: int) -> None:
        """`responses` has each column's γ, and a horizon has `bars` bars."""
        self.responses, self.means = responses, MovingAverages(len(responses), [HALF_LIFE * bars])
        self.means.masses[:] = 1.0  # it starts from no trend, and not from its first return

    def update(self, residuals: Floats) -> Floats:
        """γ·trend after each row."""
        means = self.means.update(residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL))[1:, :, 0]
        trends = means * math.sqrt(2 / self.means.rates[0] - 1)
        return floats(self.responses * trends.clip(-_LARGEST_TREND, _LARGEST_TREND))


def widening(tilts: Floats | float) -> Floats:
    """exp(h(x)), for x = γ·trend in the direction of the tail."""
    return floats(np.exp(np.maximum(tilts, _NARROWING * tilts)))


def untilted(z: Floats, tilts: Floats | float) -> Floats:
    """Standardised returns, less the widths that these values of γ·trend gave them."""
    return floats(z / widening(np.sign(z) * tilts))


def fit_trend(
    residuals: Floats, z: Floats, fitted: Flags, applied: Flags, bars: int
) -> TrendFilter:
    """`z` are the standardised returns over the horizons that start at each row's close.

    The log-odds of a tail outcome rise with h(±trend) by about its mean in those outcomes,
    over its variance. γ is that over the tail's index, shrunk toward the prior.
    """
    trends = TrendFilter(np.ones(int(fitted.sum())), bars).update(residuals[:, fitted])[: len(z)]
    seen = np.isfinite(z[:, fitted])
    outcomes, trends, response = z[:, fitted][seen], trends[seen], _CENTRE
    if len(outcomes) and trends.var() > 0:
        tail = np.abs(outcomes) >= np.quantile(np.abs(outcomes), 1 - 2 * _TAIL)
        sides = np.log(widening(np.outer((-1, 1), trends)))
        centred = sides - sides.mean(axis=1, keepdims=True)
        slope = np.where(outcomes < 0, *centred)[tail].mean() / centred.var()
        # Overlapping horizons, and coins that move together, count for little more than one.
        evidence = 2 * _TAIL * 1.5 * seen.any(axis=1).sum() / bars * (_TAIL_INDEX * _SPREAD) ** 2
        response += (slope / _TAIL_INDEX - _CENTRE) * evidence / (1 + evidence)
    return TrendFilter(applied * min(max(response, 0.0), _MOST), bars)
