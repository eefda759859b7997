"""The whole daemon against the simulated exchange."""

import asyncio
import json
import subprocess
import time
from functools import partial
from operator import eq
from urllib.parse import urlencode

import jsonschema
import numpy as np
import pytest

from tailwatch.api.openapi import describe
from tailwatch.files.calendar import load_calendar
from tailwatch.metrics.definitions import Metric
from tailwatch.simulator.synthetic import BREAK_AFTER, CRASH_AFTER, START
from tailwatch_engine import Portfolio, Position, Replay
from tailwatch_engine.core.times import format_time, parse_time
from tests.support.live import POSITIONS, desk, until
from tests.support.markets import config, minutes

VAR = {"portfolio": "main", "horizon": "5m", "confidence": "0.99"}
# These wait for an alarm, fifty horizons, a delisting, a challenger, many trades, a peer, a key, an
# account, an option, a broken limit's hold, a limit's note, a firm, or a real market's calendar.
NOT_AT_FIRST = (
    *(m for m in Metric if "ORDERS" in m.name),
    Metric.DELISTING_SECONDS,
    Metric.POSITION_PROXIED_USD,
    Metric.POSITION_FORCED,
    Metric.SERIES_BREAKS,
    *(m for m in Metric if m.name.startswith("CHALLENGER")),
    Metric.ALERT_POSTS_TOTAL,
    Metric.HEDGE_PROPOSAL_QUANTITY,
    Metric.HEDGE_QUANTITY,
    Metric.HEDGE_UNNEEDED_USD,
    Metric.BREACH_UNHEDGED_SECONDS,
    Metric.KEY_EXPIRY_SECONDS,
    Metric.MARGIN_GAP_USD,
    Metric.PROFIT_FEES_USD,
    Metric.PROFIT_FUNDING_USD,
    Metric.LIMIT_NOTE_INFO,
    Metric.CALENDAR_LEFT_SECONDS,
    *(m for m in Metric if m.name.startswith(("GREEK", "OPTION", "IMPLIED", "MEMBER"))),
)
# Whether these are there yet depends on how far the market has played.
IN_TIME = (Metric.ALARM_EVIDENCE, Metric.DURATION_CONCORDANCE, Metric.GOODNESS_OF_FIT_P_VALUE)
TWO_BOOKS = {"main": {"positions": POSITIONS}, "btc": {"positions": POSITIONS[:1]}}


async def forecasts_through(client, end):
    """A row for each time, portfolio and confidence since the daemon started."""

    async def reached():
        points = (await client.json("/api/v1/history"))["horizons"]["5m"]
        return parse_time(points[-1]["time"]) >= end and points

    return [
        level | {"time": point["time"], "portfolio": name}
        for point in await until(reached)
        if not point["recomputed"] and parse_time(point["time"]) <= end
        for name, levels in point["risk"].items()
        for level in levels
    ]


