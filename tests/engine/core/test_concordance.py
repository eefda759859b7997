import numpy as np
import pytest
from scipy import signal, special, stats

from tailwatch_engine.core.concordance import auto_concordance, kendall_at_lag


def test_an_autoregression_has_its_closed_forms_whatever_the_margin():
    scores = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(0).standard_normal(20_000))
    found, pearson = auto_concordance(np.exp(3 * scores), 3), 0.6 ** np.arange(1, 4)
    assert [each.lag for each in found] == [1, 2, 3]
    assert [each.tau for each in found] == pytest.approx(2 / np.pi * np.arcsin(pearson), abs=0.015)
    assert [each.rho for each in found] == pytest.approx(
        6 / np.pi * np.arcsin(pearson / 2), abs=0.02
    )


@pytest.mark.parametrize("share_of_zeros", [0, 0.8])
def test_the_band_is_where_kendalls_own_test_rejects(share_of_zeros):
    rng = np.random.default_rng(1)
    x = rng.standard_normal(5_000) * (rng.random(5_000) >= share_of_zeros)
    (found,) = auto_concordance(x, 1)
    z = -special.ndtri(stats.kendalltau(x[:-1], x[1:]).pvalue / 2)
    assert 1.96 * abs(found.tau) / found.tau_band == pytest.approx(z, rel=0.01)


def test_no_pair_spans_a_gap():
    assert kendall_at_lag(np.array([5, 6, 7, np.nan, 1, 2, 3]), 1) == pytest.approx(1)
