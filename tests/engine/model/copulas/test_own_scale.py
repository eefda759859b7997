import numpy as np
import pytest

from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.copulas.own_scale import PastMarginals, fit_own_scale
from tailwatch_engine.model.copulas.skewed import Skew
from tailwatch_engine.model.marginals.innovations import Innovations
from tests.support.markets import t_draws

COINS, NU = 6, 6.0


def fitted(true_own, forecast_own, rows=4_000, noise=0.0):
    """Each coin is the market plus its own part. `noise` is the error of each forecast's ln σ."""
    rng, ones = np.random.default_rng(0), np.ones(COINS)
    truth, forecast = (1 + own**2 * np.eye(COINS) for own in (true_own, forecast_own))
    volatility = np.exp(noise * rng.standard_normal((rows, COINS)))
    z = t_draws(rng, rows, truth / truth[0, 0], NU) / volatility
    innovations = Innovations(0 * ones, ones / 2, ones, ones, NU * ones, NU * ones)
    usual = forecast / forecast[0, 0]
    return fit_own_scale(
        t_to_scores(z, NU),
        PastMarginals(volatility, innovations),
        np.repeat(usual[None], rows, axis=0),
        usual,
        Skew(0 * ones, NU),
    )


@pytest.mark.parametrize("ratio", [0.9, 1.0, 1.1])
def test_it_finds_how_far_the_forecast_of_own_risk_is_out(ratio):
    assert fitted(0.3 * ratio, 0.3) == pytest.approx(np.log(ratio), abs=0.03)


def test_errors_of_volatility_are_no_risk_to_a_book_in_dollars():
    # Here the forecast's own risk is right for the standardised returns, errors included.
    assert fitted(0.3, np.hypot(0.3, 0.1), noise=0.1) < -0.05


def test_few_horizons_or_a_wild_miss_move_it_little():
    assert abs(fitted(0.36, 0.3, rows=60)) < 0.04
    assert fitted(1.0, 0.3) == 0.15
