"""Under `classic`, the figures come from the pairs' published copulas."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import optimize, special
from scipy.stats import qmc

from tailwatch_engine import Portfolio, Replay, Scenario, Shock
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.monitor.calculator import stress_of
from tests.support.markets import EPOCH, config, market_of, minutes, whole_account

HOUR = 3_600
PAIR = BTC, ETH = "BTCUSDT", "ETHUSDT"
STUDENT, GUMBEL = PairCopula("student", (0.8, 4.0)), PairCopula("gumbel", (2.44,), 180)
BOOKS = {"long": (0.5, 0.5), "short": (-0.5, -0.5), "hedged": (-1.0, 1.0)}


def hourly(**changes):
    usual = {"model": "classic", "horizons": (HOUR,), "finest_bar": HOUR, "pairs": None}
    return config(PAIR, **(usual | changes))


def market(*stretches):
    rng = np.random.default_rng(1)
    return market_of(np.hstack([copula.sample(count, rng) for copula, count in stretches]).T)


@cache
def replayed(truth):
    books = [
        Portfolio.of_weights(dict(zip(PAIR, w, strict=True)), name=n) for n, w in BOOKS.items()
    ]
    scenarios = tuple(Scenario(s, HOUR, (Shock(s, -0.08),)) for s in PAIR)
    settings = hourly(portfolios=tuple(books), scenarios=scenarios, draws=16_384)
    replay = Replay(settings, market((truth, 1_100)))
    replay.advance_to(EPOCH + 1_000 * HOUR)
    replay.advance_to(EPOCH + 1_010 * HOUR)
    return replay.monitor.snapshot().horizon(HOUR), replay.monitor.market(HOUR).distribution


def peer(published):
    if published.family == "student":
        values = np.array([[published.rho], [published.nu]])
        return pv.Bicop(family=pv.BicopFamily.student, parameters=values)
    values = np.array([[published.delta]])
    return pv.Bicop(family=pv.BicopFamily.gumbel, rotation=180, parameters=values)


@pytest.mark.parametrize("truth", [STUDENT, GUMBEL], ids=lambda copula: copula.name)
def test_var_and_cvar_are_pyvinecopulibs_for_the_published_parameters(truth):
    figures, distribution = replayed(truth)
    published = figures.pairs[PAIR]
    assert (published.family, published.in_var) == (truth.name, True)
    u = qmc.Sobol(2, rng=0).random_base2(17)
    u[:, 1] = peer(published).hinv1(np.asfortranarray(u))
    moves = distribution.moves(special.ndtri(u))
    for risk in figures.portfolios:
        losses = -moves @ BOOKS[risk.portfolio]
        assert risk.copula == "vine"
        for measure in risk.measures:
            var = np.quantile(losses, measure.confidence)
            expected = var, losses[losses > var].mean()
            assert (measure.var, measure.cvar) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("truth", [STUDENT, GUMBEL], ids=lambda copula: copula.name)
@pytest.mark.parametrize("given", [0, 1])
def test_stress_on_either_symbol_is_pyvinecopulibs_too(truth, given):
    figures, distribution = replayed(truth)
    shocked = special.ndtr(distribution.scores(np.full(2, -0.08))[given])
    copula = peer(figures.pairs[PAIR])

    def miss(score, level):  # its own inverse is good only to 1e-6, which is too rough this far out
        return copula.hfunc1(np.array([[shocked, special.ndtr(score)]]))[0] - level

    other = [optimize.brentq(miss, -6, 6, level) for level in (0.05, 0.5, 0.95)]
    expected = distribution.moves(np.column_stack((other, other)))[:, 1 - given]
    result = figures.scenarios[given]
    found = result.moves[PAIR[1 - given]]
    assert result.copula == "vine"
    assert [found.p05, found.median, found.p95] == pytest.approx(expected, rel=0.02)


def test_a_shock_out_of_the_vines_reach_is_left_to_the_t_copula_and_the_others_still_follow():
    figures, distribution = replayed(STUDENT)
    calm = replace(distribution, volatility=distribution.volatility / 30)
    near, far, further = (
        stress_of(hourly(), calm, Scenario("s", HOUR, (Shock(BTC, move),)))
        for move in (-0.001, -0.1, -0.3)
    )
    assert (near.copula, far.copula, further.copula) == ("vine", "t", "t")
    assert further.moves()[ETH].median < 2 * far.moves()[ETH].median < 0
    edge = figures.copula.reach[0]
    for move in (edge + 0.001, edge - 0.001):
        stress = stress_of(hourly(), distribution, Scenario("s", HOUR, (Shock(BTC, move),)))
        assert figures.rung_copula(figures.portfolios[0], move) == stress.copula


def test_the_published_parameters_follow_the_papers_recursions():
    replay = Replay(hourly(), market((STUDENT, 1_100)))
    before, after = replay.walk(EPOCH + 1_001 * HOUR, EPOCH + 1_002 * HOUR)
    returns = np.log([after.prices[s] / before.prices[s] for s in PAIR])
    product = (returns / before.outlook.volatility).prod()
    (pair,) = replay.monitor.serving_fit(HOUR).model.pairs
    links = {
        "rho": lambda rho: np.log((1 + rho) / (1 - rho)),
        "nu": lambda nu: np.log(1 / (nu - 2)),
        "delta": lambda delta: np.log(1 / (delta - 1)),
    }
    recursions = (*pair.student.recursions, *pair.gumbel.recursions)
    for (name, link), r in zip(links.items(), recursions, strict=True):
        then, now = (link(getattr(each, name)[PAIR]) for each in (before, after))
        assert now != then
        assert now == pytest.approx(r.r0 + r.r1 * product + r.s1 * then)


def snapshot_of(bars, **changes):
    replay = Replay(config(tuple(bars), model="classic", **changes), bars)
    replay.advance_to(bars[BTC].end - 600)
    return replay.monitor.snapshot().horizon(300)


def test_the_first_tree_holds_the_watched_pairs_whether_or_not_they_are_published():
    watched = ((BTC, "SOLUSDT"), ("SOLUSDT", ETH))  # and not BTC with ETH, the most dependent
    figures = snapshot_of(minutes(), pairs=watched)
    assert figures.copula.first_tree.keys() == set(watched)
    for pair, edge in figures.copula.first_tree.items():
        each = figures.pairs[pair]
        published = (each.rho, each.nu) if each.family == "student" else (each.delta,)
        assert (each.in_var, each.family, published) == (True, edge.name, edge.parameters)
    quiet = snapshot_of(minutes(), pairs=watched, pair_gauges=False)
    assert not quiet.pairs
    assert quiet.portfolios[0].measures == figures.portfolios[0].measures


def test_a_pair_outside_the_first_tree_or_of_a_spread_is_only_an_indicator():
    figures = snapshot_of(whole_account(), pairs=None)
    in_var = {pair for pair, each in figures.pairs.items() if each.in_var}
    assert (len(figures.pairs), len(in_var)) == (10, 3)
    assert not any("spot:BTCUSDT" in pair for pair in in_var)
    assert figures.pairs[BTC, "spot:BTCUSDT"].tau > 0.8


def test_an_alarm_has_the_family_chosen_again_and_a_restart_agrees():
    bars = market((STUDENT, 2_050), (PairCopula("clayton", (2.9,)), 250))
    settings, start = hourly(draws=256), EPOCH + 2_050 * HOUR
    replay, families, forecasts = Replay(settings, bars), {}, []
    for forecast in replay.walk(start, start + 240 * HOUR):
        families[forecast.time] = forecast.outlook.vine.pairs[0].name
        alarms = [a for i in replay.monitor.alarms().incidents for a in i.alarms]
        if forecasts or any(alarm.kind == "family_change" for alarm in alarms):
            if not forecasts:
                saved = replay.monitor.checkpoint()
            forecasts.append(forecast)
        if len(forecasts) == 20:
            break
    # No scheduled refit falls in these hours.
    assert (families[start], families[forecasts[-1].time]) == ("student", "gumbel180")
    assert replay.monitor.fit_status(HOUR).cutoff > start

    restarted = Replay(settings, bars)
    for symbol in PAIR:
        restarted.monitor.add_bars(symbol, bars[symbol].between(EPOCH, forecasts[0].time))
    restarted.monitor.restore(saved)
    again = restarted.advance_to(forecasts[-1].time)
    assert [f.portfolios for f in again] == [f.portfolios for f in forecasts[1:]]
