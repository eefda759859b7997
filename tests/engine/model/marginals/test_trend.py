import numpy as np
import pytest

from tailwatch_engine.model.marginals.trend import TrendFilter, fit_trend, untilted

ALL = np.ones(4, bool)


def returns(response, count=6_000):
    """t(5) shocks, as coins have, each side scaled by the trend before it."""
    shocks = np.random.default_rng(1).standard_t(5, (count, 4)) * np.sqrt(3 / 5)
    trend, tilts, rows = TrendFilter(np.full(4, response), 1), np.zeros((1, 4)), []
    for row in shocks:
        rows.append(untilted(row, -tilts[0]))
        tilts = trend.update(rows[-1][None])
    return np.array(rows)


@pytest.mark.parametrize("response", [0.0, 0.12])
def test_the_response_is_recovered(response):
    z = returns(response)
    assert fit_trend(z, z[1:], ALL, ALL, 1).responses == pytest.approx(response, abs=0.03)


def test_the_trend_has_unit_variance_whatever_the_bars_in_a_horizon():
    residuals = np.random.default_rng(2).standard_normal((40_000, 4))
    deviations = [TrendFilter(np.ones(4), bars).update(residuals).std() for bars in (1, 12)]
    assert deviations == pytest.approx([1, 1], abs=0.05)
