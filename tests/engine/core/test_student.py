import numpy as np
import pytest
from scipy import stats

from tailwatch_engine.core.student import scores_to_t, t_cdf, t_log_density, t_quantile, t_to_scores

TAILS = np.geomspace(1e-12, 0.499, 300)


@pytest.mark.parametrize("nu", [2.0, 2.37, 4.0, 7.7, 30.0, 101.0, np.inf])
def test_the_tables_agree_with_scipy(nu):
    exact = stats.t.ppf(TAILS, nu)
    assert t_quantile(TAILS, nu) == pytest.approx(exact, rel=2e-5, abs=1e-6)
    assert t_cdf(exact, nu) == pytest.approx(TAILS, rel=1e-4)
    assert t_cdf(-exact, nu) == pytest.approx(1 - TAILS, abs=1e-6)


def test_scores_survive_where_a_probability_would_round_to_one():
    scores = np.array([-11.0, -9.0, 0.0, 9.0, 11.0])
    assert t_to_scores(scores_to_t(scores, 4.0), 4.0) == pytest.approx(scores, abs=1e-5)


def test_the_log_density_agrees_with_scipy():
    x = np.linspace(-40, 40, 17)
    assert t_log_density(x, 3.3) == pytest.approx(stats.t.logpdf(x, 3.3))


@pytest.mark.parametrize("nu", [2.0, 2.37, 7.7, 101.0, np.inf])
def test_the_tables_of_scores_agree_with_scipy(nu):
    scores, exact = stats.norm.ppf(TAILS), stats.t.ppf(TAILS, nu)
    assert scores_to_t(scores, nu) == pytest.approx(exact, rel=2e-5, abs=1e-6)
    assert t_to_scores(-exact, nu) == pytest.approx(-scores, abs=1e-5)


@pytest.mark.parametrize("shape", [(3,), (2, 1), (2, 3), (4, 1, 1)])
def test_degrees_of_freedom_broadcast(shape):
    x, nu = np.arange(6.0).reshape(2, 3) - 2, 3.0 + np.arange(np.prod(shape)).reshape(shape)
    assert t_cdf(x, nu) == pytest.approx(stats.t.cdf(x, nu), abs=1e-6)
