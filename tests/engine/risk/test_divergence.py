import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import special, stats

from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.risk import divergence
from tailwatch_engine.risk.divergence import DivergenceFilter
from tests.support.markets import elliptical_distribution, t_draws

DISTRIBUTION = elliptical_distribution()
PAIR, OTHER = ("BTCUSDT", "ETHUSDT"), ("SOLUSDT", "BTCUSDT")
SCORES = t_to_scores(t_draws(np.random.default_rng(0), 4_000), 5.0)


def readings(scores):
    signal = DivergenceFilter([PAIR])
    for row in scores:
        signal.update(DISTRIBUTION, row)
        yield signal.read()[PAIR]


def test_it_is_the_conditional_probability_and_its_sum():
    oracle = pv.Bicop(family=pv.BicopFamily.student, parameters=np.array([[0.8], [5.0]]))
    expected = oracle.hfunc1(np.asfortranarray(special.ndtr(SCORES[:50, :2])))
    found = list(readings(SCORES[:50]))
    assert [each.probability for each in found] == pytest.approx(expected, abs=1e-5)
    weights = np.tril(0.5 ** (np.subtract.outer(range(50), range(50)) / 24))
    assert [each.total for each in found] == pytest.approx(weights @ (expected - 0.5), abs=1e-4)


def test_under_a_right_model_it_is_uniform_and_z_has_unit_spread(monkeypatch):
    monkeypatch.setattr(divergence, "HALF_LIFE", 4)  # for more independent sums
    found = list(readings(SCORES))
    assert stats.kstest([each.probability for each in found], "uniform").pvalue > 0.01
    assert np.std([each.z for each in found]) == pytest.approx(1, abs=0.08)


def test_a_symbol_that_lags_drives_it_down():
    *_, last = readings(SCORES[:60] - [0, 0.6, 0])
    assert last.z < -4


def test_a_pair_without_both_moves_is_left_out_and_keeps_its_sum():
    signal = DivergenceFilter([PAIR, OTHER, ("BTCUSDT", "NEWUSDT")])
    signal.update(DISTRIBUTION, SCORES[0])
    total = signal.read()[PAIR].total
    signal.update(DISTRIBUTION, np.array([0.1, np.nan, 0.3]))
    assert list(signal.read()) == [OTHER]
    assert signal.totals[0] == total
