from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from tailwatch.files.prices import read_prices
from tailwatch_engine import Bars, Listing, Portfolio, Position, Replay, Scenario, Shock
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, HOUR, parse_time
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.research.backtest.verdict import judge, score
from tailwatch_engine.research.backtest.walk import run_backtest
from tests.support.markets import bars_of, config, following, garch_returns, reverting, stablecoin

HOURS, NOISE, KEPT = 3_000, 1e-4, 0.5
PERP = bars_of(garch_returns(np.random.default_rng(1), HOURS))
SPREAD = reverting(HOURS, NOISE, KEPT)
MARKET = {"P": PERP, "SPOT": following(PERP, SPREAD)}
CARRY = Portfolio.of_weights({"SPOT": 1, "P": -1})


def settings(bars=MARKET, book=CARRY, horizon=HOUR, **changes):
    return config(
        bars, portfolios=(book,), horizons=(horizon,), finest_bar=HOUR, draws=16_384, **changes
    )


def started(bars=MARKET, **changes):
    replay = Replay(settings(bars, **changes), bars)
    replay.advance_to(PERP.end)
    return replay.monitor


@cache
def stressed(*shocks):
    (result,) = started(scenarios=(Scenario("s", HOUR, shocks),)).snapshot().horizons
    return result


def test_a_carry_books_var_is_that_of_the_spreads_own_process():
    forecasts = Replay(settings(), MARKET).walk(PERP.end - 300 * HOUR, PERP.end)
    var = np.array([f.portfolios[0].measures[1].var for f in forecasts])
    true = (1 - KEPT) * SPREAD[-301:] + NOISE * stats.t.ppf(0.99, 4)
    assert var.mean() == pytest.approx(true.mean(), rel=0.1)
    assert np.corrcoef(var, true)[0, 1] > 0.7


@pytest.mark.parametrize("model", ["default", "classic", "vine"])
def test_each_symbol_keeps_its_own_volatility_and_gauges(model):
    (result,) = started(model=model, pairs=(("P", "SPOT"),)).snapshot().horizons
    assert result.anchors == {"SPOT": "P"}
    assert result.volatility["SPOT"] == pytest.approx(result.volatility["P"], rel=0.01)
    assert result.pairs["P", "SPOT"].rho > 0.99
    assert 2e-4 < result.portfolios[0].measures[1].var < 8e-4


@pytest.mark.parametrize("shocked", ["P", "SPOT"])
def test_a_shock_on_either_symbol_moves_the_whole_coin(shocked):
    result = stressed(Shock(shocked, -0.15))
    (crash,) = result.scenarios
    assert crash.moves[shocked].p05 == crash.moves[shocked].p95 == -0.15
    assert [each.median for each in crash.moves.values()] == pytest.approx([-0.15] * 2, abs=1e-3)
    assert 0 < crash.losses["book"].p95 < 0.005


def test_shocks_on_both_set_the_spread():
    (crash,) = stressed(Shock("P", -0.15), Shock("SPOT", -0.16)).scenarios
    assert list(vars(crash.losses["book"]).values()) == pytest.approx([0.01] * 3, rel=1e-4)
    assert crash.likelihood < stressed(Shock("P", -0.15)).scenarios[0].likelihood / 1_000
    (bounded,) = stressed(Shock("P", -0.15), Shock("SPOT", -0.16, "<=")).scenarios
    assert bounded.moves["SPOT"].p05 < bounded.moves["SPOT"].p95 <= -0.16


def test_reverse_stress_breaks_the_spread_of_a_carry_book_and_the_price_of_a_long_one():
    carry = started(book=replace(CARRY, reverse_loss=0.02)).snapshot().horizons[0].portfolios[0]
    assert carry.reverse.moves == pytest.approx({"P": 0, "SPOT": -0.02}, abs=1e-6)
    both = Portfolio.of_weights({"SPOT": 1, "P": 1})
    long = started(book=both).snapshot().horizons[0].portfolios[0]
    assert long.reverse.moves == pytest.approx({"P": -0.1, "SPOT": -0.1}, abs=1e-3)


