import numpy as np
import pytest

from tailwatch_engine import Bars, Portfolio, Replay
from tailwatch_engine.core.times import DAY
from tests.support.markets import config

DAYS = np.arange(18_000, 19_401)  # the last is a Sunday
WEEKDAYS = DAYS[(DAYS + 3) % 7 < 5]


def volatility_over(days, moves):
    """As a share of the true one: the 95% VaR of normal moves is 1.645 deviations."""
    bars = {"X": Bars.of(DAY, days * DAY, 100 * np.exp(np.cumsum(moves)))}
    book = (Portfolio.of_weights({"X": 1}),)
    settings = config(bars, portfolios=book, horizons=(DAY,), finest_bar=DAY, pairs=None)
    forecasts = Replay(settings, bars).walk(19_300 * DAY, 19_395 * DAY)
    mondays = [f for f in forecasts if (f.time // DAY + 3) % 7 == 0]
    return np.mean([f.portfolios[0].measures[0].var for f in mondays]) / 1.645 / 0.01


def test_the_move_after_a_weekend_is_whole():
    moves = 0.01 * np.random.default_rng(1).standard_normal(len(WEEKDAYS))
    assert volatility_over(WEEKDAYS, moves) == pytest.approx(1, abs=0.1)


def test_the_move_after_missing_days_is_that_of_several():
    rng = np.random.default_rng(1)
    days = DAYS[(rng.random(len(DAYS)) < 0.7) | (DAYS > 19_290)]
    moves = 0.01 * rng.standard_normal(len(days)) * np.sqrt(np.diff(days, prepend=days[0] - 1))
    assert volatility_over(days, moves) == pytest.approx(1, abs=0.1)
