"""Alarms inside a monitor, where the model is estimated and not known."""

from dataclasses import replace

import numpy as np
import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars, InputError, PairCopula, Portfolio, Replay, fit
from tailwatch_engine.alarms.kinds import Kind
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.research.backtest.walk import run_backtest
from tests.support.alarms import T_PAIR
from tests.support.markets import EPOCH, bars_of, config, market_of, minutes


def hourly(*stretches, **changes):
    rng = np.random.default_rng(1)
    market = market_of(np.hstack([copula.sample(count, rng) for copula, count in stretches]).T)
    return market, config(market, horizons=(3600,), finest_bar=3600, pairs=None, **changes)


def hour(number):
    return EPOCH + 3600 * number


def test_a_constant_copula_raises_few_alarms_in_a_year_even_with_gaps():
    market, settings = hourly((T_PAIR, 2_000 + 8_760), pair_gauges=False)
    kept = np.arange(10_760) % 1_000 < 950
    market = {
        symbol: Bars(3600, bars.starts[kept], bars.values[kept]) for symbol, bars in market.items()
    }
    assert len(Replay(settings, market).incidents(hour(2_000), hour(10_760))) <= 4


def test_a_change_of_family_is_published_refitted_and_doubted_until_then():
    stretches = [
        (PairCopula.from_tau(family, 0.6), count)
        for family, count in (("gaussian", 2_100), ("clayton", 300))
    ]
    market, settings = hourly(*stretches)
    replay, states = Replay(settings, market), []
    for _ in replay.walk(hour(2_090), hour(2_280)):
        snapshot = replay.monitor.snapshot(explore=False)
        (result,) = snapshot.horizons
        changed = [alarm.time for alarm in snapshot.alarms.active if alarm.kind == "family_change"]
        refitted = bool(changed) and result.fit.cutoff > changed[0]
        states.append(
            (next(iter(result.pairs.values())).family, result.portfolios[0].in_doubt, refitted)
        )
        if refitted:
            break
    assert list(dict.fromkeys(states)) == [
        ("gaussian", False, False),
        ("clayton", True, False),
        ("clayton", False, True),
    ]
    assert sum(in_doubt for _, in_doubt, _ in states) <= 17


def test_a_misfit_puts_only_its_holders_in_doubt_and_its_refits_are_bounded():
    books = tuple(Portfolio.of_weights({symbol: 1}, symbol) for symbol in ("BTCUSDT", "ETHUSDT"))
    market, settings = hourly((T_PAIR, 2_200), portfolios=books, pair_gauges=False)
    market["ETHUSDT"].values[2_000:, :4] *= np.exp(-0.008 * np.arange(200))[:, None]
    replay = Replay(settings, market)
    kinds = {
        (a.kind, a.subject) for i in replay.incidents(hour(2_000), hour(2_200)) for a in i.alarms
    }
    (result,) = replay.monitor.snapshot().horizons
    assert ("model_misfit", "ETHUSDT") in kinds
    assert [risk.in_doubt for risk in result.portfolios] == [False, True]
    assert 3 <= result.fit.successes <= 2 + 200 // 16


def drifting():
    """It raises a misfit, and with it refits, and a shift too."""
    market, settings = hourly((T_PAIR, 2_200), pair_gauges=False)
    market["BTCUSDT"].values[2_000:, :4] *= np.exp(-0.012 * np.arange(200))[:, None]
    return market, settings


def test_only_the_kinds_asked_for_are_raised_or_read():
    market, settings = drifting()

    def raised_and_read(**changes):
        replay = Replay(replace(settings, **changes), market)
        raised = {i.latest.kind for i in replay.incidents(hour(2_000), hour(2_100))}
        return raised, {reading.kind for reading in replay.monitor.alarms().readings}

    assert raised_and_read()[0] >= {"model_misfit", "dependence_shift"}
    assert raised_and_read(alarm_kinds={"model_misfit"}) == ({"model_misfit"}, {"model_misfit"})
    with pytest.raises(InputError, match="'surge' is not a kind of alarm"):
        replace(settings, alarm_kinds={"surge"})


def test_a_backtest_follows_the_refits_that_alarms_ask_for():
    market, settings = drifting()

    def walked(**changes):
        forecasts = Replay(replace(settings, **changes), market).walk(hour(2_000), hour(2_100))
        return [[(m.var, m.cvar) for m in f.portfolios[0].measures] for f in forecasts]

    figures = run_backtest(settings, market, hour(2_000), hour(2_100)).figures
    assert figures == walked() != walked(alarm_kinds=set())


