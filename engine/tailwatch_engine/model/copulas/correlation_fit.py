"""Fitting the many-asset t copula to the bars: its level and its dynamics."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Flags, Floats, Ints, floats
from tailwatch_engine.core.search import most_probable
from tailwatch_engine.core.student import scores_to_t
from tailwatch_engine.model.copulas.correlation import (
    CorrelationDynamics,
    CorrelationFilter,
)
from tailwatch_engine.model.copulas.elliptical import (
    t_copula_log_density,
    valid_correlation,
)

# The few dynamic parameters are shared by all symbols, so a subset of symbols and rows is enough.
_MOST_SYMBOLS, _MOST_ROWS = 10, 8_000
_MOST_CELLS = 200_000  # of a block of rows that is worked on at once
ETA_RANGE = (1 / 50, 1 / 2.5)
_FIRST_NU = 6.0
# Where the search starts, and where it stays if the data are few: logits of the rates, then logs
# of the weights over the level's. A unit normal prior surrounds each.
_PRIOR = np.array([-3.0, -6.0, 0.7, 1.0])


def fit_correlation(bar_scores: Floats, coins: Flags | None = None) -> CorrelationFilter:
    """The level, and then the dynamics, by maximum likelihood. It stands before the first bar.

    The dynamics are fitted on the `coins`, by default every column.
    """
    rates, weights = _unpack(_PRIOR)
    if bar_scores.shape[1] == 1:
        return CorrelationFilter(CorrelationDynamics(np.eye(1), rates, weights, _FIRST_NU))
    level = _fit_level(bar_scores)
    core = core_columns(bar_scores, level, coins)
    dynamics = _fit_dynamics(floats(level[np.ix_(core, core)]), bar_scores[-_MOST_ROWS:, core])
    return CorrelationFilter(replace(dynamics, level=level))


def _unpack(point: Floats) -> tuple[Floats, Floats]:
    logits, log_weights = point.reshape(2, -1)
    return floats(special.expit(logits)), floats(special.softmax([*log_weights, 0.0])[:-1])


def core_columns(scores: Floats, level: Floats, coins: Flags | None) -> Ints:
    """The columns on which shared parameters are fitted: coins, if there are two."""
    if coins is None or coins.sum() < 2:
        return _best_observed(scores, level)
    (among,) = coins.nonzero()
    return among[_best_observed(scores[:, among], level[np.ix_(among, among)])]


def _best_observed(scores: Floats, level: Floats) -> Ints:
    """The best observed symbols. Of too many, an even spread from most to least correlated."""
    counts = np.isfinite(scores).sum(axis=0)
    (best,) = (counts >= max(np.sort(counts)[-_MOST_SYMBOLS:][0], counts.max() / 2)).nonzero()
    if len(best) < 2:
        (others,) = (counts == np.sort(counts)[-2]).nonzero()
        # Past that many symbols even a tie is not settled by their order.
        closeness = level[best[0], others] * (len(counts) > _MOST_SYMBOLS)
        best = np.append(best, others[closeness.argmax()])
    elif len(best) > _MOST_SYMBOLS:
        ranked = best[np.argsort(level[best].sum(axis=1))]
        best = ranked[((np.arange(_MOST_SYMBOLS) + 0.5) * len(best) / _MOST_SYMBOLS).astype(int)]
    return np.sort(best)


def _fit_level(scores: Floats) -> Floats:
    """The scores' pairwise correlation, refined by steps of EM for the t likelihood."""
    present, filled = np.isfinite(scores), np.nan_to_num(scores)
    squares = (filled**2).T @ present.astype(float) + 1e-9
    level = valid_correlation(filled.T @ filled / np.sqrt(squares * squares.T))
    x, counts = scores_to_t(filled, _FIRST_NU), present.sum(axis=1)
    for _ in range(3):
        precision, total = np.linalg.inv(level), np.zeros(level.shape)
        for count in np.unique(counts).tolist():
            rows = np.flatnonzero(counts == count)
            cells = len(rows) * max((len(level) - count) ** 2, len(level))
            for block in np.array_split(rows, cells // _MOST_CELLS + 1):
                total += _sum_of_products(x[block], ~present[block], precision)
        level = valid_correlation(total / len(x))
    return level


def _sum_of_products(x: Floats, absent: Flags, precision: Floats) -> Floats:
    """Σ E[w·xxᵀ] over rows that each lack as many values, which stand at 0.

    Given the rest, those have the covariance C = (their part of R⁻¹)⁻¹ and the mean −C·(R⁻¹x).
    """
    rows, size = np.arange(len(x))[:, None], x.shape[1]
    gaps, total = absent.nonzero()[1].reshape(len(x), -1), np.zeros(precision.shape)
    if gaps.size:
        changes = np.append(True, (gaps[1:] != gaps[:-1]).any(axis=1))
        cells, runs = (gaps[changes, :, None], gaps[changes, None, :]), changes.cumsum() - 1
        covariances = np.linalg.inv(precision[cells])
        x[rows, gaps] = -np.einsum("tij,tj->ti", covariances[runs], (x @ precision)[rows, gaps])
        np.add.at(total, cells, covariances * np.bincount(runs)[:, None, None])
    distance = np.einsum("ij,ij->i", x @ precision, x)
    return floats(total + (x.T * ((_FIRST_NU + size - gaps.shape[1]) / (_FIRST_NU + distance))) @ x)


def t_values_of(scores: Floats) -> Callable[[float], tuple[Floats, Floats]]:
    """For an η: the t values, and each row's log-density less what depends on its correlation."""

    @lru_cache(2)
    def at(eta: float) -> tuple[Floats, Floats]:
        x, zeros = scores_to_t(scores, 1 / eta), np.zeros(len(scores))
        return x, t_copula_log_density(x, zeros, zeros, 1 / eta)

    return at


def _fit_dynamics(level: Floats, scores: Floats) -> CorrelationDynamics:
    t_values, present = t_values_of(scores), np.isfinite(scores).sum(axis=1)

    def dynamics(point: Floats) -> CorrelationDynamics:
        return CorrelationDynamics(level, *_unpack(point[:-1]), 1 / float(point[-1]))

    def rows(point: Floats) -> Floats:
        (x, fixed), eta = t_values(point[-1]), point[-1]
        path = CorrelationFilter(dynamics(point)).update_t(x)
        misfit = path.log_determinant + (1 / eta + present) * np.log1p(eta * path.distance)
        return floats(fixed - misfit / 2)

    bounds = [*((centre - 3, centre + 2.5) for centre in _PRIOR), ETA_RANGE]
    spreads = [*[1.0] * len(_PRIOR), math.inf]
    return dynamics(most_probable(rows, [*_PRIOR, 1 / _FIRST_NU], spreads, bounds))
