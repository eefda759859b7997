from dataclasses import replace

import numpy as np
import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars, Monitor, Portfolio, Position, Replay, Scenario, Shock, fit
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.model.fitting import Fit
from tests.support.markets import bars_of, config, minutes

END = START + 4 * 3600  # past at least one refit, and the crash


def figures(forecasts):
    return {f.time: [(m.var, m.cvar) for m in f.portfolios[0].measures] for f in forecasts}


def assert_same(ours, theirs):
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(list(ours.values()), list(theirs.values()), rtol=1e-6)


def started(market=None, **changes):
    market = market or minutes()
    replay = Replay(config(market, **changes), market)
    replay.advance_to(START)
    return replay.monitor


def feed(monitor, first, last, symbols=None):
    for symbol in symbols or monitor.config.symbols:
        monitor.add_bars(symbol, minutes()[symbol].between(first, last))
    return monitor.advance()


def answer(monitor):
    forecasts = []
    while requests := monitor.fit_requests():
        monitor.accept_fit(fit(requests[0]))
        forecasts += monitor.advance()
    return forecasts


def risk(monitor, *arguments):
    return monitor.snapshot(*arguments, explore=False).horizons[0].portfolios[0]


@pytest.fixture(scope="module")
def clean():
    replay = Replay(config(), minutes())
    forecasts = figures(replay.walk(START + 1, END))
    assert replay.monitor.fit_status(300).successes > 1
    return forecasts


@pytest.mark.parametrize("model", ["default", "classic", "vine"])
def test_changing_the_future_changes_no_earlier_forecast(model):
    cut, changed = START + 3600, {}
    for symbol, bars in minutes().items():
        values = bars.values.copy()
        values[bars.starts >= cut, :4] *= 0.8
        changed[symbol] = Bars(60, bars.starts, values)
    true, other = (
        figures(Replay(config(model=model), market).walk(START, cut + 300))
        for market in (minutes(), changed)
    )
    assert [time for time in true if true[time] != other[time]] == [cut + 300]


def test_a_cold_start_agrees_with_a_run_that_never_stopped(clean):
    for time in (START + 7200, END):
        assert_same(figures(Replay(config(), minutes()).advance_to(time)), {time: clean[time]})


def test_late_fits_give_the_same_forecasts_while_the_old_fit_serves(clean):
    monitor = started()
    cutoff = monitor.fit_status(300).cutoff
    forecasts = feed(monitor, START, END)
    assert monitor.fit_requests()
    assert forecasts[-1].time < END
    assert monitor.fit_status(300).cutoff == cutoff
    assert risk(monitor).measures[1].var == pytest.approx(clean[END][1][0], rel=0.5)
    assert_same(figures(forecasts + answer(monitor)), clean)


def test_a_late_symbol_gives_the_same_forecasts(clean):
    monitor = started()
    assert feed(monitor, START, END, ["BTCUSDT", "ETHUSDT"]) == []
    assert_same(figures(feed(monitor, START, END, ["SOLUSDT"]) + answer(monitor)), clean)


def test_bars_that_come_after_they_were_given_up_are_replayed(clean):
    monitor, time = started(), START + 600
    monitor.add_bars("SOLUSDT", Bars.of(60, [], []), through=time)
    feed(monitor, START, time, ["BTCUSDT", "ETHUSDT"])
    assert risk(monitor).measures[1].var != pytest.approx(clean[time][1][0], rel=1e-4)
    feed(monitor, START, time, ["SOLUSDT"])
    assert risk(monitor).measures[1].var == pytest.approx(clean[time][1][0], rel=1e-6)


def test_forecasts_and_fits_made_without_an_overdue_symbol_are_made_again_with_it(clean):
    other = Portfolio.of_weights({"ETHUSDT": 1}, "other")
    monitor = started(portfolios=(*config().portfolios, other))
    monitor.go_on_without("SOLUSDT", 60, END)
    meanwhile = feed(monitor, START, END, ["BTCUSDT", "ETHUSDT"]) + answer(monitor)
    assert [f.time for f in meanwhile] == list(clean)
    assert {(f.portfolios[0].missing.cause, f.portfolios[1].missing) for f in meanwhile} == {
        ("stale", None)
    }
    assert monitor.checkpoint().horizons[300].model.time == START
    assert_same(figures(feed(monitor, START, END, ["SOLUSDT"]) + answer(monitor)), clean)
    assert monitor.alarms().totals["risk_surge", "other"] == 1


