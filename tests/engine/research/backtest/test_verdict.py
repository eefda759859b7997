import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import InputError, PairCopula
from tailwatch_engine.research.backtest.copula_checks import check_copula
from tailwatch_engine.research.backtest.verdict import judge, score
from tailwatch_engine.research.backtest.walk import run_backtest
from tests.support.markets import (
    CORRELATION,
    EPOCH,
    config,
    elliptical_distribution,
    market_of,
    t_draws,
)

MARKET = market_of(stats.t.cdf(t_draws(np.random.default_rng(1), 4_000), 5))
CONFIG = config(horizons=(3600,), finest_bar=3600)


def verdict(first, last, given=None):
    test = run_backtest(CONFIG, MARKET, EPOCH + 3600 * first, EPOCH + 3600 * last, given)
    return judge(test, score(test))


def test_a_market_of_the_models_own_kind_passes():
    result = verdict(1_000, 4_000, "BTCUSDT")
    assert (result.forecasts, result.risk[0].observations) == (3_001, 3_000)
    assert len(result.risk) == 2
    for level in result.risk:
        assert level.kupiec_p > 0.01
        assert level.tail_ratio == pytest.approx(1, abs=0.12)
        assert [c.model for c in level.comparisons] == ["default", "history", "ewma", "garch-t"]
    assert result.copula.rosenblatt_joint_p > 0.001
    assert max(abs(pair.tau_error) for pair in result.copula.pairs) < 0.03
    always = result.conditional[0]
    assert (always.under_p05, always.under_median, always.under_p95) == pytest.approx(
        (0.05, 0.5, 0.95), abs=0.02
    )


def test_the_wrong_copula_is_caught():
    distribution = elliptical_distribution((0.01, 0.01), correlation=CORRELATION[:2, :2])
    u = np.column_stack(PairCopula("clayton", (6.0,)).sample(6_000, np.random.default_rng(2)))
    check = check_copula([distribution] * len(u), list(distribution.moves(stats.norm.ppf(u))))
    (pair,) = check.pairs
    assert max(check.rosenblatt_joint_p, pair.joint_exceedances_p) < 0.001
    assert pair.tau_error == pytest.approx(2 / np.pi * np.arcsin(0.8) - 0.75, abs=0.02)
    assert pair.lower_tail_error < -0.2 < 0.2 < pair.upper_tail_error


def test_a_short_backtest_gives_every_forecast_it_can_and_no_false_statistics():
    result = verdict(85, 95)
    assert (result.forecasts, result.skipped) == (6, 5)
    assert result.copula is None
    assert result.risk[1].shortfall_p is result.risk[1].comparisons[1].quantile_loss_p is None


def test_too_little_history_is_refused():
    with pytest.raises(InputError, match="too little history: BTCUSDT has 50 of the 90"):
        verdict(10, 50)
