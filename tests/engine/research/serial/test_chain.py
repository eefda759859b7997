import numpy as np
import pytest
from scipy import linalg, special, stats

from tailwatch_engine import PairCopula
from tailwatch_engine.research.serial import kendall
from tailwatch_engine.research.serial.chain import Chain
from tailwatch_engine.research.serial.marginals import Burr, Empirical, Spans, TwoSidedBurr
from tailwatch_engine.research.serial.series import Series, stretches

# Partial autocorrelations of 0.5 and −0.3 are these coefficients, and these correlations.
AR2, COEFFICIENTS = Chain.of("gaussian", [0.5, -0.3]), np.array([0.65, -0.3])
CORRELATIONS, NOISE = [1, 0.5, 0.025], np.sqrt(0.75 * 0.91)


def points(u):
    return Spans(u, u, np.zeros(u.shape, bool))


def test_the_gaussian_chain_has_the_normal_likelihood_in_each_unbroken_stretch():
    z = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 0.1])
    layout = stretches(np.arange(6), np.array([0, 1, 2, 0, 1, 2]), 2)
    joint = stats.multivariate_normal(cov=linalg.toeplitz(CORRELATIONS)).logpdf(z.reshape(2, 3))
    found = AR2.log_density(points(special.ndtr(z)), layout, 6).sum()
    assert found == pytest.approx(joint.sum() - stats.norm.logpdf(z).sum(), abs=1e-4)


def test_a_tie_enters_by_the_probability_of_its_span():
    spans = Spans(np.array([0.2, 0.9]), np.array([0.7, 0.9]), np.array([True, False]))
    layout = stretches(np.array([0, 0, 1]), np.arange(3), 1)
    low, high, point = special.ndtri([0.2, 0.7, 0.9])
    both = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf(
        [high] * 2, lower_limit=[low] * 2
    )
    one = np.diff(stats.norm(0.6 * point, 0.8).cdf([low, high]))[0]
    found = Chain.of("gaussian", [0.6]).log_density(spans, layout, 3)
    assert np.exp(found) == pytest.approx([1, both / 0.25, one / 0.5], abs=1e-4)


def test_a_simulation_is_the_autoregression_of_the_same_innovations():
    z = special.ndtri(AR2.simulate(50, np.random.default_rng(0)))
    shocks = NOISE * special.ndtri(np.random.default_rng(0).random(50))
    assert z[2:] == pytest.approx(np.c_[z[1:-1], z[:-2]] @ COEFFICIENTS + shocks[2:], abs=1e-4)


def test_conditional_quantiles_are_the_autoregressions():
    levels, past = np.array([0.05, 0.5, 0.95]), np.array([[-1.0] * 3, [1.5] * 3])
    found = special.ndtri(AR2.next_quantile(points(special.ndtr(past)), levels))
    assert found == pytest.approx(1.5 * 0.65 + 0.3 + NOISE * special.ndtri(levels), abs=1e-4)


def test_each_side_of_the_marginal_is_scipys_burr():
    marginal = TwoSidedBurr(0.3, 0.5, Burr(2.5, 0.4, 0.02), Burr(3.0, 0.6, 0.01))
    below, above = stats.burr(2.5, 0.4, scale=0.02), stats.burr(3.0, 0.6, scale=0.01)
    x = np.array([-0.03, 0.0, 0.004])
    spans = marginal.spans(x)
    assert spans.high == pytest.approx([0.3 * below.sf(0.03), 0.5, 0.5 + 0.5 * above.cdf(0.004)])
    assert np.exp(marginal.log_density(x)) == pytest.approx(
        [0.3 * below.pdf(0.03), 0.2, 0.5 * above.pdf(0.004)]
    )
    assert marginal.quantile((spans.low + spans.high) / 2) == pytest.approx(x)


def test_a_gap_starts_a_new_run():
    gapped = np.r_[1.0, 2.0, np.nan, np.arange(200.0)]
    assert Series("returns", "", gapped).runs[:5].tolist() == [0, 1, 0, 1, 2]


def test_lambda_counts_the_pairs_below_each():
    x, y = np.random.default_rng(0).random((2, 300))
    shares = ((x < x[:, None]) & (y < y[:, None])).sum(axis=1) / 299
    expected = kendall.GRID - (shares <= kendall.GRID[:, None]).mean(axis=1)
    assert kendall.sample_lambda(x, y) == pytest.approx(expected)


def test_gumbels_lambda_is_its_closed_form_and_lies_in_the_band_of_its_chain():
    exact, pair = kendall.GRID * np.log(kendall.GRID) / 2, PairCopula("gumbel", (2.0,))
    uniform = Empirical(np.linspace(0, 1, 10**6))
    assert kendall.model_lambda(pair, uniform) == pytest.approx(exact, abs=2e-3)
    inside = [
        np.abs(kendall.sample_lambda(u[:-1], u[1:]) - exact) < kendall.lambda_band(u[:-1], u[1:])
        for u in Chain((pair,)).simulate(200_000, np.random.default_rng(0)).reshape(40, -1)
    ]
    assert np.mean(inside) == pytest.approx(0.95, abs=0.03)
