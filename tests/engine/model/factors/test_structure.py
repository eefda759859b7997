from functools import cache

import numpy as np
import pytest

from tailwatch.files.prices import read_prices
from tailwatch_engine import Bars, Listing, Portfolio, Replay
from tailwatch_engine.core.times import DAY, HOUR, WEEK, parse_time
from tailwatch_engine.data.history import History
from tailwatch_engine.model.factors.structure import Pool, find_structure
from tailwatch_engine.model.marginals.returns import ReturnFilter
from tests.support.markets import bars_of, config, following, garch_returns, reverting, stablecoin

HOURS = 2_400


@cache
def market():
    rng = np.random.default_rng(1)
    btc = garch_returns(rng, HOURS)
    eth, stock, coarse = btc + 0.6 * btc.std() * rng.standard_t(5, (3, HOURS))
    bars = {"BTC": bars_of(btc), "ETH": bars_of(eth)}
    weekend = (bars["BTC"].starts + 3 * DAY) % WEEK >= 5 * DAY
    return bars | {
        "SPOT": following(bars["BTC"], reverting(HOURS, 1e-4)),
        "GOLD": bars_of(0.001 * rng.standard_normal(HOURS)),
        "STOCK": bars_of(np.where(weekend, 0.03, 1) * stock),
        "COARSE": Bars.of(HOUR, bars["BTC"].starts, np.round(bars_of(coarse).close)),
        "PEG": stablecoin(bars["BTC"]),
        "NEW": bars_of(eth + btc.std() * rng.standard_t(5, HOURS)).between(
            bars["BTC"].end - 60 * HOUR, 2**40
        ),
    }


def structure_of(bars, *listings):
    symbols, end = list(bars), market()["BTC"].end
    history = History(symbols, HOUR, HOURS)
    for symbol, each in bars.items():
        history.add(symbol, each, end)
    returns = ReturnFilter(len(symbols)).update(history.panel(symbols, end - HOURS * HOUR, end))
    return find_structure(symbols, {each.symbol: each for each in listings}, returns, 90)


def test_each_kind_of_series_is_told_from_its_prices_alone():
    structure, pools = structure_of(market())
    assert structure.anchors == (0, 1, 0, 3, 4, 5, 6, 7)
    assert (structure.pegs, structure.still) == ((6,), (4, 5, 6))
    alone = [Pool((column,), (column,)) for column in (3, 4, 6)]
    assert pools == [Pool((0, 1, 2, 5, 7), (0, 1)), *alone]


def test_names_join_what_prices_do_not_and_the_plainest_is_the_anchor():
    btc = market()["BTC"]
    bars = {
        "DATED": following(btc, reverting(HOURS, 0.01)),
        "PERPETUAL": btc,
        "PEG": market()["PEG"],
    }
    assert structure_of(bars)[0].anchors == (0, 1, 2)
    structure, _ = structure_of(
        bars, Listing("DATED", "BTC", "PEG", 2**31), Listing("PERPETUAL", "BTC")
    )
    assert (structure.anchors, structure.currencies) == ((1, 1, 2), (2, -1, -1))


def test_prices_part_what_only_names_join():
    bars = {"ONE": market()["BTC"], "TWO": market()["ETH"]}
    assert structure_of(bars, Listing("ONE", "X"), Listing("TWO", "X"))[0].anchors == (0, 1)


def var_of(symbol, bars, start, end):
    book = (Portfolio.of_weights({symbol: 1}),)
    settings = config(
        bars,
        portfolios=book,
        horizons=(HOUR,),
        finest_bar=HOUR,
        pairs=None,
        pair_gauges=False,
        draws=16_384,
    )
    return np.array(
        [f.portfolios[0].measures[1].var for f in Replay(settings, bars).walk(start, end)]
    )


@pytest.mark.parametrize("other", ["SPOT", "GOLD", "STOCK", "COARSE", "PEG"])
def test_a_series_unlike_the_rest_leaves_their_figures_alone(other):
    end = market()["BTC"].end
    alone, beside = (
        var_of("BTC", {s: market()[s] for s in symbols}, end - 100 * HOUR, end)
        for symbols in (["BTC"], ["BTC", other])
    )
    assert beside == pytest.approx(alone, rel=0.01)


def test_real_stablecoins_leave_btc_alone(market_data):
    btc = read_prices(market_data / "bybit-linear-15m", ["BTCUSDT"])["BTCUSDT"].coarsen(HOUR)
    stable, span = (
        read_prices(market_data / "bybit-stable-1h"),
        map(parse_time, ("2025-10-01", "2025-10-25")),
    )
    span = list(span)
    alone, beside = (var_of("BTCUSDT", {"BTCUSDT": btc} | more, *span) for more in ({}, stable))
    assert (np.abs(beside / alone - 1) < 0.03).mean() >= 0.98


def test_a_stablecoin_that_joins_ten_coins_costs_no_watched_pair():
    coins, listings = list("ABCDEFGHIJ"), {"PEG": Listing("PEG", "USDC", is_peg=True)}
    before, after = (config(s, pairs=None, listings=listings) for s in (coins, [*coins, "PEG"]))
    assert len(before.watched_pairs) == 45
    assert set(before.watched_pairs) < set(after.watched_pairs)
