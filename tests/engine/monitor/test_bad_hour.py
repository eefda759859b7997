"""The figures when BTC falls first, when a crash is minutes old, and at a scheduled release."""

from functools import cache

import numpy as np
import pytest

from tailwatch.files.prices import load_prices
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars, Calendar, Event, Portfolio, Replay, Scenario, Shock
from tailwatch_engine.core.times import HOUR, MINUTE, parse_time
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.monitor.moment import Slow
from tests.support.markets import BOOK, config, minutes, rescaled

HORIZONS = (5 * MINUTE, HOUR)
ETH = Portfolio.of_weights({"ETHUSDT": 1}, "eth")
SPREAD = Portfolio.of_weights({"ETHUSDT": 1, "BTCUSDT": -1.3}, "spread")
CRASHES = tuple(Scenario(str(h), h, (Shock("BTCUSDT", -0.15),)) for h in HORIZONS)
RELEASE = Event(START + 90 * MINUTE, "cpi")


def replay_of(market, time, **changes):
    usual = {"horizons": HORIZONS, "portfolios": (ETH, SPREAD), "scenarios": CRASHES}
    replay = Replay(config(tuple(market), **usual | changes), market)
    replay.advance_to(time)
    return replay


@cache
def calm():
    return replay_of(minutes(12), START).monitor


def quotes_after(**falls):
    closes = calm().market(HOUR).prices
    return {s: Quote(START + 20, closes[s] * (1 - falls.get(s, 0))) for s in BOOK}


def crash_losses(snapshot):
    losses = (h.scenarios[0].losses["eth"] for h in snapshot.horizons)
    return np.array([(each.median, each.p95) for each in losses])


@pytest.mark.parametrize("fall", [0.01, 0.05])
def test_stress_holds_when_btc_alone_falls_in_a_forming_bar_or_a_closed_one(fall):
    before = crash_losses(calm().snapshot(explore=False))
    forming = calm().snapshot(quotes_after(BTCUSDT=fall), explore=False)
    market = minutes(12) | {"BTCUSDT": rescaled(minutes(12)["BTCUSDT"], START, 1 - fall)}
    closed = replay_of(market, START + 5 * MINUTE).monitor.snapshot(explore=False)
    for snapshot in (forming, closed):
        assert crash_losses(snapshot) / before == pytest.approx(1.05, abs=0.25)


def test_the_ladder_and_reverse_stress_hold_too():
    before, after = (
        calm().snapshot(quotes).horizons[0].portfolios[0]
        for quotes in ({}, quotes_after(BTCUSDT=0.05))
    )
    for move in (-0.3, -0.05, 0.1):
        assert after.ladder[move].median / before.ladder[move].median == pytest.approx(1, abs=0.3)
    assert after.reverse.moves["BTCUSDT"] / before.reverse.moves["BTCUSDT"] < 1.5


def test_a_coin_that_has_jumped_alone_does_not_multiply_btcs_crash():
    before = crash_losses(calm().snapshot(explore=False))
    after = crash_losses(calm().snapshot(quotes_after(ETHUSDT=0.03), explore=False))
    assert (after / before)[:, 0].max() < 1.5


def test_stress_holds_in_the_real_minutes_in_which_btc_most_outran_eth(market_data):
    market = load_prices(market_data / "binance-spot-1m-2021-05", ["BTCUSDT", "ETHUSDT"]).found
    btc, eth = (np.diff(np.log(bars.close)) for bars in market.values())
    ends = market["BTCUSDT"].starts[1:] + MINUTE
    lead = np.where(ends > parse_time("2021-05-08"), np.abs(btc) - np.abs(eth), 0)
    times = sorted(ends[lead.argsort()[-12:]].tolist())
    replay = replay_of(market, times[0] - HOUR, horizons=HORIZONS[:1], scenarios=CRASHES[:1])
    losses = {}
    for time in sorted({*times, *(time - HOUR for time in times)}):
        replay.advance_to(time)
        losses[time] = crash_losses(replay.monitor.snapshot(explore=False))[0, 0]
    assert min(losses[time] / losses[time - HOUR] for time in times) > 0.8


@pytest.mark.parametrize("falls", [dict.fromkeys(BOOK, 0.1), {"ETHUSDT": 0.05}, {"BTCUSDT": -0.05}])
def test_in_a_crash_a_longer_horizon_has_no_less_risk(falls):
    short, long = calm().snapshot(quotes_after(**falls), explore=False).horizons
    for near, far in zip(short.portfolios, long.portfolios, strict=True):
        assert all(a.var < b.var for a, b in zip(near.measures, far.measures, strict=True))


def test_in_calm_a_shorter_horizon_changes_no_figure():
    alone = replay_of(minutes(12), START, horizons=(HOUR,), scenarios=()).monitor
    ours, theirs = (m.snapshot(explore=False).horizon(HOUR).portfolios for m in (alone, calm()))
    assert [each.measures for each in ours] == [each.measures for each in theirs]


@pytest.mark.parametrize(("horizon", "least_rise"), [(5 * MINUTE, 6), (HOUR, 2.5)])
def test_a_release_is_announced_comes_as_announced_and_is_no_surge(horizon, least_rise):
    market = {}
    for symbol, bars in minutes(12).items():  # one bar again and again, so that σ stays level
        values, first = bars.values.copy(), bars.starts.searchsorted(START - 12 * HOUR)
        values[first:] = values[first - 1, 3] * np.array([1, 1.001, 0.999, 1, 1])
        market[symbol] = Bars(MINUTE, bars.starts, values)
    calendar = Calendar.of([RELEASE])
    replay = replay_of(market, START, calendar=calendar, horizons=(horizon,), scenarios=())
    before, highest = replay.monitor.snapshot(), 0
    for time in range(RELEASE.time - horizon, RELEASE.time + 1, horizon // 10):
        replay.advance_to(time)
        quotes = {s: Quote(time + 5, p) for s, p in replay.monitor.market(horizon).prices.items()}
        snapshot = replay.monitor.moment(quotes, {}, {}, watch=True).snapshot(Slow())
        risk = snapshot.horizons[0].portfolios[0]
        highest = max(highest, risk.measures[-1].var)
        assert not snapshot.alarms.incidents
    calm_risk = before.horizons[0].portfolios[0]
    assert (before.next_event, calm_risk.scheduled) == (RELEASE, 1)
    assert highest == pytest.approx(calm_risk.at_event.measures[-1].var, rel=0.1)
    assert highest / calm_risk.measures[-1].var == pytest.approx(risk.scheduled, rel=0.15)
    assert risk.scheduled > least_rise
