"""Fitting the many-asset t copula: its level, its dynamics, and its map to the horizon."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from tailwatch_engine.copulas.correlation import CorrelationDynamics, CorrelationFilter, HorizonMap
from tailwatch_engine.copulas.elliptical import t_copula_log_density, valid_correlation
from tailwatch_engine.numeric import Floats, Ints, floats
from tailwatch_engine.student import scores_to_t

# The few dynamic parameters are shared by all symbols, so some symbols and rows pin them down.
_MOST_SYMBOLS, _MOST_ROWS, _MOST_OUTCOMES = 10, 8_000, 4_000
_ETA_RANGE = (1 / 50, 1 / 2.5)
_FIRST_NU = 6.0
# Where the search starts, and where it stays if the data are few: logits of the rates, then logs
# of the weights over the level's. A unit normal prior surrounds each.
_PRIOR = {1: np.array([-4.0, 1.5]), 2: np.array([-3.0, -6.0, 0.7, 1.0])}


def fit_correlation(
    bar_scores: Floats, origins: Ints, outcome_scores: Floats, components: int, falls: float = 0.5
) -> CorrelationFilter:
    """Fit by maximum likelihood, a step at a time. The result stands before the first bar.

    `outcome_scores` are those of the returns over the horizons that start after the rows
    `origins` of `bar_scores`. Those in which the market fell get the share `falls` of the weight.
    Symbols fall together more than they rise together, and a t copula must choose between the
    two. If the truth is symmetric, no choice of `falls` biases the fit.
    """
    rates, weights = _unpack(_PRIOR[components])
    if bar_scores.shape[1] == 1:
        return CorrelationFilter(CorrelationDynamics(np.eye(1), rates, weights, _FIRST_NU))
    level = _fit_level(bar_scores)
    core = _best_observed(bar_scores)
    sample = bar_scores[:, core]
    dynamics = CorrelationDynamics(floats(level[np.ix_(core, core)]), rates, weights, _FIRST_NU)
    dynamics = _fit_rates(_fit_nu(dynamics, sample[-_MOST_ROWS:]), sample[-_MOST_ROWS:])
    dynamics = _fit_nu(dynamics, sample[-_MOST_ROWS:])
    horizon = _fit_horizon(dynamics, sample, origins, outcome_scores[:, core], falls)
    return CorrelationFilter(replace(dynamics, level=level), horizon)


def _unpack(point: Floats) -> tuple[Floats, Floats]:
    logits, log_weights = point.reshape(2, -1)
    return floats(special.expit(logits)), floats(special.softmax([*log_weights, 0.0])[:-1])


def _best_observed(scores: Floats) -> Ints:
    counts = np.isfinite(scores).sum(axis=0)
    ranked = np.argsort(-counts, kind="stable")[:_MOST_SYMBOLS]
    return np.sort(ranked[: max(2, int((counts[ranked] >= counts.max() / 2).sum()))])


def _fit_level(scores: Floats) -> Floats:
    """The scores' pairwise correlation, refined by steps of EM for the t likelihood."""
    present, filled = np.isfinite(scores).astype(float), np.nan_to_num(scores)
    squares = (filled**2).T @ present + 1e-9
    level = valid_correlation(filled.T @ filled / np.sqrt(squares * squares.T))
    x = scores_to_t(scores, _FIRST_NU)
    for _ in range(3):
        still = CorrelationDynamics(level, np.zeros(0), np.zeros(0), _FIRST_NU)
        level = valid_correlation(CorrelationFilter(still).update_t(x).mean_product)
    return level


def _fit_nu(dynamics: CorrelationDynamics, scores: Floats) -> CorrelationDynamics:
    def cost(eta: float) -> float:
        trial = CorrelationFilter(replace(dynamics, nu=1 / eta))
        return -float(trial.update(scores).log_density.sum())

    best = optimize.minimize_scalar(cost, bounds=_ETA_RANGE, options={"xatol": 5e-3})
    return replace(dynamics, nu=1 / float(best.x))


def _fit_rates(dynamics: CorrelationDynamics, scores: Floats) -> CorrelationDynamics:
    prior = _PRIOR[len(dynamics.rates)]
    x = scores_to_t(scores, dynamics.nu)
    power = dynamics.nu + np.isfinite(x).sum(axis=1)

    def moved(point: Floats) -> CorrelationDynamics:
        rates, weights = _unpack(point)
        return replace(dynamics, rates=rates, weights=weights)

    def cost(point: Floats) -> float:
        path = CorrelationFilter(moved(point)).update_t(x)
        misfit = path.log_determinant.sum() + power @ np.log1p(path.distance / dynamics.nu)
        return float(misfit + ((point - prior) ** 2).sum()) / 2

    result = optimize.minimize(
        cost,
        prior,
        bounds=[(centre - 3, centre + 2.5) for centre in prior],
        options={"eps": 1e-5, "ftol": 1e-5, "maxiter": 25},
    )
    return moved(result.x)


def _fit_horizon(
    dynamics: CorrelationDynamics, bar_scores: Floats, origins: Ints, outcomes: Floats, falls: float
) -> HorizonMap:
    usable = np.flatnonzero(np.isfinite(outcomes).all(axis=1))[-_MOST_OUTCOMES:]
    if not len(usable):
        return HorizonMap(1.0, 1.0, dynamics.nu)
    x = scores_to_t(bar_scores, dynamics.nu)
    before = CorrelationFilter(dynamics).update_t(x, origins[usable]).kept
    scores = outcomes[usable]
    emphasis = 2 * np.where(scores.sum(axis=1) < 0, falls, 1 - falls)
    # With few outcomes the horizon is taken to look like the bars.
    prior, spread = np.array([1.0, 1.0, 1 / dynamics.nu]), np.array([0.1, 0.25, 0.05])

    def factors(line: Floats) -> Floats:
        mapped = HorizonMap(line[0], line[1], dynamics.nu).apply(before, dynamics.level)
        return np.linalg.cholesky(mapped.astype(np.float64, copy=False))

    def cost(point: Floats, factor: Floats, t: Floats) -> float:
        white = np.empty_like(t)
        for i in range(t.shape[1]):
            white[:, i] = (t[:, i] - (factor[:, i, :i] * white[:, :i]).sum(1)) / factor[:, i, i]
        log_determinant = 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        fit = emphasis @ t_copula_log_density(
            t, (white**2).sum(axis=1), log_determinant, 1 / point[2]
        )
        return float((((point - prior) / spread) ** 2).sum() / 2 - fit)

    t = scores_to_t(scores, dynamics.nu)
    line = optimize.minimize(
        lambda line: cost(np.append(line, prior[2]), factors(line), t),
        prior[:2],
        bounds=[(0.5, 1.6), (0.0, 1.5)],
        options={"eps": 1e-5, "ftol": 1e-5, "maxiter": 10},
    ).x
    factor = factors(line)
    eta = optimize.minimize_scalar(
        lambda eta: cost(np.append(line, eta), factor, scores_to_t(scores, 1 / eta)),
        bounds=_ETA_RANGE,
        options={"xatol": 5e-3},
    ).x
    return HorizonMap(float(line[0]), float(line[1]), 1 / float(eta))