def assert_equal_to_a_backtest(rows, end, model="default"):
    book = Portfolio("main", tuple(Position(p["symbol"], p["size"]) for p in POSITIONS))
    settings = config(portfolios=(book,), model=model, calendar=load_calendar(None))
    replay = Replay(settings, minutes())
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
    limits.append({"measure": "margin_rate", "max_ratio": 0.5})
    name = '<b>"desk"\\\n'
    books = {
        name: {
            "positions": POSITIONS,
            "limits": limits,
            "equity_usd": 1e5,
            "maintenance_margin_usd": 0,
        }
    }
    hedging = {"instruments": ["BTCUSDT"], "hold": "1h"}
    async with desk(
        portfolios=books, hedging=hedging, risk={"pairs": None, "horizons": ["5m", "24h"]}
    ) as client:
        await client.when("reverse_stress_loss_usd", horizon="5m")  # the slowest pass has ended
        client.exchange.speed = 100
        await client.when("trades_per_second", symbol="BTCUSDT")
        scrape = await client.when("realised_loss_usd", lambda _: True)
        for path, answers in ((p, a) for p, a in describe()["paths"].items() if "get" in a):
            now = (await client.json("/api/v1/risk"))["time"]
            query = f"?{urlencode({'portfolio': name, 'since': now})}&horizon=5m" * path.endswith(
                "explain"
            )
            status, text = await client.get(path + query)
            assert status == 200
            if content := answers["get"]["responses"]["200"]["content"].get("application/json"):
                jsonschema.validate(
                    json.loads(text), content["schema"] | {"components": describe()["components"]}
                )
        document = await client.json("/api/v1/risk")
        assert await client.get("/healthz") == (200, "ok\n")
    command = [program("promtool"), "check", "metrics"]
    checked = await asyncio.to_thread(
        subprocess.run, command, input=scrape.text, capture_output=True, text=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    names = {s.name for s in scrape.samples if s.name.startswith("tailwatch_")}
    assert names | {m.full_name for m in IN_TIME} == {
        m.full_name for m in Metric if m not in NOT_AT_FIRST
    }
    assert np.isfinite([sample.value for sample in scrape.samples]).all()
    var = scrape.value("var_usd", **VAR | {"portfolio": name})
    assert scrape.value("limit_use_ratio", measure="var") == pytest.approx(var / 100)
    assert scrape.value("risk_updated_timestamp_seconds", horizon="5m") == pytest.approx(
        time.time(), abs=100
    )
    assert START < scrape.value("market_time_seconds") <= client.exchange.now
    assert len(scrape.all("copula_rho", horizon="5m")) == 3
    assert scrape.all("var_usd", horizon="24h") == []
    assert scrape.value("risk_unavailable", horizon="24h", reason="short_history") == 1
    assert (document["ready"], document["source"], document["portfolios"][0]["portfolio"]) == (
        True,
        "synthetic",
        name,
    )


async def test_a_wild_print_is_capped_and_a_crash_raises_var_before_the_close():
    book = {"positions": POSITIONS, "equity_usd": 1e5, "maintenance_margin_usd": 0}
    async with desk(portfolios={"main": book}) as client:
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
    lost = calm.value("free_margin_usd") - crashed.value("free_margin_usd")
    assert lost == pytest.approx(0.05 * price, rel=0.01)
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


async def test_the_break_in_correlation_and_the_crash_raise_one_incident_each():
    async with desk(risk={"pairs": None}) as client:
        assert (await client.scrape()).value("alarms_total", kind="risk_surge", subject="main") == 0
        # The market stops within the surge's hold, however far the daemon has fallen behind.
        client.exchange.speed, client.exchange.end = 1_500, START + CRASH_AFTER + 1_800
        scrape = await client.when("alarm_active", kind="risk_surge", subject="main")
        for pair in ("BTCUSDT/SOLUSDT", "ETHUSDT/SOLUSDT"):  # these wait for any fit that is due
            await client.when("alarms_total", kind="dependence_shift", subject=pair)
        incidents = {}
        for incident in (await client.json("/api/v1/alarms"))["alarms"]:
            incidents.setdefault(incident["kind"], []).append(incident)
        await until(lambda: client.exchange.now == client.exchange.end)
        await client.exchange.advance_to(START + 6 * 3600)
        await client.when("goodness_of_fit_p_value", lambda p: 0 <= p <= 1, subject="copula")
    ((shift,), (surge,)) = incidents["dependence_shift"], incidents["risk_surge"]
    assert {"BTCUSDT/SOLUSDT", "ETHUSDT/SOLUSDT"} <= set(shift["subjects"])
    assert parse_time(shift["changed_at"]) == pytest.approx(START + BREAK_AFTER, abs=1_200)
    assert parse_time(surge["time"]) == pytest.approx(START + CRASH_AFTER, abs=720)
    assert scrape.value("alarms_total", kind="risk_surge", subject="main") == 1
    assert scrape.value("alarm_evidence", kind="risk_surge", name="multiple") >= 3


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
    assert scrape.value("stress_loss_usd", statistic="median") == pytest.approx(loss, rel=1e-3)


async def test_a_frame_from_the_far_future_does_not_freeze_the_price():
    async with desk() as client:
        exchange, future = client.exchange, (START + 10**8) * 1000
        frame = {
            "topic": "publicTrade.BTCUSDT",
            "ts": future,
            "data": [{"T": future, "p": "90000"}],
        }
        await next(iter(exchange.streams.clients)).send(frame)
        await asyncio.sleep(1)
        exchange.speed = 0
        await exchange.send_trades("BTCUSDT", [(exchange.now + 1, 70_000)])
        await exchange.send_mark("BTCUSDT", 70_000)
        await client.when("price_usd", lambda price: price == 70_000, symbol="BTCUSDT")


async def test_live_challengers_and_signals_are_published():
    pair = "BTCUSDT/SOLUSDT"
    challengers = [{"model": m, "pair": pair, "horizon": "5m"} for m in ("hmm", "gpcc-gaussian")]
    async with desk(challengers=challengers, risk={"pairs": [pair]}) as client:
        exchange = client.exchange
        before = await client.when("challenger_rho", model="gpcc-gaussian", statistic="p10")
        # A job is fitted on the rows already scored. Waiting for each makes the last fit the same
        # however slow the worker is.
        for rows in (18, 19):  # an hour into the break
            await exchange.advance_to(START + 300 * rows + 5)
            await client.when("challenger_observations", partial(eq, rows), model="hmm")
        after = await client.when("challenger_high_regime_ratio", lambda _: True)
        exchange.speed = 0
        await asyncio.sleep(0.3)
        for _ in range(130):  # ten trades a second, with long and short waits in turn
            times = exchange.now + np.array([0.02, 0.2, 0.22, 0.4, 0.42, 0.6, 0.62, 0.8, 0.82, 1])
            exchange.now += 1
            await exchange.send_trades("BTCUSDT", [(t, 90_000.0) for t in times.tolist()])
        await client.when("trades_per_second", lambda rate: 9.9 < rate < 10.1, symbol="BTCUSDT")
        await client.when("duration_concordance", lambda tau: tau < -0.5, symbol="BTCUSDT")
    low, middle, high = (
        before.value("challenger_rho", model="gpcc-gaussian", statistic=s)
        for s in ("p10", "estimate", "p90")
    )
    assert 0.3 < low < middle < high < 1
    assert after.value("challenger_high_regime_ratio") < 0.5
    assert np.isfinite(after.value("challenger_gain", model="hmm"))
    assert 0 < after.value("pair_divergence_probability_ratio", pair=pair) < 1
