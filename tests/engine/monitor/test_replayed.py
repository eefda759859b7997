"""Replays and crashes in a monitor's snapshot, and as bounds on a hedge."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tailwatch.core.contracts import listings_of
from tailwatch.files.crashes import library
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Replay, Scenario
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.monitor.hedge_advice import HedgeAdvisor, Limited
from tailwatch_engine.monitor.moment import Slow
from tailwatch_engine.monitor.slow_passes import finish
from tailwatch_engine.risk.hedge import Lot
from tailwatch_engine.risk.hedge_policy import HedgePolicy, Limit
from tailwatch_engine.risk.paths import PricePath
from tests.support.markets import EPOCH, config, minutes

BTC, ETH, SOL = minutes()
PATH = PricePath(
    EPOCH + 300 * np.arange(4),
    {
        BTC: np.array([[-0.01, 0.01, 0], [-0.1, 0, -0.05], [-0.05, -0.01, -0.02]]),
        ETH: np.array([[-0.01, 0.01, 0], [-0.3, 0, -0.1], [-0.1, -0.02, -0.03]]),
    },
)
BOOKS = tuple(
    Portfolio.of_weights(weights, name)
    for name, weights in {"pair": {ETH: 1e5, BTC: -1e5}, "sol": {SOL: 1e5}}.items()
)
CONFIG = config(
    portfolios=BOOKS,
    scenarios=(Scenario("then", 300, PATH.end),),
    replays={"then": set()},
    paths={"then": PATH},
    crashes=library(),
    listings=listings_of(minutes()),
    draws=1_024,
)


@cache
def fitted():
    replay = Replay(CONFIG, minutes())
    replay.advance_to(START)
    return replay.monitor


def test_a_replay_gives_its_end_its_worst_point_and_no_chance():
    (result,) = fitted().snapshot(explore=False).horizons[0].scenarios
    loss, worst = result.losses["pair"], result.worst["pair"]
    assert (loss.median, loss.p95, worst.loss) == pytest.approx((1_000, 20_000, 20_000))
    assert (worst.time, result.likelihood) == (EPOCH + 300, None)


def test_the_model_moves_a_symbol_with_no_bars_at_the_worst_point_too():
    (result,) = fitted().snapshot(explore=False).horizons[0].scenarios
    loss, worst = result.losses["sol"], result.worst["sol"]
    assert loss.median == pytest.approx(-1e5 * result.moves[SOL].median, rel=0.05)
    assert (worst.time, worst.loss) == (EPOCH + 300, loss.p95)
    assert worst.loss > -2e5 * result.moves[SOL].p05


def test_known_moves_need_no_model():
    replay = Replay(CONFIG, {s: bars.between(START - 600, START) for s, bars in minutes().items()})
    replay.advance_to(START)
    snapshot, whole = replay.monitor.snapshot(), fitted().snapshot(explore=False)
    (horizon,) = snapshot.horizons
    assert {risk.missing.cause for risk in horizon.portfolios} == {Cause.SHORT_HISTORY}
    assert horizon.scenarios[0].worst == {"pair": whole.horizons[0].scenarios[0].worst["pair"]}
    assert snapshot.crashes == whole.crashes


def test_crashes_are_slow_figures_and_do_not_outlive_a_price():
    now = fitted().moment({}, {}, {})
    assert (now.snapshot(Slow()).crashes, now.snapshot(Slow()).crash_status.absent) == (
        {},
        {"pair", "sol"},
    )
    slow = Slow(crashes=finish(now.crashes()))
    losses = [each.worst_loss for each in now.snapshot(slow).crashes["sol"]]
    assert (len(losses), losses) == (len(library()), sorted(losses, reverse=True))
    silent = fitted().moment({}, {(SOL, 60): Missing(Cause.STALE, "it is silent")}, {})
    assert list(silent.snapshot(slow).crashes) == ["pair"]


@pytest.mark.parametrize(
    ("scenario", "level", "most"),
    [("worst_crash", 0.5, 30_000), ("then", 0.95, 10_000), ("then", 0.5, 1_000)],
)
def test_a_hedge_brings_the_published_figure_to_its_target(scenario, level, most):
    def published(book):
        monitor.reconfigure(replace(CONFIG, portfolios=(book,)))
        snapshot = monitor.snapshot(explore=False)
        monitor.reconfigure(CONFIG)
        if scenario == "worst_crash":
            return snapshot.crashes["book"][0].worst_loss
        loss = snapshot.horizons[0].scenarios[0].losses["book"]
        return loss.median if level == 0.5 else loss.p95

    monitor, book = fitted(), Portfolio.of_weights({ETH: 1e5})
    limited = Limited(lambda each: Limit(each.loss_bound(None, scenario, level, most)), None)
    lots = {BTC: Lot(1, 1, 1, 1e6, 1e6)}
    advisor = HedgeAdvisor(CONFIG, {300: monitor.market(300)}, book, [limited], lots)
    assert advisor.figures(np.zeros(1)) == [pytest.approx(published(book))]
    (dollars,) = HedgePolicy().hedge(advisor.situation(1e5))
    hedged = Portfolio.of_weights({ETH: 1e5, BTC: dollars})
    assert advisor.figures(np.array([dollars])) == [pytest.approx(published(hedged))]
    assert published(hedged) < 0.55 * published(book)
