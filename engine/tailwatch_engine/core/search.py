"""Searches for a likelihood's peak.

`most_probable` takes few passes over the data and always answers, as the daemon's fits must.
`maximise` either converges or says that it did not, as a study must.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, floats

_NUDGE = 1e-6
_MOST_STEPS, _MOST_HALVINGS = 25, 8
# In log-likelihood. A step that gains less moves the estimate by under half a standard error.
_LEAST_GAIN = 0.1


def most_probable(
    rows: Callable[[Floats], Floats],
    centres: Sequence[float],
    spreads: Sequence[float],
    bounds: Sequence[tuple[float, float]],
) -> Floats:
    """Maximise the sum of the rows' log-likelihoods, under independent normal priors.

    It takes Newton's steps from the priors' centres. The first curvature is the outer product of
    the rows' scores (Berndt, Hall, Hall and Hausman 1974), and BFGS corrects it from there. A
    general optimiser spends most of its passes in learning what that product gives at once.
    """
    centre, precision, (low, high) = floats(centres), floats(spreads) ** -2, floats(bounds).T

    def height(point: Floats, values: Floats) -> float:
        return float(values.sum() - precision @ (point - centre) ** 2 / 2)

    point, here, last = centre, rows(centre), None
    for _ in range(_MOST_STEPS):
        scores = floats([rows(point + nudge) - here for nudge in _NUDGE * np.eye(len(point))])
        scores /= _NUDGE
        slope = scores.sum(axis=1) - precision * (point - centre)
        if last is None:
            curvature = scores @ scores.T + np.diag(precision + 1e-6)
        else:
            curvature = _corrected(curvature, point - last[0], last[1] - slope)
        last = point, slope
        free = np.where(slope < 0, point > low, point < high)
        step = np.zeros(len(point))
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
        for halving in range(_MOST_HALVINGS):
            trial = np.clip(point + step / 2**halving, low, high)
            there = rows(trial)
            if height(trial, there) >= height(point, here):
                break
        else:
            return point
        point, here = trial, there
        if slope @ step / 2 < _LEAST_GAIN:
            break
    return point


def _corrected(curvature: Floats, moved: Floats, flattened: Floats) -> Floats:
    """BFGS's update, with Powell's damping, which keeps the matrix positive definite."""
    expected = curvature @ moved
    bend, seen = moved @ expected, moved @ flattened
    if bend <= 0:
        return curvature
    if seen < 0.2 * bend:
        flattened = expected + 0.8 * bend / (bend - seen) * (flattened - expected)
    gained = np.outer(flattened, flattened) / (moved @ flattened)
    return floats(curvature + gained - np.outer(expected, expected) / bend)


def maximise(
    log_likelihood: Callable[[Floats], float],
    start: ArrayLike,
    bounds: Sequence[tuple[float, float]],
) -> Floats:
    """L-BFGS-B, followed by Nelder-Mead if a kink or a ridge stops it."""

    def cost(point: Floats) -> float:
        return -log_likelihood(point) / 10  # keeps the first step, a whole gradient, short

    options = {"eps": 1e-6, "ftol": 1e-7, "gtol": 1e-3, "maxiter": 200}
    result = optimize.minimize(cost, start, bounds=bounds, options=options)
    if not result.success and np.isfinite(result.fun):
        options = {"xatol": np.inf, "fatol": 1e-4, "maxfev": 3_000}
        result = optimize.minimize(
            cost, result.x, method="Nelder-Mead", bounds=bounds, options=options
        )
    if not (result.success and np.isfinite(result.fun)):
        raise FitError("the likelihood's search did not converge")
    return floats(result.x)
