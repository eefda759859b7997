import numpy as np
import pytest
from scipy import optimize, stats

from tailwatch_engine.research.challengers.sparse_process import (
    Kernel,
    Prior,
    evidence_gradient,
    maximise_evidence,
    propagate,
)

KNOTS = np.linspace(0, 1, 12)[:, None]


def test_with_a_normal_likelihood_it_is_fitc_regression():
    rng = np.random.default_rng(0)
    z, y = rng.random((40, 1)), rng.normal(0.3, 1.5, 40)
    prior = Prior(0.3, Kernel(0.5, 0.2, (0.08,)), KNOTS)
    found = propagate(prior, z, lambda f: stats.norm.logpdf(y[:, None], f, 1.5), np.zeros((2, 40)))

    def covariance(a, b):
        return 0.25 * np.exp(-((a - b.T) ** 2) / 2 / 0.08**2)

    shared = covariance(z, KNOTS) @ np.linalg.solve(covariance(KNOTS, KNOTS), covariance(KNOTS, z))
    of_y = shared + 1 + np.diag(0.25 - shared.diagonal() + 0.2**2 + 1.5**2)
    gain = (shared + 1) @ np.linalg.inv(of_y)
    assert found.log_evidence == pytest.approx(
        stats.multivariate_normal.logpdf(y - 0.3, cov=of_y), abs=1e-3
    )
    assert found.belief.mean == pytest.approx(gain @ (y - 0.3), abs=1e-3)
    assert found.belief.variance == pytest.approx(
        (shared + 1 - gain @ (shared + 1)).diagonal(), abs=1e-3
    )


def test_the_gradient_is_that_of_the_evidence_with_ep_run_again():
    rng = np.random.default_rng(1)
    z, y = rng.random((200, 2)), rng.standard_t(3, 200)

    def posterior(logs):
        amplitude, noise, *lengths = np.exp(logs)
        prior = Prior(0.0, Kernel(amplitude, noise, tuple(lengths)), z[:15])
        return propagate(prior, z, lambda f: stats.t.logpdf(y[:, None] - f, 3), np.zeros((2, 200)))

    point = np.log([0.5, 0.3, 0.2, 0.4])
    assert (posterior(point).belief.sites[0] < 0).any()
    expected = [
        (posterior(point + step).log_evidence - posterior(point - step).log_evidence) / 0.02
        for step in 0.01 * np.eye(4)
    ]
    assert evidence_gradient(posterior(point), z) == pytest.approx(expected, rel=0.02, abs=0.02)


def test_the_search_finds_the_kernel_that_exact_regression_prefers():
    rng, z = np.random.default_rng(2), np.linspace(0, 1, 200)[:, None]

    def covariance(amplitude, noise, length):
        smooth = amplitude**2 * np.exp(-((z - z.T) ** 2) / 2 / length**2)
        return smooth + 1 + (noise**2 + 1) * np.eye(len(z))

    def cost(logs):
        factor = np.linalg.cholesky(covariance(*np.exp(logs)))
        return np.log(factor.diagonal()).sum() + (np.linalg.solve(factor, y) ** 2).sum() / 2

    y = np.linalg.cholesky(covariance(0.8, 0.6, 0.05)) @ rng.standard_normal(len(z))
    exact = np.exp(optimize.minimize(cost, np.log([0.8, 0.6, 0.05])).x)
    start = Prior(0.0, Kernel(0.3, 0.2, (0.1,)), z[::4])
    found = maximise_evidence(
        start, z, lambda f: -((y[:, None] - f) ** 2) / 2, np.zeros((2, len(z))), 0.02
    ).prior.kernel
    assert (found.amplitude, found.noise, *found.lengths) == pytest.approx(exact, rel=0.05)
