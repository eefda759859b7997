"""The weights with least CVaR, or least variance. They sum to 1."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tailwatch_engine.core.errors import FitError, InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.risk.measures import quantile_draws
from tailwatch_engine.risk.sampling import Sample

_FIRST_TAILS = 1.5  # the programme starts with this many times the tail's mass of draws


def check_bounds(low: Floats, high: Floats) -> None:
    if not low.sum() - 1e-9 <= 1 <= high.sum() + 1e-9:
        raise InputError(
            f"the weights must sum to 1, but the bounds of the {len(low)} symbols "
            f"allow only {low.sum():g} to {high.sum():g}"
        )


@dataclass(frozen=True, eq=False)
class Limits:
    """Each weight's range, and the least expected return, in the unit of `means`."""

    low: Floats
    high: Floats
    means: Floats
    target: float | None = None

    def __post_init__(self) -> None:
        check_bounds(self.low, self.high)

    @property
    def best_return(self) -> float:
        """From the lower bounds, fill the symbols in order of their means."""
        order = np.argsort(-self.means)
        filled = np.minimum(np.cumsum((self.high - self.low)[order]), 1 - self.low.sum())
        return float(self.means @ self.low + self.means[order] @ np.diff(filled, prepend=0.0))


def least_variance(covariance: Floats, limits: Limits) -> Floats:
    scaled, count = covariance / covariance.diagonal().mean(), len(covariance)
    rules = [optimize.LinearConstraint(np.ones(count), 1, 1)]
    if limits.target is not None:
        rules.append(optimize.LinearConstraint(limits.means, limits.target - 1e-9))
    result = optimize.minimize(
        lambda weights: (weights @ scaled @ weights, 2 * scaled @ weights),
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(limits.low, limits.high),
        constraints=rules,
        options={"ftol": 1e-10, "maxiter": 500},
    )
    if not result.success:
        raise FitError(f"the search for least variance did not converge: {result.message}")
    return floats(result.x)


def least_cvar_weights(sample: Sample, confidence: float, limits: Limits) -> Floats:
    """Rockafellar and Uryasev's (2000) linear programme, solved exactly.

    Only draws in the tail bear on it. So it is solved on those in the tail of the weights with
    least variance, and again with any that turn out to be missing, until none is.
    """
    moves = sample.moves.astype(float)
    moves /= np.abs(moves).mean()
    weights = least_variance((moves * sample.weights) @ moves.T, limits)
    losses, level = -weights @ moves, max(1 - _FIRST_TAILS * (1 - confidence), 0.0)
    chosen = losses >= losses[quantile_draws(losses, sample.weights, [level])[0]]
    while True:
        caps = sample.weights[chosen] / (1 - confidence)
        weights, var = _solve_dual(moves[:, chosen], caps, limits)
        missing = ~chosen & (-weights @ moves > var + 1e-9)
        if not missing.any():
            return np.clip(weights, limits.low, limits.high) + 0.0
        chosen |= missing


def _solve_dual(moves: Floats, caps: Floats, limits: Limits) -> tuple[Floats, float]:
    """The dual has a row a symbol, not a draw. Its multipliers are the weights, and VaR.

    Maximise b + target·t + lowᵀl − highᵀh, where moves·q + b + means·t + l − h = 0, Σq = 1,
    0 ≤ q ≤ caps, and t, l, h ≥ 0.
    """
    count, draws = moves.shape
    eye = np.eye(count)
    rows = np.column_stack((moves, np.ones(count), limits.means, eye, -eye))
    total = np.arange(rows.shape[1]) < draws
    gains = np.concatenate((np.zeros(draws), [1, limits.target or 0], limits.low, -limits.high))
    ranges = np.zeros((rows.shape[1], 2))
    ranges[:draws, 1], ranges[draws:, 1], ranges[draws, 0] = caps, np.inf, -np.inf
    if limits.target is None:
        ranges[draws + 1, 1] = 0.0
    result = optimize.linprog(
        -gains,
        A_eq=np.vstack((rows, total)),
        b_eq=np.append(np.zeros(count), 1.0),
        bounds=ranges,
        options={"presolve": False},
    )
    if not result.success:
        raise FitError(f"the search for least CVaR did not converge: {result.message}")
    return -floats(result.eqlin.marginals[:-1]), -float(result.eqlin.marginals[-1])
