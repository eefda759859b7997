"""The whole daemon against the simulated exchange."""

import asyncio
import subprocess
import time

import numpy as np
import pytest

from tailwatch.publish.catalogue import Metric
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Position, Replay
from tailwatch_engine.times import format_time, parse_time
from tests.support.live import POSITIONS, desk, until
from tests.support.markets import config, minutes

VAR = {"portfolio": "main", "horizon": "5m", "confidence": "0.99"}
TWO_BOOKS = {"main": {"positions": POSITIONS}, "btc": {"positions": POSITIONS[:1]}}


async def forecasts_through(client, end):
    async def reached():
        rows = (await client.json("/api/v1/forecasts"))["forecasts"]
        return rows and parse_time(rows[-1]["time"]) >= end and rows

    return [row for row in await until(reached) if parse_time(row["time"]) <= end]


def assert_equal_to_a_backtest(rows, end, model="default"):
    book = Portfolio("main", tuple(Position(p["symbol"], p["size"]) for p in POSITIONS))
    replay = Replay(config(portfolios=(book,), model=model), minutes())
    expected = [
        (format_time(f.time), m.var, m.cvar)
        for f in replay.walk(START, end)
        for m in f.portfolios[0].measures
    ]
    assert replay.monitor.fit_status(300).successes > 1
    assert [row["time"] for row in rows] == [time for time, *_ in expected]
    np.testing.assert_allclose(
        [(r["var"], r["cvar"]) for r in rows], [e[1:] for e in expected], rtol=1e-6
    )


@pytest.mark.parametrize("model", ["default", "classic"])
async def test_a_replay_through_the_sockets_equals_a_backtest(model):
    async with desk(risk={"model": model}) as client:
        client.exchange.speed = 3_000
        rows = await forecasts_through(client, START + 5 * 3600)
    assert_equal_to_a_backtest(rows, START + 5 * 3600, model)


async def test_drops_lost_candles_and_failed_requests_change_no_forecast():
    async with desk() as client:
        exchange = client.exchange
        exchange.speed = 1_500
        exchange.faults.muted.add("kline.1.ETHUSDT")
        await until(lambda: exchange.now > START + 3600)
        exchange.faults.muted.clear()
        exchange.faults.rest_statuses.extend([502, 429])
        exchange.streams.drop_clients()
        rows = await forecasts_through(client, START + 4 * 3600)
        scrape = await client.scrape()
    assert scrape.value("feed_reconnects_total") == 1
    assert scrape.value("feed_gaps_total", symbol="ETHUSDT") >= 1
    assert_equal_to_a_backtest(rows, START + 4 * 3600)


