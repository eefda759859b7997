import numpy as np
import pytest
from arch import arch_model

from tailwatch_engine import FitError
from tailwatch_engine.model.marginals.garch import Garch, GarchFilter, fit_garch
from tests.support.markets import garch_returns


@pytest.fixture(scope="module")
def returns():
    return garch_returns(np.random.default_rng(1), 12_000, alpha=0.05, gamma=0.06)


@pytest.mark.parametrize("innovations", ["t", "skewt"])
@pytest.mark.parametrize("asymmetric", [False, True])
def test_stepwise_variance_equals_that_of_arch(returns, asymmetric, innovations):
    sample = returns[:3_000]
    scale = sample.std()
    theirs = arch_model(sample / scale, mean="Zero", o=int(asymmetric), dist=innovations).fit(
        disp="off"
    )
    garch = fit_garch(sample, asymmetric=asymmetric, innovations=innovations)
    driver = GarchFilter([garch], 12)
    ours = [driver.variances(np.array([[r]]))[0, 0] for r in sample]
    np.testing.assert_allclose(ours, (theirs.conditional_volatility * scale) ** 2, rtol=1e-9)
    constant, slope = garch.variance_over(12)
    ahead = theirs.forecast(horizon=12).variance.to_numpy()[-1].sum() * scale**2
    # Beyond one step, `arch` weighs γ by the skewed shocks' own lower half, and we by ½.
    tolerance = 2e-3 if asymmetric and innovations == "skewt" else 1e-9
    assert constant + slope * driver.variance[0] == pytest.approx(ahead, rel=tolerance)


def test_it_recovers_a_simulation(returns):
    garch = fit_garch(returns, asymmetric=True)
    assert (garch.alpha, garch.gamma, garch.beta) == pytest.approx((0.05, 0.06, 0.9), abs=0.02)
    assert garch.nu == pytest.approx(6, abs=0.8)


def test_the_scale_of_the_returns_does_not_matter(returns):
    small, large = fit_garch(returns[:2_000] / 20), fit_garch(returns[:2_000] * 100)
    assert small.omega * 2_000**2 == pytest.approx(large.omega, rel=1e-3)
    assert small.beta == pytest.approx(large.beta, rel=1e-4)


def test_unit_persistence_gives_a_finite_forecast():
    assert Garch(0, 1e-6, 0.1, 0, 0.9, 5, 0, 1e-4).variance_over(4) == pytest.approx((6e-6, 4))


@pytest.mark.parametrize(
    ("sample", "fault"), [(np.zeros(500), "never moves"), (np.ones(5), "too few")]
)
def test_hopeless_samples_are_refused(sample, fault):
    with pytest.raises(FitError, match=fault):
        fit_garch(sample)
