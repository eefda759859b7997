import numpy as np
import pytest
from scipy import stats

from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.copulas.correlation import (
    CorrelationDynamics,
    CorrelationFilter,
    HorizonMap,
)
from tailwatch_engine.model.copulas.correlation_fit import fit_correlation
from tailwatch_engine.model.copulas.elliptical import (
    StudentCopula,
    quadratic_forms,
    t_copula_log_density,
)
from tailwatch_engine.model.copulas.horizon_fit import HorizonSample, fit_horizon
from tests.support.markets import CORRELATION, t_draws


def dynamics(rates, weights, nu=6.0):
    return CorrelationDynamics(CORRELATION, np.array(rates), np.array(weights), nu)


def fit_both(scores, outcomes=None):
    """The bars' filter and a symmetric horizon. By default each horizon is the next bar."""
    outcomes = scores[1:] if outcomes is None else outcomes
    sample = HorizonSample(scores, np.arange(len(outcomes)), outcomes)
    return fit_horizon(fit_correlation(scores), sample, skewed=False)


def copula_log_density(x, correlation, nu):
    return stats.multivariate_t(shape=correlation, df=nu).logpdf(x) - stats.t.logpdf(x, nu).sum(-1)


def test_the_kernel_equals_the_recursion_written_out():
    x = t_draws(np.random.default_rng(1), 200)
    x[50:60, 1] = np.nan
    driver = CorrelationFilter(dynamics([0.1, 0.01], [0.3, 0.5]))
    path = driver.update_t(x)
    fast = slow = r = CORRELATION
    log_densities = t_copula_log_density(x, path.distance, path.log_determinant, 6)
    for row, log_density in zip(x, log_densities, strict=True):
        seen = np.isfinite(row)
        inner = r[np.ix_(seen, seen)]
        assert log_density == pytest.approx(copula_log_density(row[seen], inner, 6))
        weight = (6 + seen.sum()) / (6 + row[seen] @ np.linalg.solve(inner, row[seen]))
        regression = r[:, seen] @ np.linalg.inv(inner)
        filled = regression @ row[seen]
        product = weight * np.outer(filled, filled) + r - regression @ r[seen]
        fast, slow = 0.9 * fast + 0.1 * product, 0.99 * slow + 0.01 * product
        q = 0.2 * CORRELATION + 0.3 * fast + 0.5 * slow
        r = q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
    assert driver.correlation == pytest.approx(r)


def test_a_simulation_is_recovered():
    rates, weights = [0.1, 0.004], [0.3, 0.55]
    rng, truth, rows = np.random.default_rng(2), CorrelationFilter(dynamics(rates, weights)), []
    for white in t_draws(rng, 8_000, np.eye(3), 6):
        rows.append(np.linalg.cholesky(truth.correlation) @ white)
        truth.update_t(rows[-1][None])
    scores = t_to_scores(np.array(rows), 6.0)
    fitted = fit_both(scores)
    assert fitted.dynamics.rates == pytest.approx(rates, rel=0.5)
    assert fitted.dynamics.weights == pytest.approx(weights, abs=0.15)
    assert fitted.dynamics.level == pytest.approx(CORRELATION, abs=0.08)
    assert (fitted.dynamics.nu, fitted.horizon.nu) == pytest.approx((6, 6), rel=0.2)
    assert (fitted.horizon.level, fitted.horizon.response) == pytest.approx((1, 1), abs=0.12)
    fitted.update(scores)
    assert fitted.correlation == pytest.approx(truth.correlation, abs=0.03)


def test_the_horizon_gets_its_own_level():
    rng = np.random.default_rng(3)
    bars, outcomes = (
        t_to_scores(t_draws(rng, 4_000, np.array([[1, r], [r, 1]])), 5.0) for r in (0.6, 0.75)
    )
    fitted = fit_both(bars, outcomes)
    assert fitted.copula().correlation[0, 1] == pytest.approx(0.75, abs=0.03)


def test_identical_symbols_and_wild_bars_keep_the_matrix_valid():
    scores = np.random.default_rng(4).standard_normal((500, 1)).repeat(3, axis=1)
    driver = fit_both(scores)
    driver.update(np.array([[12.0, -12.0, 12.0]] * 5))
    assert np.isfinite(driver.copula().factor).all()
    opposed = np.array([[1, 0.7, 0.7], [0.7, 1, 0], [0.7, 0, 1]])
    assert np.linalg.eigvalsh(HorizonMap(1.6, 1, 5).apply(opposed, opposed)).min() > 0


def test_the_rosenblatt_transform_whitens_and_the_density_is_scipys():
    x = t_draws(np.random.default_rng(5), 20_000)
    copula, scores = StudentCopula(CORRELATION, 5.0), t_to_scores(x, 5.0)
    white = copula.rosenblatt(scores)
    assert np.cov(white.T) == pytest.approx(np.eye(3), abs=0.03)
    assert np.corrcoef(white.T**2) == pytest.approx(np.eye(3), abs=0.03)
    assert copula.log_density(scores) == pytest.approx(
        copula_log_density(x, CORRELATION, 5), abs=1e-3
    )


def test_quadratic_forms_are_numpys_once_an_invalid_matrix_is_mended():
    stack = np.array([CORRELATION, [[1, 0.9, 0.9], [0.9, 1, -0.5], [0.9, -0.5, 1]]])
    x = np.array([[1.0, -2.0, 0.5], [0.3, 0.2, 0.1]])
    distance, log_determinant = quadratic_forms(stack, x)
    assert (stack[0] == CORRELATION).all()
    assert np.linalg.eigvalsh(stack).min() > 0
    assert distance == pytest.approx(np.einsum("ki,kij,kj->k", x, np.linalg.inv(stack), x))
    assert log_determinant == pytest.approx(np.linalg.slogdet(stack)[1])


def test_the_level_is_recovered_when_symbols_come_and_go():
    rng = np.random.default_rng(6)
    scores = t_to_scores(t_draws(rng, 4_000, nu=6), 6.0)
    scores[:2_000, 2] = scores[rng.random(scores.shape) < 0.1] = np.nan
    fitted = fit_correlation(scores)
    assert fitted.dynamics.level == pytest.approx(CORRELATION, abs=0.03)


@pytest.mark.parametrize("short", [0, 13], ids=["all alike", "one long history"])
def test_beyond_ten_symbols_the_fit_does_not_depend_on_their_order(short):
    rng = np.random.default_rng(1)
    loadings = np.linspace(0.3, 0.9, 14)
    scores = t_to_scores(
        t_draws(rng, 600, np.outer(loadings, loadings) + np.diag(1 - loadings**2)), 5
    )
    scores[:400, :short] = np.nan

    def fitted(columns):
        found = fit_both(scores[:, columns])
        return [*found.dynamics.rates, *found.dynamics.weights, found.dynamics.nu, found.horizon.nu]

    assert fitted(rng.permutation(14)) == pytest.approx(fitted(np.arange(14)), rel=1e-3)
