import numpy as np
import pytest

from tailwatch_engine import Portfolio, Replay
from tailwatch_engine.model.copulas.own_risk import OwnRiskResponse, market_loadings
from tests.support.markets import CORRELATION, bars_of, config

COINS = np.ones(3, bool)


def test_the_kernel_rescales_what_is_left_after_the_market():
    signals, weights = np.array([[0.5, 0.1, 0.2], [0, 0.1, 0], [-0.3, 0.1, -1]]), np.full(3, 0.4)
    response = OwnRiskResponse(weights, np.zeros(3), COINS, log_scale=-0.1)
    found = response.apply(CORRELATION[None], CORRELATION, signals[None])[0]
    loadings, scales = market_loadings(CORRELATION, COINS), np.diag(np.exp(signals @ weights - 0.1))
    common = np.outer(loadings, loadings)
    covariance = common + scales @ (CORRELATION - common) @ scales
    deviations = np.sqrt(covariance.diagonal())
    assert found == pytest.approx(covariance / np.outer(deviations, deviations))
    unknown = response.apply(CORRELATION[None], CORRELATION, np.full((1, 3, 3), np.nan))
    assert unknown[0] == pytest.approx(CORRELATION)


def test_a_pairs_var_follows_its_own_risk_while_the_market_stays_as_it_is():
    rng, count = np.random.default_rng(1), 3_600
    own = np.repeat(np.resize([0.002, 0.005], count // 60), 60)
    returns = 0.01 * rng.standard_normal(count) + own * rng.standard_normal((4, count))
    market = dict(zip("ABCD", map(bars_of, returns), strict=True))
    pair = (Portfolio.of_weights({"A": 1, "B": -1}),)
    end, true = market["A"].end, 2.326 * np.sqrt(2) * own[-240:]

    def error(model):
        settings = config(market, portfolios=pair, horizons=(3600,), finest_bar=3600, model=model)
        forecasts = Replay(settings, market).walk(end - 240 * 3600, end - 3600)
        return np.abs(np.log([f.portfolios[0].measures[1].var for f in forecasts] / true)).mean()

    assert error("default") < 0.85 * error("classic")  # which follows only a correlation