def test_a_dated_futures_premium_closes_by_its_expiry():
    expiry = PERP.end + 4 * DAY
    premium = 0.001 * (expiry - PERP.starts - HOUR) / DAY
    bars = {"P": PERP, "DATED": following(PERP, premium + SPREAD / 10)}
    listings = {"P": Listing("P", "BTC"), "DATED": Listing("DATED", "BTC", expiry=expiry)}
    book = Portfolio.of_weights({"DATED": 1, "P": -1})
    (result,) = started(bars, book=book, horizon=DAY, listings=listings).snapshot().horizons
    assert result.portfolios[0].measures[0].var == pytest.approx(0.001, rel=0.15)


def test_a_crash_reaches_a_symbol_whose_anchor_has_gone_silent():
    monitor = started(book=Portfolio.of_weights({"SPOT": 1}))
    silent = {("P", HOUR): Missing(Cause.STALE, "silent")}
    calm, crash = (
        monitor.snapshot({"SPOT": Quote(PERP.end + 60, MARKET["SPOT"].close[-1] * ratio)}, silent)
        .horizons[0]
        .portfolios[0]
        .measures[1]
        .var
        for ratio in (1, 0.85)
    )
    assert crash > 1.3 * calm


def test_a_lost_peg_reprices_what_is_held_and_settled_in_it():
    usdc, price = stablecoin(PERP), PERP.close[-1]
    in_usdc = Bars(HOUR, PERP.starts, MARKET["SPOT"].values / usdc.close[:, None])
    bars = {"P": PERP, "IN_USDC": in_usdc, "USDC": usdc}
    listings = {"P": Listing("P", "BTC"), "IN_USDC": Listing("IN_USDC", "BTC", "USDC")}
    books = {
        "cash": Position("USDC", 1_000),
        "coin": Position("IN_USDC", 1, currency="USDC", entry=0),
        "long": Position("IN_USDC", 1, currency="USDC", entry=price / 2),
        "usdt": Position("P", 1),
    }
    monitor = started(bars, listings=listings)
    scenarios = [Scenario(str(r), HOUR, (Shock("USDC", -0.1, r),)) for r in ("=", "<=")]
    portfolios = tuple(Portfolio(name, (position,)) for name, position in books.items())
    monitor.reconfigure(replace(monitor.config, portfolios=portfolios, scenarios=tuple(scenarios)))
    result = monitor.snapshot().horizons[0]
    exactly, beyond = result.scenarios
    # The coin keeps its worth, and the long owes its entry price in cheaper dollars.
    expected = {"cash": 100, "coin": 0, "long": -0.1 * price / 2, "usdt": 0}
    assert {name: loss.median for name, loss in exactly.losses.items()} == pytest.approx(
        expected, abs=0.003 * price
    )
    assert exactly.losses["usdt"].p95 == pytest.approx(
        result.portfolios[3].measures[0].var, rel=0.05
    )
    assert beyond.moves["USDC"].median < beyond.moves["USDC"].p95 <= -0.1


@pytest.mark.parametrize(("horizon", "start"), [(HOUR, "2026-02-01"), (DAY, "2025-01-01")])
def test_real_spot_against_its_perpetual_beats_garch(market_data, horizon, start):
    bars = {
        name: read_prices(market_data / f"binance-carry-1h/{kind}", ["BTCUSDT"])["BTCUSDT"]
        for name, kind in (("SPOT", "spot"), ("P", "perp"))
    }
    test = run_backtest(
        settings(bars, horizon=horizon), bars, parse_time(start), parse_time("2026-05-01")
    )
    level = judge(test, score(test)).risk[-1]
    assert level.loss_ratio < 1
    assert level.kupiec_p > 0.01
