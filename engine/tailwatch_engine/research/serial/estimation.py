"""Maximum likelihood from each row's log-likelihood, with errors that allow for a wrong model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from arch.covariance.kernel import Bartlett
from scipy import optimize, signal

from tailwatch_engine.core.numeric import Flags, Floats

Rows = Callable[[Floats], Floats]  # from a point to each row's log-likelihood

_STEP = 1e-4
_MOST_ITERATIONS = 60
# A search has converged if a step of Newton's could add no more than this to the log-likelihood.
_LEFT_TO_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class Optimum:
    point: Floats
    log_likelihood: float
    free: Flags  # false for a parameter that rests on a bound
    scores: Floats  # shape (rows, parameters)
    converged: bool


def slopes(function: Rows, point: Floats, bounds: Floats) -> Floats:
    """Central differences within the bounds, with the parameters on a new last axis."""
    columns = []
    for step in _STEP * np.eye(len(point)):
        above, below = (np.clip(point + s, *bounds.T) for s in (step, -step))
        columns.append((function(above) - function(below)) / (above - below).sum())
    return np.stack(columns, axis=-1)


def find_optimum(rows: Rows, start: Floats, bounds: Floats) -> Optimum:
    """Convergence is judged by the score test at the end, not by the optimiser's own word.

    On a day of trades `search.maximise` finds the same peaks, and takes a fifth longer.
    """
    # In units of about one standard error, the likelihood is as steep in every direction.
    unit = 1 / np.sqrt((slopes(rows, start, bounds) ** 2).sum(axis=0) + 1)
    level = rows(start).sum()

    def cost(moved: Floats) -> float:
        return float(level - rows(start + unit * moved).sum())

    result = optimize.minimize(
        cost,
        np.zeros(len(start)),
        method="SLSQP",
        bounds=(bounds - start[:, None]) / unit[:, None],
        options={"eps": 1e-4, "ftol": 1e-4, "maxiter": _MOST_ITERATIONS},
    )
    point = np.clip(start + unit * result.x, *bounds.T)
    scores = slopes(rows, point, bounds)
    slope = scores.sum(axis=0)
    free = np.where(slope < 0, point - bounds[:, 0], bounds[:, 1] - point) > 1e-6
    gain = slope[free] @ np.linalg.lstsq(scores[:, free], np.ones(len(scores)))[0] / 2
    return Optimum(point, float(level - result.fun), free, scores, bool(gain < _LEFT_TO_GAIN))


def curvature(rows: Rows, point: Floats, bounds: Floats, first: int = 0) -> Floats:
    """The Hessian's rows from `first` on, by differences that step away from the nearer bound."""
    steps = np.diag(np.where(bounds[:, 1] - point > point - bounds[:, 0], _STEP, -_STEP))
    here, moved = rows(point).sum(), [rows(point + step).sum() for step in steps]
    out = np.empty(steps.shape)
    for i, j in np.argwhere(np.tri(len(point))[first:]) + np.array([first, 0]):
        bend = rows(point + steps[i] + steps[j]).sum() - moved[i] - moved[j] + here
        out[i, j] = out[j, i] = bend / (steps[i, i] * steps[j, j])
    return out[first:]


def sandwich(slope: Floats, scores: Floats, free: Flags) -> Floats:
    """A⁻¹·B·A⁻ᵀ, for equations whose slope is A and whose terms have the long-run covariance B.

    B is Newey and West's (1994). Parameters that are not free are taken as known.
    """
    out = np.zeros(slope.shape)
    if free.any():
        influence = scores[:, free] @ np.linalg.pinv(slope[np.ix_(free, free)]).T
        weights = Bartlett(influence / (influence.std(axis=0) + 1e-300)).kernel_weights
        window = np.concatenate((weights[:0:-1], weights))[:, None]
        out[np.ix_(free, free)] = influence.T @ signal.fftconvolve(
            influence, window, "same", axes=0
        )
    return out
