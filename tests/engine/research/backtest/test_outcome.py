import numpy as np
import pytest
from scipy import stats

from tailwatch_engine.research.backtest.outcome import outcome_of

CONFIDENCES, NU = (0.95, 0.99), 4
VAR = stats.t.ppf(CONFIDENCES, NU)
CVAR = (NU + VAR**2) / (NU - 1) * stats.t.pdf(VAR, NU) / (1 - np.array(CONFIDENCES))


def judged(losses, var=1.0, cvar=1.0, horizon=1):
    figures = np.array([var * VAR, cvar * CVAR])[:, :, None].repeat(len(losses), axis=2)
    return outcome_of(np.arange(len(losses)), losses, figures, CONFIDENCES, horizon)


def drawn(count, seed=0):
    return np.random.default_rng(seed).standard_t(NU, count)


@pytest.mark.parametrize("count", [100, 600, 3_000])
def test_a_right_model_fails_at_most_one_time_in_ten(count):
    results = [judged(drawn(count, seed)).result for seed in range(100)]
    assert results.count("failed") <= 10
    assert {*results} - {"failed"} == {"too_short" if count < 500 else "passed"}


def test_each_kind_of_large_fault_fails_and_is_named():
    losses = drawn(5_000)
    for found, words in (
        (judged(losses, 0.75, 0.75), "VaR was broken in"),
        (judged(losses, 1.4, 1.4), "VaR was broken in"),
        (judged(losses, cvar=0.8), "times their CVaR"),
        (judged(losses[:2_500].repeat(2)), "followed at once by another"),
        (judged(losses[:100], 0.2, 0.2), "of 100 outcomes"),
    ):
        assert (found.result, words in str(found)) == ("failed", True)


def test_a_small_error_passes_however_significant_and_overlaps_are_left_out():
    assert judged(drawn(200_000), 0.97, 0.97).result == "passed"
    assert judged(drawn(2_500).repeat(2), horizon=2).result == "passed"
    assert judged(drawn(0)).result == judged(drawn(99), 0.1, 0.1).result == "too_short"
