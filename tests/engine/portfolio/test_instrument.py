"""A put is defined here and nowhere else, and every figure is right for it.

A short put loses more the further its coin falls. So each figure is the put's value at a quantile
of that one coin, or an integral of it, which needs no simulation.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from scipy import integrate, optimize, special

from tailwatch.api.past import judge_shown
from tailwatch.simulator.synthetic import START
from tailwatch.store import codec, records
from tailwatch_engine import InputError, Instrument, Portfolio, Position, Replay, Scenario, Shock
from tailwatch_engine.core.times import DAY, HOUR
from tailwatch_engine.monitor.advice import after_trades, suppose
from tailwatch_engine.monitor.hedge_advice import HedgeAdvisor, Limited
from tailwatch_engine.risk.hedge import Lot
from tailwatch_engine.risk.hedge_policy import HedgePolicy, Limit
from tailwatch_engine.risk.realised import realised_losses
from tests.support.markets import config, minutes


@dataclass(frozen=True)
class Put(Instrument):
    """Black's (1976) formula, with a volatility that never changes."""

    KIND = "example put"

    coin: str
    strike: float
    expiry: float

    @property
    def factors(self):
        return (self.coin,)

    def value(self, levels, time):
        price, spread = levels[self.coin], 0.5 * np.sqrt((self.expiry - time) / (365 * DAY))
        d = np.log(price / self.strike) / spread + spread / 2
        return self.strike * special.ndtr(spread - d) - price * special.ndtr(-d)


BTC, PRICE, HORIZON, SIZE = "BTCUSDT", 90_000, 300, -10
PUT = Put(BTC, PRICE, START + 2 * HOUR)  # so near expiry that gamma and time both matter


def puts(size, mark=None):
    return Position("put", size, mark=mark, instrument=PUT)


def value(price, time):
    return float(PUT.value({BTC: np.array([price])}, time)[0])


def loss_on(move, coins=0.0, size=SIZE):
    """By hand, over the horizon that begins at START."""
    gain = value(PRICE * (1 + move), START + HORIZON) - value(PRICE, START)
    return -size * gain - coins * PRICE * move


DELTA = (value(PRICE + 0.01, START) - value(PRICE - 0.01, START)) / 0.02
SHORT = Portfolio("short", (puts(SIZE, mark=100),), reverse_loss=20_000, free_margin=50_000)
NEUTRAL = Portfolio("neutral", (puts(SIZE), Position(BTC, -SIZE * DELTA)), reverse_loss=5_000)
CONFIG = config(
    portfolios=(SHORT, NEUTRAL),
    scenarios=(Scenario("crash", HORIZON, (Shock(BTC, -0.15),)),),
    draws=16_384,
)


@cache
def monitor():
    replay = Replay(CONFIG, minutes())
    replay.advance_to(START)
    return replay.monitor


@cache
def snapshot():
    return monitor().snapshot()


@cache
def markets():
    return {HORIZON: monitor().market(HORIZON)}


@pytest.fixture
def horizon():
    (figures,) = snapshot().horizons
    assert figures.prices[BTC] == pytest.approx(PRICE)
    return figures


def move_at(horizon, probability):
    return float(
        markets()[horizon.horizon].distribution.moves(np.full(3, special.ndtri(probability)))[0]
    )


def cvar_by_hand(horizon, coins=0.0, size=SIZE):
    """At 99%, from the losses at evenly spaced quantiles of the coin, however they are ordered."""
    scores = special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    moves = markets()[horizon.horizon].distribution.moves(np.tile(scores[:, None], 3))[:, 0]
    gains = PUT.value({BTC: PRICE * (1 + moves)}, START + HORIZON) - value(PRICE, START)
    return np.sort(-size * gains - coins * PRICE * moves)[-2_000:].mean()


def test_var_and_cvar(horizon):
    found = horizon.portfolios[0].measures[-1]
    tail, _ = integrate.quad(lambda p: loss_on(move_at(horizon, p)), 0, 0.01, epsrel=1e-3)
    assert found.var == pytest.approx(loss_on(move_at(horizon, 0.01)), rel=0.02)
    assert found.cvar == pytest.approx(tail / 0.01, rel=0.02)
    assert found.contributions == {"put": pytest.approx(found.cvar)}


