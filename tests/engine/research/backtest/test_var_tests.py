import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from tailwatch_engine.research.backtest import var_tests


def breaches(count, days=250):
    return np.arange(days) < count


def test_the_traffic_light_has_basels_zones():
    zones = [var_tests.traffic_light(breaches(count), 0.01) for count in (0, 4, 5, 9, 10)]
    assert zones == ["green", "green", "yellow", "yellow", "red"]


def test_kupiec_accepts_his_published_region():
    accepted = [n for n in range(40) if var_tests.kupiec(breaches(n, 1000), 0.01) > 0.05]
    assert accepted == list(range(5, 17))


def test_christoffersen_is_the_g_test_of_the_transitions():
    hits = np.random.default_rng(1).random(500).repeat(2) < 0.1
    table = stats.contingency.crosstab(hits[:-1], hits[1:]).count
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    assert var_tests.christoffersen(hits) == pytest.approx(expected, rel=1e-9, abs=0)
    assert var_tests.christoffersen(breaches(0)) is None


def test_the_shortfall_test_has_its_size_and_some_power():
    rng = np.random.default_rng(2)
    ratios = 0.75 + rng.exponential(0.25, (60, 80))
    assert np.mean([var_tests.shortfall_test(row) < 0.05 for row in ratios]) < 0.12
    assert var_tests.shortfall_test(1.25 * ratios[0]) < 0.01
    assert var_tests.shortfall_test(ratios[0, :3]) is None


def test_the_true_var_and_cvar_minimise_their_losses():
    loss = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    var, cvar = stats.norm.ppf(0.99), stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    factors = np.array([0.95, 1, 1.05])
    assert np.argmin([var_tests.quantile_loss(loss, var * f, 0.01).mean() for f in factors]) == 1
    grid = [
        var_tests.fissler_ziegel_loss(loss, var * f, cvar * g, 0.01).mean()
        for f in factors
        for g in factors
    ]
    assert np.argmin(grid) == 4


def test_diebold_mariano_agrees_with_statsmodels():
    gaps = np.convolve(np.random.default_rng(3).normal(0.08, 1, 402), np.ones(3), "valid")
    theirs = sm.OLS(gaps, np.ones(400)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": False}
    )
    assert var_tests.diebold_mariano(gaps, np.zeros(400)) == pytest.approx(theirs.pvalues[0])
