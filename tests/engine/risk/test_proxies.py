from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tailwatch.files.prices import read_prices
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Listing, Monitor, Portfolio, Position, Replay, Scenario, Shock
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, HOUR
from tests.support.markets import config, minutes

CRASH = Scenario("crash", 300, (Shock("BTCUSDT", -0.1),))
BTC = Position("BTCUSDT", notional=100_000)


@cache
def replay():
    found = Replay(config(draws=16_384), minutes())
    found.advance_to(START)
    return found


def figures(*books, outages=None, **changes):
    portfolios = tuple(Portfolio(str(i), positions) for i, positions in enumerate(books))
    monitor = replay().monitor
    monitor.reconfigure(config(portfolios=portfolios, scenarios=(CRASH,), draws=16_384, **changes))
    return monitor.snapshot(outages=outages).horizons[0]


def odd(dollars, symbol="ODD"):
    return Position(symbol, dollars / 2, last_price=2.0)


def test_dust_is_named_and_costs_no_figure():
    result = figures((BTC,), (BTC, odd(0.01)))
    plain, dusty = result.portfolios
    assert plain == figures((BTC,)).portfolios[0]
    assert dusty.measures[1].cvar == pytest.approx(plain.measures[1].cvar, rel=0.01)
    assert dusty.held == {"BTCUSDT": 100_000, "ODD": 0.01}
    assert (dusty.proxied["ODD"].why.cause, dusty.in_doubt) == ("unpriced", False)
    assert dusty.ladder.keys() == plain.ladder.keys()
    assert dusty.reverse.moves["BTCUSDT"] == pytest.approx(-0.1, rel=1e-3)
    assert result.scenarios[0].losses["1"].median == pytest.approx(10_000, abs=0.1)


@pytest.mark.parametrize("side", [1, -1], ids=["long", "short"])
def test_a_proxy_is_wilder_than_any_coin_and_never_hedges(side):
    sol = Position("SOLUSDT", notional=side * 20_000)
    result = figures((BTC,), (BTC, odd(side * 20_000)), (odd(side * 20_000),), (sol,))
    plain, both, alone, coin = (risk.measures[1] for risk in result.portfolios)
    assert both.var > plain.var
    assert alone.var > 2 * coin.var
    assert sum(both.contributions.values()) == pytest.approx(both.cvar)
    assert result.scenarios[0].losses["1"].median >= 9_999.99
    assert result.portfolios[2].reverse.moves["proxy"] == pytest.approx(-side * 0.1, rel=0.01)


def test_past_the_share_that_is_set_the_figures_are_in_doubt():
    (risk,) = figures((BTC, odd(-10_000))).portfolios
    assert risk.in_doubt
    assert risk.unreliable == "proxies stand in for 9.1% of the book, and the most allowed is 5.0%"
    assert not figures((BTC, odd(-10_000)), max_proxied_share=0.1).portfolios[0].in_doubt


def test_with_no_dollar_value_there_is_no_figure():
    assert figures((BTC, Position("ODD", 1e-9))).portfolios[0].missing.cause == "unpriced"


def test_before_there_is_a_model_dust_is_not_blamed():
    settings = config(portfolios=(Portfolio("book", (BTC, odd(1))),))
    assert Monitor(settings).snapshot().horizons[0].portfolios[0].missing.cause == "loading"


def test_a_late_price_gets_a_proxy_only_if_it_is_dust():
    late = {("SOLUSDT", 60): Missing(Cause.STALE, "SOLUSDT is silent")}
    books = [(BTC, Position("SOLUSDT", notional=dollars)) for dollars in (500, 2_000)]
    dust, real = figures(*books, outages=late).portfolios
    assert (dust.proxied["SOLUSDT"].dollars, real.missing.cause) == (500, "stale")


def test_a_listing_makes_a_proxy_milder():
    listings = {
        "BTCUSDT": Listing("BTCUSDT", "BTC"),
        "DATED": Listing("DATED", "BTC"),
        "USDC": Listing("USDC", "USDC", is_peg=True),
    }
    cash = Position("USDC", 100_000, last_price=1.0)
    books = (BTC,), (BTC, odd(-100_000, "DATED")), (BTC, cash), (BTC, replace(cash, last_price=0.9))
    plain, carry, sound, broken = figures(*books, listings=listings).portfolios
    assert 0 < carry.measures[1].var < plain.measures[1].var / 2
    assert sound.measures[1].var == pytest.approx(plain.measures[1].var, rel=0.1)
    assert (sound.in_doubt, broken.in_doubt, sound.exposure.gross) == (False, True, 100_000)


def test_it_covers_a_real_listings_first_days(market_data):
    bars = read_prices(market_data / "bybit-linear-15m", ["BTCUSDT", "WIFUSDT"])
    first = int(bars["WIFUSDT"].starts[0]) + HOUR
    books = tuple(Portfolio.of_weights({"WIFUSDT": side}, str(side)) for side in (1, -1))
    settings = config(bars, portfolios=books, horizons=(HOUR,), finest_bar=900)
    forecasts = list(Replay(settings, bars).walk(first, first + 2 * DAY - 2 * HOUR))
    assert all(f.portfolios[0].proxied for f in forecasts)
    closes = bars["WIFUSDT"].closes_at(np.array([f.time for f in forecasts]))
    var = np.array([[risk.measures[1].var for risk in f.portfolios] for f in forecasts[:-1]])
    assert (np.outer(closes[1:] / closes[:-1] - 1, [-1, 1]) > var).sum() <= 2