def test_a_book_with_no_delta_still_has_risk(horizon):
    risk = horizon.portfolios[1]
    found, coins = risk.measures[-1], -SIZE * DELTA
    assert risk.exposures[BTC] == pytest.approx(0, abs=1)
    assert found.cvar == pytest.approx(cvar_by_hand(horizon, coins), rel=0.03)
    alone = cvar_by_hand(horizon) + cvar_by_hand(horizon, coins, size=0)
    assert risk.diversification[0.99] == pytest.approx(alone - found.cvar, rel=0.03)
    assert loss_on(risk.reverse.moves[BTC], coins) == pytest.approx(5_000, rel=2e-3)


def test_stress_and_the_margin_left(horizon):
    (crash,), loss = horizon.scenarios, loss_on(-0.15)
    assert list(vars(crash.losses["short"]).values()) == pytest.approx([loss] * 3, rel=1e-5)
    margin = 50_000 + SIZE * (value(PRICE, START) - 100)
    assert crash.margin_left["short"].median == pytest.approx(margin - loss, rel=1e-5)


def test_the_ladder(horizon):
    ladder = horizon.portfolios[0].ladder
    assert len(ladder) == 12
    assert {move: rung.median for move, rung in ladder.items()} == pytest.approx(
        {move: loss_on(move) for move in ladder}, rel=1e-5
    )


def test_reverse_stress(horizon):
    move = optimize.brentq(lambda move: loss_on(move) - 20_000, -0.5, 0)
    assert horizon.portfolios[0].reverse.moves[BTC] == pytest.approx(move, rel=2e-3)


def test_a_what_if(horizon):
    both = SHORT, after_trades(markets(), SHORT, [puts(6), Position(BTC, -1)])
    before, after = (suppose(CONFIG, markets(), each).risks[HORIZON] for each in both)
    assert before.measures == horizon.portfolios[0].measures
    assert after.measures[-1].cvar == pytest.approx(cvar_by_hand(horizon, -1, size=-4), rel=0.03)


def test_a_hedge_in_the_coin_or_in_the_put_itself(horizon):
    most = 0.6 * cvar_by_hand(horizon)

    def hedge(symbol, instrument):
        lots = {symbol: Lot(PRICE, 0.001, 0, 99, 99, instrument)}
        cvar = Limited(
            lambda each: Limit(each.loss_bound(HORIZON, None, 0.99, most, is_cvar=True)), HORIZON
        )
        advisor = HedgeAdvisor(CONFIG, markets(), SHORT, [cvar], lots)
        return {symbol: HedgePolicy(target=1).hedge(advisor.situation(10 * PRICE))[0]}

    coins = optimize.brentq(lambda coins: cvar_by_hand(horizon, coins) - most, -4, 0, xtol=1e-3)
    assert hedge(BTC, None) == {BTC: pytest.approx(coins, rel=0.04)}
    assert hedge("put", PUT) == {"put": pytest.approx(4, rel=0.04)}


def test_the_realised_record_which_outlives_a_restart():
    then, now = Replay(replace(CONFIG, draws=256), minutes()).walk(START, START + HORIZON)
    loss = loss_on(now.prices[BTC] / PRICE - 1)
    assert now.results[0].loss == pytest.approx(loss)
    assert realised_losses(codec.unpack(codec.pack(then)), now) == now.results

    risk = then.portfolios[0]
    shown = records.Shown(
        START,
        [records.ShownRisk("short", HORIZON, "", [records.Level(0.99, 1, 2)])],
        {"short": dict(risk.exposures)},
        dict(then.prices),
        {"short": codec.pack(risk.positions)},
    )
    assert next(judge_shown(shown, minutes())).loss == pytest.approx(loss)


def test_one_symbol_cannot_name_two_instruments():
    with pytest.raises(InputError, match="two different instruments"):
        Portfolio("a", (puts(1), Position("put", 1, instrument=replace(PUT, strike=1))))