def test_a_move_over_bars_that_have_not_come_is_not_read_as_one_bars():
    monitor = started()
    prices = monitor.snapshot().horizons[0].prices
    calm, sudden, slow = (
        risk(monitor, {s: Quote(START + after, share * price) for s, price in prices.items()})
        .measures[1]
        .var
        for after, share in ((5, 1), (5, 0.99), (6_000, 0.99))
    )
    assert sudden > 1.5 * calm
    assert slow < 1.2 * calm


def test_a_surge_seen_while_bars_are_behind_keeps_its_time_and_a_wild_time_raises_none():
    monitor = started()
    prices = monitor.snapshot().horizons[0].prices
    for after in (10**7, 7_200):
        monitor.watch({s: Quote(START + after, 0.7 * price) for s, price in prices.items()})
    assert [alarm.time for alarm in monitor.alarms().active] == [START + 7_200]


def test_a_repeated_bar_changes_nothing():
    monitor = started()
    before = risk(monitor)
    monitor.add_bars("BTCUSDT", Bars.of(60, [START - 60], [1.0]))
    assert monitor.advance() == []
    assert risk(monitor) == before


def test_a_failed_fit_leaves_the_last_good_one_serving():
    monitor = started()
    cutoff = monitor.fit_status(300).cutoff
    feed(monitor, START, END)
    monitor.accept_fit(Fit(300, monitor.fit_requests()[0].cutoff, None, "it broke"))
    assert {len(forecast.portfolios[0].measures) for forecast in monitor.advance()} == {2}
    status = monitor.fit_status(300)
    assert (status.cutoff, status.failures, status.last_failure) == (cutoff, 1, "it broke")


@pytest.mark.parametrize("model", ["default", "classic"])
def test_a_crash_within_the_bar_raises_var_and_is_not_committed(model):
    book = Portfolio("book", (Position("BTCUSDT", size=2),))
    monitor = started(model=model, portfolios=(book,))
    calm = risk(monitor)
    price = 0.95 * calm.exposures["BTCUSDT"] / 2
    crashed = risk(monitor, {"BTCUSDT": Quote(START + 5, price)})
    assert crashed.exposures["BTCUSDT"] == pytest.approx(2 * price)
    assert crashed.measures[1].var > 1.5 * calm.measures[1].var
    assert risk(monitor).measures == calm.measures


def test_a_quiet_forming_bar_does_not_lower_var():
    monitor = started()
    quotes = {
        s: Quote(START + 1, price) for s, price in monitor.snapshot().horizons[0].prices.items()
    }
    assert risk(monitor, quotes).measures[1].var >= risk(monitor).measures[1].var


def test_an_outage_or_an_unknown_symbol_hides_only_what_depends_on_it():
    books = [Portfolio.of_weights({"BTCUSDT": 1, s: 1}, s) for s in ("ETHUSDT", "SOLUSDT", "NOPE")]
    scenarios = tuple(Scenario(s, 300, (Shock(s, -0.1),)) for s in ("BTCUSDT", "SOLUSDT"))
    monitor = started(portfolios=tuple(books), scenarios=scenarios, pairs=None)
    (result,) = monitor.snapshot({}, {("SOLUSDT", 60): Missing(Cause.STALE, "silent")}).horizons
    assert [p.missing and p.missing.cause for p in result.portfolios] == [None, "stale", "unpriced"]
    assert [bool(p.measures or p.ladder) for p in result.portfolios] == [True, False, False]
    assert list(result.pairs) == [("BTCUSDT", "ETHUSDT")]
    assert list(result.scenarios[0].losses) == ["ETHUSDT"]
    assert list(result.scenarios[0].moves) == list(result.volatility) == ["BTCUSDT", "ETHUSDT"]
    assert result.scenarios[1].missing.cause == "stale"


