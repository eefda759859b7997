"""Time that is gone over again changes nothing that was published."""

import numpy as np
import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import Monitor, Portfolio, Position
from tests.engine.monitor.test_state_machine import answer, feed, started
from tests.support.markets import config, minutes

END, OTHERS = START + 1_800, ["BTCUSDT", "ETHUSDT"]


def books(size):
    return (Portfolio("btc", (Position("BTCUSDT", size),)), *config().portfolios)


def breach_evidence(monitor):
    detectors = monitor.checkpoint().horizons[300].evaluation.detectors.detectors
    return next(d for d in detectors if d.KIND == "var_breaches").test.sums[:2]


def said(forecasts):
    return [
        (f.portfolios[0].measures, [r.loss for r in f.results if r.portfolio == "btc"])
        for f in forecasts
    ]


@pytest.mark.parametrize("restart", [False, True])
def test_figures_losses_and_the_evidence_of_breaches_stand_though_positions_have_changed(restart):
    monitor, steady, first = started(portfolios=books(1)), started(portfolios=books(1)), []
    for time in range(START + 300, END + 1, 300):
        monitor.go_on_without("SOLUSDT", 60, time)
        first += feed(monitor, time - 300, time, OTHERS) + answer(monitor)
        feed(steady, time - 300, time)
        answer(steady)
    monitor.reconfigure(config(portfolios=books(-50)))
    if restart:
        saved, monitor = monitor.checkpoint(), Monitor(monitor.config)
        for symbol, bars in minutes().items():
            monitor.add_bars(symbol, bars.between(0, END if symbol in OTHERS else START))
        monitor.restore(saved)
    again = feed(monitor, START, END, ["SOLUSDT"]) + answer(monitor)
    assert len(again) == 6
    assert said(again) == said(first)
    assert all(
        f.portfolios[1].measures and not g.portfolios[1].measures
        for f, g in zip(again, first, strict=True)
    )
    assert breach_evidence(steady).min() > 1
    np.testing.assert_allclose(breach_evidence(monitor), breach_evidence(steady), rtol=0.02)
    feed(monitor, END, END + 900)
    answer(monitor)
    assert len(monitor.checkpoint().horizons[300].published) <= 2


def test_a_forecast_that_an_outage_kept_off_show_is_no_evidence_of_breaches():
    monitor = started(portfolios=books(1))
    for time in range(START + 300, END + 1, 300):
        for symbol, bars in minutes().items():
            monitor.add_bars(symbol, bars.between(time - 300, time))
        assert monitor.advance([("BTCUSDT", 60)])
    assert 0 < breach_evidence(monitor).max() < 4  # only the first was on show
