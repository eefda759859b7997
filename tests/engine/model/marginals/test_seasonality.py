import numpy as np
import pandas as pd
import pytest

from tailwatch_engine.model.marginals.seasonality import daylight_saving, fit_season
from tests.support.markets import EPOCH


def new_york(starts):
    return pd.to_datetime(starts, unit="s", utc=True).tz_convert("America/New_York")


def simulate(days):
    """Twice as volatile in New York's opening hour, and half at weekends."""
    starts = EPOCH + 900 * np.arange(96 * days)
    shape = np.where(new_york(starts).hour == 9, 2.0, 1.0) * np.where(
        starts // 86_400 % 7 // 2 == 1, 0.5, 1
    )
    return starts, shape, shape[:, None] * np.random.default_rng(1).gamma(6, size=(len(starts), 3))


def test_daylight_saving_agrees_with_the_time_zone_database():
    starts = np.arange(1_262_304_000, 1_893_456_000, 3600)
    offsets = new_york(starts).tz_localize(None) - pd.to_datetime(starts, unit="s")
    assert (daylight_saving(starts) == (offsets == pd.Timedelta(hours=-4))).all()


def test_a_shape_that_follows_new_york_is_recovered_in_both_seasons():
    starts, shape, sizes = simulate(700)
    error = np.log(fit_season(starts, 900, sizes).at(starts) / shape)
    assert error.std() < 0.03


def test_a_short_history_is_shrunk_toward_flat():
    starts, _, sizes = simulate(3)
    fitted = fit_season(starts, 900, sizes).at(starts)
    assert 1.03 < fitted.max() / np.median(fitted) < 1.4


def test_a_horizon_adds_its_bars_variances():
    starts, _, sizes = simulate(30)
    season = fit_season(starts, 900, sizes)
    squares = pd.Series(season.at(starts) ** 2).rolling(5).sum().to_numpy()[4:]
    assert season.over(5).at(starts[:-4]) == pytest.approx(np.sqrt(squares))
