import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tailwatch_engine.research.backtest import baselines
from tests.support.markets import garch_returns

RETURNS, TAILS = garch_returns(np.random.default_rng(1), 6_000), np.array([0.05, 0.01])


def test_history_and_ewma_agree_with_pandas():
    past = pd.Series(RETURNS).shift()
    quantile = past.rolling(1_000, min_periods=1).quantile(0.01)[200:]
    assert baselines.history(RETURNS, 200, TAILS)[0, 1] == pytest.approx(-quantile.to_numpy())
    deviation = np.sqrt((past**2).ewm(alpha=0.06).mean())[200:]
    assert baselines.ewma(RETURNS, 200, TAILS)[0, 1] == pytest.approx(
        stats.norm.ppf(0.99) * deviation.to_numpy()
    )


def test_garch_t_covers_a_garch_t_simulation():
    var, cvar = baselines.garch_t(RETURNS, 2_000, TAILS)[:, 0]
    loss = -RETURNS[2_000:]
    assert (loss > var).mean() == pytest.approx(0.05, abs=0.01)
    assert (loss / cvar)[loss > var].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("baseline", baselines.BASELINES.values(), ids=baselines.BASELINES)
def test_no_baseline_sees_the_return_that_it_forecasts(baseline):
    changed = np.append(RETURNS[:699], -0.5)
    assert (baseline(changed, 600, TAILS) == baseline(RETURNS[:700], 600, TAILS)).all()
