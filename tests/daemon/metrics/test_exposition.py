import math
import time
from dataclasses import replace

import numpy as np

from tailwatch.metrics.definitions import Metric
from tailwatch.metrics.exposition import Renderer, text_of
from tests.support.libraries import render_with_prometheus_client
from tests.support.live import POSITIONS, Scrape
from tests.support.markets import minutes
from tests.support.reports import report_of


def rendered(*samples):
    """As Prometheus's own client reads them."""
    found = Scrape(text_of(samples).decode()).samples
    return [(s.name, s.labels, s.value) for s in found if s.name.startswith("tailwatch")]


def test_values_by_instrument_or_by_last_labels_equal_a_sample_for_each():
    moves, name = Metric.STRESS_MOVE_RATIO, 'a "b"\\\né'
    singly = rendered(
        (moves, (name, "BTCUSDT", "linear", "p05"), -0.25),
        (moves, (name, "ETHUSDT", "spot", "p05"), np.float32(0.5)),
    )
    labels = {"scenario": name, "symbol": "ETHUSDT", "category": "spot", "statistic": "p05"}
    assert singly[1] == (moves.full_name, labels, 0.5)
    by_instrument = (moves, (name, "p05"), {"BTCUSDT": -0.25, "spot:ETHUSDT": np.float32(0.5)})
    last = {("BTCUSDT", "linear", "p05"): -0.25, ("ETHUSDT", "spot", "p05"): 0.5}
    assert rendered(by_instrument) == singly
    assert rendered((moves, (name,), last)) == singly


def test_the_unknown_is_left_out_and_infinity_is_written():
    found = rendered(
        (Metric.CLOCK_OFFSET_SECONDS, (), None),
        (Metric.PRICE_USD, (), {}),
        (Metric.FEED_AGE_SECONDS, (), {"BTCUSDT": math.inf, "ETHUSDT": 1e-300}),
    )
    assert [value for _, _, value in found] == [math.inf, 1e-300]


def test_a_whole_report_is_what_prometheus_client_would_write():
    report = report_of(
        minutes(),
        risk={"horizons": ["5m"]},
        portfolios={'a "b"\\é': {"positions": POSITIONS}},
        scenarios={"crash": {"horizon": "5m", "shocks": {"BTCUSDT": "-15%"}}},
    )
    ours, theirs = (
        sorted((s.name, sorted(s.labels.items()), s.value) for s in Scrape(text.decode()).samples)
        for text in (Renderer().render(report), render_with_prometheus_client(report))
    )
    assert len(ours) > 150
    assert ours == theirs


def test_a_report_that_is_scraped_again_has_the_same_figures_but_older_ages():
    report = report_of(minutes(), risk={"horizons": ["5m"]})
    report = replace(report, feed=replace(report.feed, ages={"BTCUSDT": 1.0}))
    renderer = Renderer()
    first = Scrape(renderer.scrape(report).decode())
    time.sleep(0.05)
    second = Scrape(renderer.scrape(report).decode())
    assert second.all("var_usd") == first.all("var_usd") != []
    assert second.value("feed_age_seconds") >= first.value("feed_age_seconds") + 0.04
    other = Scrape(renderer.scrape(report_of(minutes(3), risk={"horizons": ["1m"]})).decode())
    assert {each.labels["horizon"] for each in other.all("var_usd")} == {"1m"}
