import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import stats

from tailwatch_engine.model.marginals.innovations import Innovations, fit_pooled_tails, fit_skewed_t


@pytest.mark.parametrize(("nu", "skew"), [(4.5, -0.3), (9.0, 0.2), (3.0, 0.0)])
def test_the_skewed_t_is_that_of_arch(nu, skew):
    innovations, theirs = Innovations.skewed_t(np.array([nu]), np.array([skew])), SkewStudent()
    z = np.linspace(-8, 8, 41)
    scores = innovations.to_scores(z)
    assert stats.norm.cdf(scores) == pytest.approx(theirs.cdf(z, [nu, skew]), rel=1e-5)
    assert innovations.from_scores(scores) == pytest.approx(z, abs=1e-4)
    assert innovations.log_density(z) == pytest.approx(
        theirs.loglikelihood([nu, skew], z, np.ones(41), individual=True)
    )


def test_a_skewed_t_is_recovered():
    z = 1.7 * SkewStudent().ppf(np.random.default_rng(1).random(20_000), [5, -0.2])
    innovations = fit_skewed_t(z[:, None], skewed=True)
    assert innovations.nu_below[0] == pytest.approx(5, abs=0.5)
    assert innovations.mass_below[0] == pytest.approx(0.6, abs=0.01)


def test_pooled_tails_recover_each_side_and_serve_every_symbol():
    rng = np.random.default_rng(2)
    shape = (13_000, 3)
    z = np.where(
        rng.random(shape) < 0.5,
        -0.8 * abs(rng.standard_t(3, shape)),
        0.7 * abs(rng.standard_t(6, shape)),
    )
    innovations = fit_pooled_tails(z, z.size)
    assert innovations.nu_below == pytest.approx([3] * 3, rel=0.12)
    assert innovations.nu_above == pytest.approx([6] * 3, rel=0.15)
    assert (innovations.scale_below[0], innovations.scale_above[0]) == pytest.approx(
        (0.8, 0.7), rel=0.04
    )


def test_a_short_calm_sample_does_not_give_thin_tails():
    z = np.random.default_rng(3).standard_normal((100, 1))
    assert fit_pooled_tails(z, 100).nu_below[0] < 5.5
