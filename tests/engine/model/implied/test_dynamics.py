import numpy as np
import pytest

from tailwatch_engine.model.implied.dynamics import LEVEL, ImpliedSeries, forecast_implied

HOUR, COUNT = 3_600, 3_000


def simulated(sizes=0.004, step=HOUR):
    rng = np.random.default_rng(3)
    r = 0.005 * rng.standard_t(5, COUNT)
    change = 1.8 * np.maximum(-r, 0) - 0.2 * np.maximum(r, 0) + sizes * rng.standard_t(2.7, COUNT)
    return ImpliedSeries(step * np.arange(COUNT) * 1.0, (change - 0.0048).cumsum(), r.cumsum())


def forecast(series, horizon=HOUR):
    return forecast_implied(
        series, LEVEL, series.times[-1], horizon, 0.0068 * (horizon / HOUR) ** 0.5
    )


def test_the_response_and_the_scale_of_a_simulation_are_recovered():
    series = simulated()
    found = [forecast(series.until(HOUR * end)) for end in range(2_000, COUNT, 10)]
    assert (found[-1].on_falls, found[-1].on_rises) == pytest.approx((1.8, -0.2), abs=0.12)
    # With such heavy tails, a recent mean size is usually a little under the true one.
    assert np.mean([each.scale for each in found]) == pytest.approx(0.004, rel=0.15)
    assert found[-1].history_share > 0.99


def test_the_scale_follows_a_recent_storm():
    stormy = simulated(np.where(np.arange(COUNT) < COUNT - 6, 0.004, 0.04))
    assert forecast(stormy).scale > 1.8 * forecast(simulated()).scale


def test_with_no_history_the_prior_serves_and_says_so():
    found = forecast_implied(ImpliedSeries(), LEVEL, 0, 24 * HOUR, 0.03)
    assert (found.on_falls, found.on_rises, found.history_share) == pytest.approx((1.2, 0.35, 0))
    assert found.scale == pytest.approx(0.032, rel=0.02)


def test_a_gap_is_not_taken_for_one_hours_move():
    series = simulated()
    late = np.arange(COUNT) >= COUNT - 2
    gapped = ImpliedSeries(series.times + 500 * HOUR * late, series.values + late, series.prices)
    assert forecast(gapped).scale < 0.006