def test_the_same_positions_get_the_same_figures_whatever_else_is_held(clean):
    other = Portfolio.of_weights({"ETHUSDT": -5}, "other")
    both = replace(
        config(), portfolios=(*config().portfolios, other), symbols=config().symbols[::-1]
    )
    assert_same(figures(Replay(both, minutes()).walk(START + 1, END)), clean)


def test_a_horizon_without_history_is_left_out_while_the_others_are_served():
    short, long = started(horizons=(300, 86_400)).snapshot().horizons
    assert short.portfolios[0].measures
    assert long.portfolios[0].missing.cause == "short_history"
    assert "has 1 of the 90 horizons of 24h" in long.portfolios[0].missing.detail


def test_a_new_listing_has_a_proxy_until_it_has_200_bars():
    market = minutes() | {"SOLUSDT": minutes()["SOLUSDT"].between(START - 180 * 60, END)}
    forecasts = list(Replay(config(), market).walk(START, START + 1800))
    assert [list(f.portfolios[0].proxied) for f in forecasts] == [["SOLUSDT"]] * 4 + [[]] * 3


def test_a_market_that_has_stopped_is_named():
    returns = np.random.default_rng(1).standard_t(5, 600) / 200
    bars = bars_of(np.append(returns, np.zeros(30)))
    bars.values[600:, 4] = 0
    replay = Replay(config(["BTCUSDT"], horizons=(3600,), finest_bar=3600), {"BTCUSDT": bars})
    missing = replay.advance_to(bars.end)[-1].portfolios[0].proxied["BTCUSDT"].why
    assert (missing.cause, missing.detail) == ("stopped", "BTCUSDT has not traded for 30h")


def test_a_constant_price_is_left_out_and_the_rest_are_fitted():
    flat = Bars.of(60, minutes()["BTCUSDT"].starts, 1.0)
    (result,) = started(minutes() | {"SOLUSDT": flat}).snapshot().horizons
    assert result.portfolios[0].proxied["SOLUSDT"].why == Missing(
        Cause.FIT_FAILED, "SOLUSDT: the price hardly ever moves"
    )
    assert list(result.volatility) == ["BTCUSDT", "ETHUSDT"]


def test_before_any_bar_everything_is_loading():
    assert risk(Monitor(config())).missing.cause == "loading"


def test_a_new_symbol_joins_between_closes_while_the_rest_is_served():
    pair = ("BTCUSDT", "ETHUSDT")
    monitor = started({symbol: minutes()[symbol] for symbol in pair})
    books = (*config().portfolios, Portfolio.of_weights({"BTCUSDT": 1}, "btc"))
    monitor.reconfigure(config(portfolios=books))

    def causes():
        return [p.missing and p.missing.cause for p in monitor.snapshot().horizons[0].portfolios]

    assert [f.time for f in feed(monitor, START, START + 420, pair)] == [START + 300]
    assert causes() == ["loading", None]
    feed(monitor, 0, START + 420, ["SOLUSDT"])
    assert causes() == ["loading", None]
    answer(monitor)
    assert causes() == [None, None]
    fresh = started()
    feed(fresh, START, START + 420)
    assert risk(monitor).measures[1].var == pytest.approx(risk(fresh).measures[1].var, rel=0.05)


def test_new_positions_need_no_refit_and_a_new_model_or_horizon_gets_one():
    monitor = started()
    before = risk(monitor).measures[1].var
    doubled = Portfolio.of_weights({"BTCUSDT": 1, "ETHUSDT": 0.6, "SOLUSDT": 0.4})
    monitor.reconfigure(config(portfolios=(doubled,)))
    assert (monitor.advance(), monitor.fit_requests()) == ([], [])
    assert risk(monitor).measures[1].var == pytest.approx(2 * before)
    monitor.reconfigure(config(("BTCUSDT",), model="classic", horizons=(300, 600)))
    monitor.advance()
    assert risk(monitor).measures
    assert [request.spec.name for request in monitor.fit_requests()] == ["classic"] * 2
    answer(monitor)
    assert [list(h.volatility) for h in monitor.snapshot().horizons] == [["BTCUSDT"]] * 2