async def test_every_metric_is_published_and_promtool_accepts_them(program):
    limits = [{"measure": "var", "horizon": "5m", "confidence": 0.99, "max_usd": 100}]
    name = '<b>"desk"\\\n'
    books = {name: {"positions": POSITIONS, "limits": limits}}
    async with desk(portfolios=books, risk={"pairs": None, "horizons": ["5m", "24h"]}) as client:
        scrape = await client.scrape()
        document = await client.json("/api/v1/risk")
        assert await client.get("/healthz") == (200, "ok\n")
    command = [program("promtool"), "check", "metrics"]
    checked = await asyncio.to_thread(
        subprocess.run, command, input=scrape.text, capture_output=True, text=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    assert {s.name for s in scrape.samples if s.name.startswith("tailwatch_")} == {
        m.full_name for m in Metric
    }
    assert np.isfinite([sample.value for sample in scrape.samples]).all()
    var = scrape.value("var_usd", **VAR | {"portfolio": name})
    assert scrape.value("limit_use_ratio") == pytest.approx(var / 100)
    assert scrape.value("risk_updated_timestamp_seconds", horizon="5m") == pytest.approx(
        time.time(), abs=100
    )
    assert scrape.value("market_time_seconds") == pytest.approx(START, abs=300)
    assert len(scrape.all("copula_rho", horizon="5m")) == 3
    assert scrape.all("var_usd", horizon="24h") == []
    assert scrape.value("risk_unavailable", horizon="24h", reason="short_history") == 1
    assert (document["ready"], document["source"], document["portfolios"][0]["portfolio"]) == (
        True,
        "synthetic",
        name,
    )


async def test_a_wild_print_is_capped_and_a_crash_raises_var_before_the_close():
    async with desk() as client:
        exchange = client.exchange
        exchange.speed = 0
        await exchange.advance_to(START + 121)
        await exchange.advance_to(START + 122)
        calm = await client.when("market_time_seconds", lambda now: now >= START + 122)
        price = calm.value("price_usd", symbol="BTCUSDT")
        await exchange.send_trades("BTCUSDT", [(START + 123, price / 2)])
        wild = await client.when("market_time_seconds", lambda now: now >= START + 123)
        assert wild.value("var_usd", **VAR) == pytest.approx(calm.value("var_usd", **VAR), rel=0.02)
        await exchange.send_trades("BTCUSDT", [(START + 124, price * 0.95)])
        exchange.now = START + 124
        await exchange.send_mark("BTCUSDT", price * 0.95)
        crashed = await client.when("price_usd", lambda now: now < 0.96 * price, symbol="BTCUSDT")
    assert crashed.value("var_usd", **VAR) > 1.5 * calm.value("var_usd", **VAR)
    assert crashed.value("feed_bars_total", symbol="BTCUSDT") == calm.value(
        "feed_bars_total", symbol="BTCUSDT"
    )


def silence(faults):
    faults.muted.add("SOLUSDT")


def withhold_bars(faults):
    faults.muted.add("kline.1.SOLUSDT")
    faults.broken_history.add("SOLUSDT")


@pytest.mark.parametrize("fault", [silence, withhold_bars])
async def test_a_bad_symbol_makes_only_its_holders_stale_until_it_recovers(fault):
    async with desk(portfolios=TWO_BOOKS, bybit={"stale_after": "3s"}) as client:
        faults, client.exchange.speed = client.exchange.faults, 120
        fault(faults)
        stale = await client.when("risk_unavailable", portfolio="main", reason="stale")
        assert (
            stale.all("var_usd", portfolio="main")
            == stale.all("stress_loss_usd", portfolio="main")
            == []
        )
        status, reason = await client.get("/readyz")
        assert (status, "SOLUSDT" in reason) == (503, True)
        then = stale.value("market_time_seconds")
        assert {row["portfolio"] for row in await forecasts_through(client, then + 300)} == {
            "main",
            "btc",
        }
        await until(lambda: client.ready("?portfolio=btc"))
        later = await client.scrape()
        updated = "risk_updated_timestamp_seconds"
        assert later.value(updated, portfolio="main") == stale.value(updated, portfolio="main")
        faults.muted.clear()
        faults.broken_history.clear()
        await until(client.ready)


async def test_an_unknown_symbol_is_unpriced_while_the_rest_carries_on(caplog):
    typo = {"positions": [*POSITIONS[:1], {"symbol": "ETHUSTD", "size": 1}]}
    spot = {"positions": [POSITIONS[0] | {"category": "spot"}]}
    async with desk(portfolios={"typo": typo, "spot": spot}) as client:
        scrape = await client.scrape()
    assert "Bybit lists no linear symbol ETHUSTD; did you mean ETHUSDT?" in caplog.text
    assert scrape.value("position_unpriced", symbol="ETHUSTD") == 1
    assert scrape.value("risk_unavailable", portfolio="typo", reason="unpriced") == 1
    assert {sample.labels["portfolio"] for sample in scrape.all("var_usd")} == {"spot"}


async def test_it_is_alive_but_not_ready_while_the_exchange_is_down():
    async with desk(
        prepare=lambda e: e.faults.rest_statuses.extend([503] * 999), ready=False
    ) as client:
        assert (await client.get("/healthz"))[0] == 200
        assert await client.get("/readyz") == (503, "main, 5m: loading: history is loading\n")
        assert (await client.scrape()).all("var_usd") == []
        client.exchange.faults.rest_statuses.clear()
        await until(client.ready)


async def test_a_past_period_is_replayed_on_todays_book():
    first, last = START - 7200, START - 3600
    scenarios = {"then": {"horizon": "5m", "replay": f"{format_time(first)}/{format_time(last)}"}}
    async with desk(scenarios=scenarios) as client:
        scrape = await client.when("stress_info", scenario="then")
    moves = {
        s: np.divide(*bars.closes_at(np.array([last, first]))) - 1 for s, bars in minutes().items()
    }
    loss = -sum(move * scrape.value("exposure_usd", symbol=s) for s, move in moves.items())
    assert scrape.value("stress_loss_usd", statistic="p95") == pytest.approx(loss, rel=1e-4)
