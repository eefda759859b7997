import numpy as np
import pytest
from scipy import optimize, sparse

from tailwatch_engine import InputError
from tailwatch_engine.risk.allocation import Limits, least_cvar_weights, least_variance
from tailwatch_engine.risk.draws import shared_draws
from tailwatch_engine.risk.sampling import Sample, simulate
from tests.support.markets import CORRELATION, elliptical_distribution

MEANS = np.array([0.1, 0.3, 0.2])


def test_under_an_elliptical_law_both_are_the_closed_form():
    scale = np.array([2e-4, 2.2e-4, 3e-4])
    covariance = CORRELATION * np.outer(scale, scale)
    exact = np.linalg.solve(covariance, np.ones(3))
    limits = Limits(np.full(3, -5.0), np.full(3, 5.0), MEANS)
    sample = simulate(elliptical_distribution(scale), shared_draws(16_384, 3, 0))
    assert least_variance(covariance, limits) == pytest.approx(exact / exact.sum(), abs=1e-4)
    assert least_cvar_weights(sample, 0.95, limits) == pytest.approx(exact / exact.sum(), abs=0.03)


@pytest.mark.parametrize("target", [None, 0.24])
def test_it_is_the_whole_linear_programmes_answer(target):
    count, rng = 1_000, np.random.default_rng(0)
    moves = 0.01 * (rng.standard_exponential((3, count)) - 1) * [[1], [-1], [-0.7]]
    limits = Limits(np.array([0, 0.1, 0]), np.array([0.6, 1, 1]), MEANS, target)
    excess = sparse.hstack((-moves.T, -np.ones((count, 1)), -sparse.eye(count)))
    whole = optimize.linprog(
        np.r_[0, 0, 0, 1, np.full(count, 1 / (0.05 * count))],
        sparse.vstack((excess, np.r_[-MEANS, np.zeros(count + 1)][None])),
        np.r_[np.zeros(count), -(target or 0)],
        [np.r_[1, 1, 1, np.zeros(count + 1)]],
        [1],
        [*zip(limits.low, limits.high, strict=True), (None, None), *[(0, None)] * count],
    )
    found = least_cvar_weights(Sample(moves, np.full(count, 1 / count)), 0.95, limits)
    assert found == pytest.approx(whole.x[:3], abs=1e-6)


def test_the_best_return_fills_the_best_symbols_first():
    limits = Limits(np.array([0.1, 0, 0]), np.array([1, 0.5, 1]), MEANS)
    assert limits.best_return == pytest.approx(0.1 * 0.1 + 0.5 * 0.3 + 0.4 * 0.2)


def test_bounds_that_cannot_sum_to_one_are_refused():
    with pytest.raises(InputError, match=r"allow only 0 to 0\.9"):
        Limits(np.zeros(3), np.full(3, 0.3), MEANS)