def test_a_history_that_was_given_up_at_the_start_is_fitted_as_soon_as_it_comes():
    monitor = Monitor(config())
    monitor.add_bars("SOLUSDT", Bars.of(60, [], []), through=START + 60)
    feed(monitor, 0, START + 60, ["BTCUSDT", "ETHUSDT"])
    answer(monitor)
    assert risk(monitor).missing.cause == "short_history"
    feed(monitor, 0, START + 60, ["SOLUSDT"])
    answer(monitor)
    assert risk(monitor).measures


def test_the_first_symbol_back_from_an_outage_does_not_take_its_drift_for_a_crash():
    monitor = started(portfolios=(Portfolio("btc", (Position("BTCUSDT", 1),)),))
    closes = {symbol: bars.between(0, START).close[-1] for symbol, bars in minutes().items()}

    def var(**seconds_on):
        quotes = {s: Quote(START + seconds_on.get(s, 0), 0.988 * p) for s, p in closes.items()}
        stale = {(s, 60): Missing(Cause.STALE, "silent") for s in closes if s not in seconds_on}
        return monitor.snapshot(quotes, stale).horizons[0].portfolios[0].measures[-1].var

    all_back = var(**dict.fromkeys(closes, 3_000))
    assert var(**dict.fromkeys(closes, 30)) > 2 * all_back
    assert var(BTCUSDT=3_000) == pytest.approx(all_back, rel=0.02)
    # Among live symbols, one with a wild time still cannot hide a crash.
    assert var(BTCUSDT=3_000, ETHUSDT=30, SOLUSDT=30) > 2 * all_back


def test_a_mended_bar_gives_the_figures_and_the_fit_of_a_run_that_never_saw_the_wrong_one():
    values, true = minutes()["BTCUSDT"].values.copy(), started()
    wrong = true.fit_status(300).cutoff - 600, START - 60
    values[np.isin(minutes()["BTCUSDT"].starts, wrong), :4] *= 0.9
    monitor = started(minutes() | {"BTCUSDT": Bars(60, minutes()["BTCUSDT"].starts, values)})
    assert risk(monitor).measures[1].var > 2 * risk(true).measures[1].var
    monitor.add_bars("BTCUSDT", minutes()["BTCUSDT"].between(wrong[0], START), mend=True)
    monitor.advance()
    (request,) = monitor.fit_requests()
    np.testing.assert_array_equal(
        request.panel.prices[-1_000:, 0, 2], minutes()["BTCUSDT"].between(0, START).close[-1_000:]
    )
    answer(monitor)
    assert risk(monitor).measures[1].var == pytest.approx(risk(true).measures[1].var, rel=0.05)
    then, (now,) = (feed(each, START, START + 300) for each in (true, monitor))
    held = now.results[0].loss  # the book is in weights, so the wrong close sized nothing
    assert held == pytest.approx(then[0].results[0].loss)


def test_a_replay_loses_only_the_holders_of_a_symbol_that_is_stale_awaited_or_not_modelled():
    books = tuple(Portfolio.of_weights({s: 1}, s) for s in minutes())
    shocks = tuple(Shock(symbol, -0.1) for symbol in ("BTCUSDT", "SOLUSDT", "NEWUSDT"))
    scenarios, replays = (Scenario("then", 300, shocks),), {"then": {"ETHUSDT"}}
    monitor = started(portfolios=books, scenarios=scenarios, replays=replays)
    stale = Missing(Cause.STALE, "silent")
    (result,) = monitor.snapshot({}, {("SOLUSDT", 60): stale}).horizons[0].scenarios
    assert {name: loss.p95 for name, loss in result.losses.items()} == {
        "BTCUSDT": pytest.approx(0.1)
    }
    assert (list(result.moves), result.likelihood) == (["BTCUSDT"], None)
    (result,) = monitor.snapshot({}, {(s, 60): stale for s in minutes()}).horizons[0].scenarios
    assert result.missing


def test_a_forecast_has_each_pairs_gauges_as_a_snapshot_at_that_close_does():
    replay = Replay(config(pairs=None), minutes())
    forecast, (horizon,) = replay.advance_to(START)[-1], replay.monitor.snapshot().horizons
    assert len(horizon.pairs) == 3
    for name in ("rho", "nu", "delta"):
        assert getattr(forecast, name) == {p: getattr(d, name) for p, d in horizon.pairs.items()}
