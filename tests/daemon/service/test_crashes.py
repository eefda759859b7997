"""The library of crashes, and long replays, in a running daemon."""

from functools import cache

import numpy as np
import pytest

from tailwatch.files.crashes import library
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars
from tailwatch_engine.core.times import DAY, format_time, parse_time
from tailwatch_engine.data.bars import LOW
from tests.support.live import POSITIONS, desk, until
from tests.support.markets import minutes

CRASH, NOW = parse_time("2025-10-10"), parse_time("2025-10-11T12:00Z")
BTC, WICK = "BTCUSDT", CRASH + 77_040
THEN = {"portfolio": "main", "crash": "2025-10-10"}


@cache
def market():
    """The usual synthetic prices, moved to that October, with a wick of 25% in BTC."""
    found = {s: Bars(60, x.starts + NOW - START, x.values.copy()) for s, x in minutes().items()}
    found[BTC].values[found[BTC].starts.searchsorted(WICK), LOW] *= 0.75
    return found


def move(start, end=None):
    """BTC's, to its wick or to a close."""
    bars = market()[BTC]
    first, last = bars.closes_at(np.array([start, end or start]))
    return (last if end else bars.values[bars.starts.searchsorted(WICK), LOW]) / first - 1


async def test_own_bars_replace_a_stand_in_once_they_come_and_outlive_a_restart(tmp_path):
    def failing(exchange):
        exchange.faults.failing_urls = "interval=15&"

    limits = [{"measure": "stress", "scenario": "worst_crash", "max_usd": 1_000}]
    book = {"positions": POSITIONS[:1], "equity_usd": 40_000, "limits": limits}
    settings = {"portfolios": {"main": book}, "state_dir": tmp_path, "prepare": failing}
    async with desk(market(), NOW, **settings) as client:
        first, document = await client.scrape(), await client.json("/api/v1/risk")
        client.exchange.faults.failing_urls = ""
        trades = {"portfolio": "main", "trades": [{"symbol": BTC, "size": -0.5}]}
        answer = (await client.send("POST", "/api/v1/what-if", trades))[1]
        own = await client.when("crash_stood_in_usd", lambda dollars: not dollars, **THEN)
    held, crashes = first.value("exposure_usd"), document["crashes"]["main"]["losses"]
    assert first.value("crash_stood_in_usd", **THEN) == pytest.approx(held, rel=1e-2)
    assert first.value("crash_loss_usd", **THEN) == pytest.approx(0.16 * held, rel=0.02)
    assert own.value("crash_loss_usd", **THEN) == pytest.approx(-move(CRASH) * held, rel=1e-2)
    assert [each["name"] for each in crashes[:2]] == ["2020-03-12", "2021-05-19"]
    assert [each["liquidated"] for each in crashes[:2]] == [True, False]
    assert {each["name"] for each in crashes} == {x.name for x in library()} - {"2026-02-05"}
    assert document["limits"][0]["value"] == crashes[0]["worst_loss"]
    assert own.value("crash_margin_left_usd", crash="2020-03-12") < 0
    left = [answer[f"margin_{x}"]["left"]["worst_crash"]["median"] for x in ("before", "after")]
    assert left == pytest.approx([40_000 - 0.523 * held * x for x in (1, 0.5)], abs=0.01 * held)
    async with desk(market(), NOW, **settings) as client:
        assert (await client.scrape()).value("crash_stood_in_usd", **THEN) == 0
        assert not any("interval=15&" in url for _, url in client.exchange.rest.requests)


async def test_a_long_replay_keeps_its_exact_ends_and_its_worst_point():
    start, end = CRASH - 3_540, CRASH + DAY + 420
    then = {"horizon": "5m", "replay": f"{format_time(start)}/{format_time(end)}"}
    own = {"horizon": "5m", "shocks": {BTC: "-1%"}}
    limits = [
        {"measure": "stress", "scenario": "then", "max_usd": 1e6},
        {"measure": "stress", "scenario": "then", "statistic": "p95", "max_usd": 1e6},
        {"measure": "stress", "scenario": "worst_crash", "max_usd": 1e6},
    ]
    books = {"main": {"positions": POSITIONS[:1], "limits": limits}}
    scenarios = {"then": then, "worst_crash": own}
    async with desk(market(), NOW, portfolios=books, scenarios=scenarios) as client:

        async def replayed():
            document = await client.json("/api/v1/risk")
            return document["scenarios"][0]["worst"] and document

        document = await until(replayed)
    held, (scenario, _) = document["portfolios"][0]["exposures"][BTC], document["scenarios"]
    assert scenario["moves"][BTC]["median"] == pytest.approx(move(start, end))
    assert [limit["value"] / held for limit in document["limits"]] == pytest.approx(
        [-move(start, end), -move(start), 0.01], rel=0.02
    )
    assert (scenario["worst"]["main"]["time"], scenario["likelihood"]) == (format_time(WICK), None)
    assert len({limit["description"] for limit in document["limits"]}) == 3
