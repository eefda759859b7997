import math

import numpy as np
import pytest
from scipy import stats

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.search import maximise, most_probable

X = stats.gamma(3, scale=2).rvs(2_000, np.random.default_rng(0))


def test_it_comes_near_scipys_maximum_in_few_passes():
    passes = []

    def rows(point):
        passes.append(point)
        return stats.gamma.logpdf(X, np.exp(point[0]), scale=np.exp(point[1]))

    point = most_probable(rows, [0.5, 1.0], [math.inf] * 2, [(-3, 3)] * 2)
    assert len(passes) < 25
    assert rows(point).sum() > stats.gamma.logpdf(X, *stats.gamma.fit(X, floc=0)).sum() - 0.1


def test_a_normal_mean_has_its_closed_form_unless_a_bound_stops_it():
    def mean(highest):
        rows, bounds = lambda point: -((X - point[0]) ** 2) / 40, [(0, highest)]
        return most_probable(rows, [4.0], [0.1], bounds)[0]

    assert mean(10) == pytest.approx((X.mean() + 4) / 2, abs=0.01)
    assert mean(4.5) == 4.5


def test_a_search_that_cannot_converge_says_so():
    with pytest.raises(FitError, match="did not converge"):
        maximise(lambda point: np.nan, [0.0], [(-1, 1)])


def test_a_search_gets_past_a_kink():
    best = maximise(lambda x: -100 * np.abs(x - [0.3, -0.2]).sum(), [0.0, 0.0], [(-1, 1)] * 2)
    assert best == pytest.approx([0.3, -0.2], abs=1e-3)
