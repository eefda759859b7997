import numpy as np
import pytest
from scipy import stats

from benchmarks.liquidation import touches
from tailwatch.files.prices import read_prices
from tailwatch_engine import Portfolio, Position
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.liquidation import (
    MOST_RATE,
    OVERSHOOT_OF_FALLS,
    MedianMoves,
    liquidation,
    margin_at,
)
from tailwatch_engine.risk.sampling import simulate
from tests.support.markets import elliptical_distribution

DISTRIBUTION = elliptical_distribution()
SAMPLE = simulate(DISTRIBUTION, Draws(16_384, 3, 0))
LEVELS = dict.fromkeys(DISTRIBUTION.symbols, 100.0)
GIVEN = np.array([-0.3, 0, 0.3])
# In logs, ETH moves twice as far as BTC, and SOL not at all.
MEDIANS = MedianMoves(GIVEN, np.array([GIVEN, (1 + GIVEN) ** 2 - 1, 0 * GIVEN]))


def account(cash, symbol, size, rate=0.0):
    held = FuturesPosition(symbol, size, 100, RiskTiers.flat(rate), taker_fee=0)
    return CrossMargin(coins=(Coin("USDT", cash, CollateralTiers.flat(1)),), contracts=(held,))


def judged(cash, symbol, size, rate=0.0, marks=None):
    book = Portfolio("a", (Position(symbol, size),), margin=account(cash, symbol, size, rate))
    return liquidation(Valuation(book, LEVELS, 0, 60, marks=marks), SAMPLE, MEDIANS)


@pytest.mark.parametrize("margin", [150, 300])
def test_a_shorts_chance_is_that_of_simulated_paths(margin):
    """Brownian paths with a random volatility, which end as the forecast's t distribution."""
    rng, steps = np.random.default_rng(1), 200
    highest = rng.standard_normal((100_000, steps), np.float32).cumsum(1).max(1)
    # Steps miss the true highest point by 0.5826 of a step (Broadie, Glasserman and Kou 1997).
    peaks = (highest + 0.5826) / np.sqrt(steps) * np.sqrt(5 / rng.chisquare(5, len(highest))) * 1e-4
    touched = np.mean(1e6 * np.expm1(peaks) >= margin)
    assert judged(margin, "BTCUSDT", -1e4).chance == pytest.approx(touched, rel=0.05)


def test_a_longs_chance_allows_for_overshoot_with_or_without_bybits_rules():
    expected = 2 * stats.t.sf(3 / OVERSHOOT_OF_FALLS, 5)
    plain = Portfolio("a", (Position("BTCUSDT", 1e4),), free_margin=300)
    assert judged(300, "BTCUSDT", 1e4).chance == pytest.approx(expected, rel=0.02)
    chance = liquidation(Valuation(plain, LEVELS, 0, 60), SAMPLE, None).chance
    assert chance == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("cash", "symbol", "size", "moves"),
    [
        (20, "BTCUSDT", 1, {"down": 0.8 / 0.99 - 1}),
        (300, "BTCUSDT", -1, {"up": 4 / 1.01 - 1}),
        (20, "ETHUSDT", 1, {"down": (0.8 / 0.99) ** 0.5 - 1}),
        (20, "SOLUSDT", 1, {}),
        (110, "BTCUSDT", 1, {}),
        (0.5, "BTCUSDT", 1, {"down": 0, "up": 0}),
    ],
)
def test_the_move_that_liquidates(cash, symbol, size, moves):
    assert judged(cash, symbol, size, rate=0.01).moves == pytest.approx(moves, rel=1e-3)


def test_margin_follows_the_mark_and_not_the_last_trade():
    found = judged(5, "BTCUSDT", -1, marks={"BTCUSDT": 106})
    assert (found.free_margin, found.chance) == (pytest.approx(-1.04), 1)


def test_the_rate_is_0_with_nothing_held_and_is_bounded_once_all_is_lost():
    assert margin_at(account(0, "X", 0), {}).rate == 0
    assert margin_at(account(5, "X", 1, 0.01), {"X": 90}).rate == MOST_RATE


def test_real_marks_touch_as_often_as_promised(market_data):
    folder = market_data / "bybit-carry-1h"
    bars, marks = (read_prices(folder / kind, ["BTCUSDT", "ETHUSDT"]) for kind in ("perp", "mark"))
    recent = {s: each.between(each.end - 200 * 86_400, each.end) for s, each in bars.items()}
    ratios = touches(recent, marks, 3600, [0.03], draws=2048)
    assert all(0.75 < ratio < 1.3 for ratio in ratios.ratios.ravel())
    assert ratios.forecasts > 5_000
