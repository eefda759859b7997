import numpy as np
import pandas as pd
import pytest

from tailwatch_engine.data.bars import Panel
from tailwatch_engine.model.marginals.components import ComponentFilter, Mix, fit_components
from tailwatch_engine.model.marginals.returns import ReturnFilter
from tailwatch_engine.model.marginals.seasonality import Season
from tests.support.markets import EPOCH

RATES, WEIGHTS = np.array([0.3, 0.02]), np.array([0.4, 0.6])


def returns_of(high, low, close, seconds=900):
    prices = np.stack((high, low, close), axis=-1).reshape(len(close), 1, 3).astype(float)
    return ReturnFilter(1).update(Panel(EPOCH, seconds, prices))


def forecast(high, low, close):
    mix = Mix(WEIGHTS, np.ones(1))
    driver = ComponentFilter(RATES, Season(900, np.ones((2, 1))), 1, mix, mix)
    return driver.update(returns_of(high, low, close)).horizon[:, 0]


def calm(count=300):
    close = 100 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.001, count)))
    return close * 1.001, close * 0.999, close


def test_the_kernel_equals_moving_averages_of_the_true_range():
    high, low, close = calm()
    ranges = pd.Series(np.log(np.maximum(high[1:], close[:-1]) / np.minimum(low[1:], close[:-1])))
    expected = sum(
        w * ranges.ewm(alpha=rate).mean() for w, rate in zip(WEIGHTS, RATES, strict=True)
    )
    assert forecast(high, low, close)[1:] == pytest.approx(expected.to_numpy())


def test_a_wild_wick_is_capped_but_a_real_crash_is_not():
    high, low, close = calm()
    before = forecast(high, low, close)[-1]
    low[-1] *= 0.7
    assert forecast(high, low, close)[-1] < 1.6 * before
    close[-1] = low[-1]
    assert forecast(high, low, close)[-1] > 15 * before


def test_a_return_across_a_gap_is_scaled_to_one_bar():
    close = np.array([100, np.nan, np.nan, np.nan, 110])
    assert returns_of(close, close, close).close[-1, 0] == pytest.approx(np.log(1.1) / 2)


@pytest.mark.parametrize("closes_only", [False, True])
def test_the_fit_tracks_a_known_volatility(closes_only):
    rng, count = np.random.default_rng(2), 12_000
    true = 0.002 * np.exp(0.6 * np.sin(np.arange(count) / 170))
    path = np.exp(
        np.cumsum(true.repeat(10) * rng.standard_normal(10 * count) / np.sqrt(10))
    ).reshape(-1, 10)
    close = path[:, -1]
    returns = returns_of(*((close,) * 3 if closes_only else (path.max(1), path.min(1), close)))
    error = np.log(fit_components(returns, 4).update(returns).horizon[500:, 0] / (2 * true[500:]))
    assert abs(error.mean()) < 0.06
    assert error.std() < (0.16 if closes_only else 0.1)
