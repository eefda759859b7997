"""Prompt figures, and slow ones from an earlier moment beside them."""

import pickle
from dataclasses import replace
from functools import cache
from unittest import mock

import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Position, Replay, Scenario, Shock
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.monitor.moment import Slow
from tailwatch_engine.monitor.slow_passes import finish
from tests.support.markets import config, minutes

BTC, ETH, HORIZON = "BTCUSDT", "ETHUSDT", 300
BOOKS = (Portfolio("btc", (Position(BTC, 1),)), Portfolio("eth", (Position(ETH, 10),)))
CRASH = Scenario("crash", HORIZON, (Shock(BTC, -0.15),))
CONFIG = config(portfolios=BOOKS, scenarios=(CRASH,), draws=1_024)


@cache
def fitted():
    replay = Replay(CONFIG, minutes())
    replay.advance_to(START)
    return replay.monitor


def moment(quotes=None, outages=None, **changes):
    fitted().reconfigure(replace(CONFIG, **changes))
    return fitted().moment(quotes or {}, outages or {}, {})


def slow_of(now):
    return Slow(finish(now.stress(Slow())), finish(now.ladders([HORIZON])))


def test_var_comes_before_any_slow_figure_and_then_all_are_the_whole_snapshots():
    now = moment()
    (prompt,) = now.snapshot(Slow()).horizons
    assert (bool(prompt.portfolios[0].measures), prompt.portfolios[0].ladder) == (True, {})
    assert (prompt.scenarios[0].missing.cause, prompt.stress.absent) == (
        Cause.LOADING,
        {"btc", "eth"},
    )
    assert now.snapshot(slow_of(now)).horizons == fitted().snapshot().horizons


def test_earlier_stress_keeps_its_own_time_beside_new_var():
    slow, fallen = slow_of(calm := moment()), {BTC: Quote(START + 5, 85_000)}
    (then,), later = calm.snapshot(slow).horizons, moment(fallen).snapshot(slow)
    (now,) = later.horizons
    assert now.portfolios[0].measures[0].var > 2 * then.portfolios[0].measures[0].var
    assert (now.scenarios, now.stress.time, later.time) == (then.scenarios, START, START + 5)
    assert later.has_current_stress("btc")


def test_a_trade_outdates_only_its_own_books_stress():
    slow, traded = slow_of(moment()), BOOKS[0].plus([Position(BTC, 1)])
    (now,) = moment(portfolios=(traded, BOOKS[1])).snapshot(slow).horizons
    assert now.stress.outdated == now.ladders.outdated == {"btc"}


@pytest.mark.parametrize(("symbol", "losses"), [(ETH, ["btc"]), (BTC, [])])
def test_no_slow_figure_outlives_the_price_that_it_needs(symbol, losses):
    slow, silent = slow_of(moment()), {(symbol, 60): Missing(Cause.STALE, "it is silent")}
    (now,) = moment(outages=silent).snapshot(slow).horizons
    assert (list(now.scenarios[0].losses), symbol in now.scenarios[0].moves) == (losses, False)
    assert [risk.portfolio for risk in now.portfolios if risk.ladder] == losses


def test_a_scenario_that_has_changed_shows_nothing_of_the_old_one():
    slow, deeper = slow_of(moment()), replace(CRASH, shocks=(Shock(BTC, -0.3),))
    (result,) = moment(scenarios=(deeper,)).snapshot(slow).horizons[0].scenarios
    assert (result.missing.cause, result.losses) == (Cause.LOADING, {})


def test_a_replay_that_learns_another_symbols_move_keeps_the_figures_that_it_had():
    slow = slow_of(moment(replays={"crash": {ETH}}))
    fuller = replace(CRASH, shocks=(*CRASH.shocks, Shock(ETH, -0.2)))
    (result,) = (
        moment(scenarios=(fuller,), replays={"crash": set()}).snapshot(slow).horizons[0].scenarios
    )
    assert (result.missing, list(result.losses)) == (None, ["btc"])


def test_a_slow_figure_that_fails_costs_no_var_and_no_other_book():
    def reverse(calculator, valuation):
        assert valuation.portfolio.name != "eth", "planted"

    now = moment()
    with mock.patch("tailwatch_engine.monitor.slow_passes._reverse", reverse):
        (found,) = now.snapshot(slow_of(now)).horizons
    assert [(bool(r.measures), bool(r.ladder)) for r in found.portfolios] == [(1, 1), (1, 0)]
    assert "planted" in found.ladders.failed["eth"].detail


def test_a_snapshot_holds_no_market_model_or_array():
    moment()
    stored = pickle.dumps(fitted().snapshot())
    assert [
        word for word in (b"Market", b"Valuation", b"Distribution", b"ndarray") if word in stored
    ] == []
