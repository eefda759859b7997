"""Options in a monitor: every figure, and each kind of bad quote."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

from tailwatch.simulator.synthetic import START
from tailwatch.store import codec
from tailwatch_engine import OptionMarket, OptionQuote, Portfolio, Position, Replay, Scenario, Shock
from tailwatch_engine.core.black import black
from tailwatch_engine.core.missing import Cause
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import Coin, OptionPosition
from tailwatch_engine.margin.tiers import CollateralTiers
from tailwatch_engine.monitor.quote_history import QuoteHistory
from tailwatch_engine.risk.options import Surface, smile_of
from tailwatch_engine.risk.pricer import Pricer
from tests.support.markets import config, minutes
from tests.support.options import PRICE, chain, held, key_of, quote_of

BTC, PUT, HORIZON = "BTCUSDT", key_of(30, 85_000), 300
YEARS = (held(PUT, 1).instrument.expiry - START) / YEAR
MARK = float(black(PRICE, 85_000, YEARS, 0.5, -1))
DELTA = float(np.diff(black(PRICE + np.array([-1, 1]), 85_000, YEARS, 0.5, -1))[0]) / 2
HEDGED = Portfolio("hedged", (held(PUT, -10), Position(BTC, 10 * DELTA)), reverse_loss=3_000)
PLAIN = Portfolio("plain", (Position(BTC, 1),))
SCENARIOS = (
    Scenario("crash", HORIZON, (Shock(BTC, -0.15),)),
    Scenario("both", HORIZON, (Shock(BTC, -0.15), Shock("iv:BTC", 0.5), Shock("skew:BTC", 0))),
    Scenario("volatility", HORIZON, (Shock("iv:BTC", 0.5),)),
)
CONFIG = config(portfolios=(HEDGED, PLAIN), scenarios=SCENARIOS, draws=8_192)


@cache
def fitted():
    replay = Replay(CONFIG, minutes())
    replay.advance_to(START)
    return replay.monitor


def snapshot(quotes=None, **changes):
    monitor = fitted()
    monitor.reconfigure(replace(CONFIG, **changes))
    monitor.quote_options(quotes or OptionMarket({PUT: quote_of(PUT)}))
    return monitor.snapshot()


def loss(move, volatility):
    gain = black(PRICE * (1 + move), 85_000, YEARS - HORIZON / YEAR, volatility, -1) - MARK
    return 10 * gain - 10 * DELTA * PRICE * move


def test_a_hedged_short_put_has_no_delta_and_loses_in_a_crash_as_volatility_rises():
    found = snapshot()
    (horizon,), total = found.horizons, found.greeks["hedged"]["BTC"].total
    risk, (crash, both, alone) = horizon.portfolios[0], horizon.scenarios
    assert (*risk.exposures.values(), risk.exposure.net) == pytest.approx((0, 0), abs=30)
    assert (total.delta, total.gamma < 0, total.vega < 0) == (pytest.approx(0, abs=1), True, True)
    rise = crash.moves["iv:BTC"].median
    assert rise == pytest.approx(0.85**-1.2 - 1, abs=0.015)
    # The skew steepens too, and this strike is now above the price, where that lowers volatility.
    x = np.log(85_000 / (0.85 * PRICE)) / (0.5 * np.sqrt(YEARS))
    volatility = 0.5 * (1 + rise) * (1 + crash.moves["skew:BTC"].median) ** (-2 * np.tanh(x / 2))
    assert crash.losses["hedged"].median == pytest.approx(loss(-0.15, volatility), rel=0.02)
    assert crash.losses["hedged"].naive == pytest.approx(loss(-0.15, 0.5), rel=1e-4)
    assert both.losses["hedged"].median == pytest.approx(loss(-0.15, 0.75), rel=2e-3)
    assert alone.losses["hedged"].median == pytest.approx(loss(0, 0.75), rel=0.01)
    assert alone.moves[BTC].median == pytest.approx(0, abs=2e-4)
    assert risk.ladder[-0.15].median == pytest.approx(crash.losses["hedged"].median, rel=0.01)
    assert 0.15 < rise < crash.moves["iv:BTC"].p95 < 0.6
    assert (risk.reverse.moves["iv:BTC"] > 0, risk.reverse.loss) == (True, 3_000)
    assert set(risk.measures[0].contributions) == {BTC, PUT}
    assert found.greeks["hedged"]["BTC"].grid[0][1] == pytest.approx(-loss(-0.1, 0.7), rel=1e-3)


def test_var_is_that_of_a_plain_simulation_of_the_same_factors():
    (horizon,) = snapshot().horizons
    pricer, rng = Pricer(fitted().market(HORIZON)), np.random.default_rng(0)
    distribution = pricer.distribution_for(pricer.value(HEDGED))
    latent, nu = distribution.copula.latent, distribution.copula.nu
    x = rng.standard_normal((400_000, len(latent.correlation))) @ latent.factor.T
    x = (x / np.sqrt(rng.chisquare(nu, (len(x), 1)) / nu))[x[:, 0] < 0, 1:]
    scores = distribution.copula.from_latent(special.ndtri(special.stdtr(nu, x)))
    moves = dict(zip(distribution.symbols, distribution.moves(scores).T, strict=True))
    x = np.log(85_000 / PRICE / (1 + moves[BTC])) / (0.5 * YEARS**0.5)
    losses = loss(moves[BTC], 0.5 * (1 + moves["iv:BTC"]) * (1 + moves["skew:BTC"]) ** -x)
    assert horizon.portfolios[0].measures[1].var == pytest.approx(
        np.quantile(losses, 0.99), rel=0.04
    )


def test_a_book_without_options_has_the_figures_that_it_had_alone():
    beside, alone = snapshot().horizons[0], snapshot(portfolios=(PLAIN,)).horizons[0]
    assert beside.portfolios[1] == alone.portfolios[0]
    assert beside.scenarios[0].losses["plain"] == alone.scenarios[0].losses["plain"]
    assert beside.scenarios[1].losses["plain"] == beside.scenarios[0].losses["plain"]


@pytest.mark.parametrize("volatility", [0, math.nan, -1, 1e9])
def test_a_missing_volatility_comes_from_the_mark_or_the_quote_is_unusable(volatility):
    terms = held(PUT, 1).instrument, START, PRICE, 0, volatility
    assert OptionQuote.checked(*terms, mark=MARK).volatility == pytest.approx(0.5)
    assert OptionQuote.checked(*terms, mark=0) is OptionQuote.checked(*terms) is None


def test_an_option_with_no_quote_takes_its_neighbours_and_is_named():
    quotes = chain() | {key_of(30, 84_000): quote_of(key_of(30, 84_000), 0.61)}
    (horizon,) = snapshot(OptionMarket(quotes)).horizons
    risk = horizon.portfolios[0]
    assert horizon.option_values[PUT] == pytest.approx(black(PRICE, 85_000, YEARS, 0.61, -1))
    assert risk.estimated[PUT].dollars == pytest.approx(-10 * PRICE)
    assert (risk.estimated[PUT].why.cause, risk.in_doubt) == (Cause.UNPRICED, True)


def test_a_stale_quote_moves_as_the_price_since_says_it_would():
    old = quote_of(PUT, 0.4, START - 600, price=1.1 * PRICE, forward=1.111 * PRICE)
    (horizon,) = snapshot(OptionMarket({PUT: old}, {PUT: "it is old"})).horizons
    expected = black(1.01 * PRICE, 85_000, YEARS, 0.4 * 1.1**1.2, -1)
    assert horizon.option_values[PUT] == pytest.approx(expected, rel=2e-3)
    assert str(horizon.portfolios[0].estimated[PUT].why) == "stale: it is old"


def test_nothing_is_estimated_while_the_first_quotes_are_on_their_way():
    hedged, plain = snapshot(OptionMarket(awaited={"BTC"})).horizons[0].portfolios
    assert (hedged.missing.cause, plain.missing) == (Cause.LOADING, None)


def test_an_expired_option_is_worth_its_settlement_and_has_no_risk():
    key = key_of(0, 120_000)
    (horizon,) = snapshot(portfolios=(Portfolio("a", (held(key, 1),)),)).horizons
    (settled,) = minutes()[BTC].closes_at(np.array([held(key, 1).instrument.expiry]))
    assert horizon.option_values[key] == pytest.approx(120_000 - settled)
    assert (horizon.portfolios[0].measures[1].cvar, horizon.portfolios[0].estimated) == (0, {})


def test_the_realised_loss_is_from_the_later_quote_which_no_forecast_has_seen():
    (price,) = minutes()[BTC].closes_at(np.array([START + HORIZON]))
    first, later = (PUT, quote_of(PUT)), (PUT, quote_of(PUT, 0.8, START + HORIZON, price))
    watched = replace(CONFIG, scenarios=())
    then, now = Replay(watched, minutes(), quotes=QuoteHistory([first, later], {})).walk(
        START, START + HORIZON
    )
    assert now.results[0].loss == pytest.approx(loss(price / PRICE - 1, 0.8), rel=1e-6)
    unseen = snapshot(QuoteHistory([first], {}).at(START, [PUT])).horizons[0].portfolios[0]
    assert then.portfolios[0].measures[1].var == pytest.approx(unseen.measures[1].var, rel=0.15)
    assert codec.unpack(codec.pack(then.portfolios)) == then.portfolios


def test_what_is_known_at_a_time_is_the_same_whatever_comes_later():
    times = START + 1_000 * np.arange(30)
    quotes = [each for t in times for each in chain(0.5 + t % 7 / 50, time=t).items()]
    whole = QuoteHistory(quotes, {})
    for time in (times[20] + 1, times[9], times[25]):
        known = whole.at(time, [])
        cut = QuoteHistory([q for q in quotes if q[1].time <= time], {}).at(time, [])
        assert known.quotes == cut.quotes
        assert (
            known.surfaces["BTC"].level.values.tolist() == cut.surfaces["BTC"].level.values.tolist()
        )


def test_a_horizon_has_the_same_figures_beside_another_as_alone():
    def measures(*horizons):
        replay = Replay(replace(CONFIG, horizons=horizons, scenarios=()), minutes())
        replay.advance_to(START)
        replay.monitor.quote_options(OptionMarket({PUT: quote_of(PUT)}))
        return [risk.measures for risk in replay.monitor.snapshot().horizons[-1].portfolios]

    assert measures(60, HORIZON) == measures(HORIZON)


def with_a_smile(quote):
    smile = smile_of(list(chain().values()))
    return OptionMarket({PUT: quote}, surfaces={"BTC": Surface().then(START, smile)})


@pytest.mark.parametrize(
    "wrong",
    [{"volatility": v} for v in (49, 0.6, 0.005)]
    + [{"forward": f * PRICE} for f in (1.5, 1.02, 0.7)]
    + [{"mark": m * MARK} for m in (100, 0.5, -1)],
)
def test_a_quote_whose_numbers_disagree_is_unusable(wrong):
    numbers = {"price": PRICE, "forward": PRICE, "volatility": 0.5, "mark": MARK}
    assert OptionQuote.checked(held(PUT, 1).instrument, START, **numbers)
    assert not OptionQuote.checked(held(PUT, 1).instrument, START, **numbers | wrong)


@pytest.mark.parametrize(
    "wrong",
    [
        {"volatility": 49},
        {"volatility": 0.005},
        {"forward": 1.5 * PRICE},
        {"price": 1.2 * PRICE},  # all of it, as when it has frozen
        {"price": 1.5 * PRICE, "forward": PRICE, "time": START - 10},
    ],
)
def test_a_quote_that_its_coin_rules_out_is_estimated_and_in_doubt(wrong):
    sound, spoilt = (snapshot(with_a_smile(quote_of(PUT, **x))).horizons[0] for x in ({}, wrong))
    losses = [each.scenarios[0].losses["hedged"].median for each in (sound, spoilt)]
    assert losses[1] == pytest.approx(losses[0], rel=0.05)
    assert (sound.portfolios[0].in_doubt, spoilt.portfolios[0].in_doubt) == (False, True)


def test_exposure_is_blacks_delta_under_a_skew_and_gross_nets_nothing():
    found = snapshot(with_a_smile(quote_of(PUT)))
    exposure = found.horizons[0].portfolios[0].exposure
    assert exposure.net == pytest.approx(found.greeks["hedged"]["BTC"].total.delta, abs=0.01)
    assert exposure.gross == pytest.approx(-20 * DELTA * PRICE, rel=1e-3)


def short_and_expired(days):
    key, cash = key_of(days, 120_000), Coin("USDT", 1e5, CollateralTiers.flat(1))
    account = CrossMargin(coins=(cash,), options=(OptionPosition(key, -2, BTC),))
    return key, snapshot(portfolios=(Portfolio("a", (held(key, -2),), margin=account),))


def test_an_expired_options_payoff_leaves_the_margin_balance():
    key, found = short_and_expired(0)
    (settled,) = minutes()[BTC].closes_at(np.array([held(key, 1).instrument.expiry]))
    left = 1e5 - 2 * (120_000 - settled)
    assert (found.margins["a"].balance, found.margins["a"].maintenance) == (pytest.approx(left), 0)
    assert found.horizons[0].scenarios[0].margin_left["a"].p95 == pytest.approx(left)


def test_an_option_that_expired_before_the_history_has_no_value_and_no_risk():
    key, found = short_and_expired(-400)
    assert "expired is unknown" in found.margins["a"].detail
    assert key not in found.horizons[0].option_values
    assert found.horizons[0].portfolios[0].measures[1].cvar == 0