def test_a_surge_fires_within_the_bar_stays_and_then_clears():
    replay = Replay(config(), minutes())
    replay.advance_to(START)
    monitor = replay.monitor
    prices = monitor.snapshot().horizons[0].prices
    monitor.watch({symbol: Quote(START + 5, price) for symbol, price in prices.items()})
    assert monitor.alarms().active == ()
    monitor.watch({symbol: Quote(START + 6, 0.95 * price) for symbol, price in prices.items()})
    (alarm,) = monitor.alarms().active
    assert (alarm.kind, alarm.severity, alarm.time) == ("risk_surge", "critical", START + 6)
    for time, active in ((3_000, True), (4_000, False)):
        list(replay.walk(START + 1, START + time) if active else replay.advance_to(START + time))
        assert any(alarm.kind == "risk_surge" for alarm in monitor.alarms().active) == active


def test_only_forecasts_made_in_time_are_tested_for_breaches():
    market, settings = hourly((T_PAIR, 1_030), pair_gauges=False)
    for bars in market.values():
        bars.values[1_000:, :4] *= np.exp(-0.004 * np.cumsum(1.25 ** np.arange(30)))[:, None]
    live, catching_up = Replay(settings, market), Replay(settings, market)
    list(live.walk(hour(1_000), hour(1_020)))
    catching_up.advance_to(hour(1_000))
    assert [f.timely for f in catching_up.advance_to(hour(1_020))] == [False] * 19 + [True]
    found = [
        any(a.kind == "var_breaches" for a in each.monitor.alarms().active)
        for each in (live, catching_up)
    ]
    assert found == [True, False]


def test_recollected_forecasts_join_the_live_ones():
    replay = Replay(config(), minutes())
    (live,) = replay.advance_to(START)
    past = list(replay.monitor.iter_backcast(300))
    assert [forecast.time for forecast in past] == list(range(START - 120 * 300, START + 1, 300))
    assert past[-1].portfolios[0].measures[1].var == pytest.approx(
        live.portfolios[0].measures[1].var, rel=1e-6
    )
    assert all(forecast.results for forecast in past[1:])


def evidence(monitor):
    """By kind and subject, the sums of every test; and the divergence signal's."""
    state, found = monitor.checkpoint().horizons[300].evaluation, {}
    for detector in state.detectors.detectors:
        for subject, sums in zip(detector.subjects, detector.test.sums, strict=True):
            found.setdefault((detector.KIND, subject), sums)
    pairs = zip(state.divergence.pairs, state.divergence.variances, strict=True)
    return found | {("divergence", "/".join(pair)): variance for pair, variance in pairs}


PAIR, OTHER_PAIR = ("BTCUSDT", "ETHUSDT"), ("BTCUSDT", "SOLUSDT")
MORE = {
    "ADAUSDT": bars_of(np.random.default_rng(2).standard_t(5, 4_320) / 1e3, 60, START - 172_800)
}
CHANGES = {
    "portfolio": {"portfolios": (Portfolio.of_weights({"ETHUSDT": 1}, "a"), *config().portfolios)},
    "confidence": {"confidences": (0.95, 0.975, 0.99)},
    "pair": {"pairs": (OTHER_PAIR, PAIR)},
    "budget": {"false_alarms_per_year": 3},
    "symbol": {"symbols": (*minutes(), *MORE)},
}


@pytest.mark.parametrize("removed", [False, True], ids=["added", "removed"])
@pytest.mark.parametrize("what", CHANGES)
def test_a_change_of_subjects_keeps_the_evidence_on_the_others(what, removed):
    usual, market, end = config(pairs=(PAIR,)), minutes() | MORE, START + 3_000
    first, second = [usual, replace(usual, **CHANGES[what])][:: -1 if removed else 1]
    replay = Replay(first, market)
    list(replay.walk(START, end))
    monitor, before = replay.monitor, evidence(replay.monitor)
    monitor.reconfigure(second)
    for symbol in second.symbols:
        # A close with no bars has no outcome, so that any change of evidence is the new settings'.
        bars = market[symbol].between(0, end)
        monitor.add_bars(symbol, bars, through=end + 600)
    monitor.advance()
    while requests := monitor.fit_requests():
        monitor.accept_fit(fit(requests[0]))
        monitor.advance()
    after = evidence(monitor)
    kept = before.keys() & after.keys()
    assert {kind for kind, _ in kept} == {*Kind, "divergence"} - {"risk_surge", "peg_lost"}
    assert {("dependence_shift", "book"), ("model_misfit", "BTCUSDT")} <= kept
    assert (before.keys() != after.keys()) == (what in ("portfolio", "pair", "symbol"))
    for key in kept - {("model_misfit", "copula")}:
        assert np.max(before[key]) > 0, key
        np.testing.assert_array_equal(after[key], before[key], str(key))


def test_a_backcast_that_is_read_slowly_is_not_changed_by_the_bars_that_follow():
    replay = Replay(config(), minutes())
    replay.advance_to(START)
    at_once, slowly = list(replay.monitor.iter_backcast(300)), []
    for n, forecast in enumerate(replay.monitor.iter_backcast(300)):
        slowly.append(forecast)
        replay.advance_to(START + 60 * n)
    assert [(each.time, each.portfolios[0].measures) for each in slowly] == [
        (each.time, each.portfolios[0].measures) for each in at_once
    ]
