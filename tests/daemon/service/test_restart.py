"""What the daemon keeps across a kill, and what it does with a file or a disk that is no good."""

import asyncio
import contextlib
import csv
import json
import sqlite3
import subprocess

import psutil
import pytest

from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tailwatch_engine.core.times import format_time, parse_time
from tests.support.hedging import LIMIT, SECRET, Inbox
from tests.support.hurried import start_daemon, stop
from tests.support.live import (
    POSITIONS,
    TAILWATCH,
    process,
    tailwatch,
    until,
)
from tests.support.markets import minutes
from tests.support.site import site

VAR = {"portfolio": "main", "horizon": "5m", "confidence": "0.99"}


async def test_after_a_kill_it_fetches_only_the_gap_and_refits_only_what_has_changed(tmp_path):
    risk = {"horizons": ["5m", "1h"], "draws": 2048, "pairs": []}
    async with site(tmp_path, START + 1_800, days=5) as desk:
        await desk.start(risk=risk)
        book = {"positions": POSITIONS[:1], "equity_usd": 50_000, "maintenance_margin_usd": 0}
        assert (await desk.push("pushed", **book))[1]["stored"]
        before = await desk.when("free_margin_usd", portfolio="pushed")
        await desk.play_until(START + 1_810, speed=10)
        await desk.kill()
        await desk.exchange.advance_to(START + 3_000)
        desk.exchange.rest.requests.clear()
        await desk.start(
            risk=risk | {"confidences": [0.9, 0.99]},
            scenarios={"fall": {"horizon": "1h", "shocks": {"ETHUSDT": "-5%"}}},
        )
        after = await desk.when("free_margin_usd", portfolio="pushed")
        assert len(desk.exchange.rest.requests) <= 25
        assert after.value("feed_bars_total", symbol="BTCUSDT", bar="1m") < 25
        assert desk.fits == []
        gained = after.value("free_margin_usd") - before.value("free_margin_usd")
        moved = after.value("price_usd", symbol="BTCUSDT") - before.value(
            "price_usd", symbol="BTCUSDT"
        )
        assert gained == pytest.approx(moved, abs=0.01)
        assert abs(moved) > 1
        points = (await desk.json("/api/v1/history"))["horizons"]["5m"]
        published = {parse_time(p["time"]) - START: p["published"] for p in points[-5:]}
        assert published == {1_800: ["main"], 2_100: [], 2_400: [], 2_700: []} | {
            3_000: ["main", "pushed"]
        }

        await desk.kill()
        await desk.start(risk=risk | {"horizons": ["5m", "15m", "1h"]})
        assert set(desk.fits) == {"15m"}
        await desk.kill()
        await desk.start(portfolios={"main": {"positions": POSITIONS}, "pushed": {"positions": []}})
        assert (await desk.scrape()).value("exposure_usd", portfolio="pushed")
        await desk.kill()
        await desk.start(portfolios={"pushed": {"positions": POSITIONS[1:2]}})
        assert [s.labels["symbol"] for s in (await desk.scrape()).all("exposure_usd")] == [
            "ETHUSDT"
        ]


async def test_what_was_stored_is_never_shown_as_fresh(tmp_path):
    async with site(tmp_path) as desk:
        await desk.start()
        await desk.play_until(START + 600)
        await desk.kill()
        for fault in ("the exchange is down", "its clock has gone back"):
            if fault == "the exchange is down":
                desk.exchange.faults.rest_statuses.extend([503] * 999)
            else:
                desk.exchange.faults.rest_statuses.clear()
                desk.exchange.now = START - 3_600
            desk.daemon = start_daemon(desk.values, desk.log)

            async def stale():
                scrape = await desk.scrape()
                assert scrape.all("var_usd") == scrape.all("price_usd") == []
                return scrape.value("risk_unavailable", reason="stale")

            await until(stale)
            await desk.kill()


async def test_an_alarm_and_a_proposal_are_neither_lost_nor_repeated(tmp_path):
    inbox = Inbox(status=500)
    async with site(tmp_path, START + CRASH_AFTER - 300) as desk, inbox.serving() as url:
        hedging = {"instruments": ["BTCUSDT"], "webhook_url": url, "webhook_secret": SECRET}
        await desk.start()
        await desk.play_until(START + CRASH_AFTER + 1_200, speed=500)
        (surge,) = await desk.incidents()
        await desk.kill()
        desk.exchange.speed = 0.01
        await desk.start(
            hedging=hedging | {"hold": "1s", "expires_after": "10m"},
            portfolios={"main": {"positions": POSITIONS, "limits": [LIMIT]}},
        )
        await until(lambda: inbox.posts)
        await desk.kill()
        inbox.status, refused = 204, len(inbox.posts)

        async def delivered():
            book = (await desk.json("/api/v1/risk"))["books"]["main"]
            return book["proposal"]["status"] == "delivered" and book["stands"]

        await desk.start()
        await until(delivered)
        await desk.push("other", positions=[])  # once this is stored, so is all before it
        await desk.kill()
        await desk.start()
        await until(delivered)
        await asyncio.sleep(2)
        assert inbox.posts == [inbox.posts[0]] * (refused + 1)
        (again,) = await desk.incidents()
        assert (again["id"], again["time"], again["active"]) == (surge["id"], surge["time"], True)
        assert (await desk.scrape()).value("alarms_total", kind="risk_surge", subject="main") == 1
        assert "risk_surge (critical)" not in desk.log.read_text()


def overwrite_the_middle(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 3 : len(data) // 2] = b"\xa5" * (len(data) // 2 - len(data) // 3)
    file.write_bytes(data)


def change(statement):
    def run(file):
        with contextlib.closing(sqlite3.connect(file)) as database, database:
            database.execute(statement)

    return run


async def test_a_damaged_file_is_set_aside_whole_and_the_daemon_goes_on(tmp_path):
    damages = (
        lambda file: file.write_bytes(b"not a database"),
        lambda file: file.write_bytes(file.read_bytes()[:50_000]),
        overwrite_the_middle,
        change("UPDATE checkpoints SET packed = substr(packed, 1, 40)"),
        change("UPDATE origin SET host = 'testnet.example'"),
    )
    async with site(tmp_path, days=0.5) as desk:
        await desk.start()
        for count, damage in enumerate(damages, 1):
            await stop(desk.daemon)
            damage(desk.file)
            damaged = desk.file.read_bytes()
            await desk.start()
            aside = list(desk.file.parent.glob("*.set-aside-*[0-9]"))
            assert len(aside) == count
            assert damaged in [path.read_bytes() for path in aside]
            assert (await desk.scrape()).value("storage_set_aside_total") == 1
            assert desk.fits or count in (2, 3)  # their checkpoints may be readable


async def test_a_second_daemon_and_a_newer_format_are_refused(tmp_path, monkeypatch):
    async with site(tmp_path, days=0.5) as desk:
        await desk.start()
        for name, value in desk.environment.items():
            monkeypatch.setenv(name, value)
        second = await asyncio.to_thread(tailwatch, "run")
        assert (second.returncode, "another daemon is using" in second.stderr) == (2, True)
        assert await desk.ready()
        await stop(desk.daemon)
        change("PRAGMA user_version = 99")(desk.file)
        before = {path: path.read_bytes() for path in desk.file.parent.iterdir()}
        newer = await asyncio.to_thread(tailwatch, "run")
    assert (newer.returncode, "is in format 99" in newer.stderr) == (2, True)
    assert {path: path.read_bytes() for path in desk.file.parent.iterdir()} == before


async def test_on_a_full_disk_risk_keeps_flowing_and_the_store_catches_up(tmp_path):
    async with site(tmp_path) as desk:
        await desk.start()
        daemon = psutil.Process(desk.daemon.pid)
        usual = daemon.rlimit(psutil.RLIMIT_FSIZE)
        daemon.rlimit(psutil.RLIMIT_FSIZE, (4_000, usual[1]))  # every write to the file now fails
        await desk.play_until(START + 900)
        await desk.when("storage_failing")
        answer = (await desk.push("late", positions=POSITIONS[:1]))[1]
        assert answer["stored"] is False
        assert (await desk.when("var_usd", **VAR | {"portfolio": "late"})).value("ready") == 1
        daemon.rlimit(psutil.RLIMIT_FSIZE, usual)
        await desk.when("storage_failing", lambda failing: not failing)
        await desk.kill()
        await desk.start()
        scrape = await desk.when("var_usd", **VAR | {"portfolio": "late"})
        assert scrape.value("feed_bars_total", symbol="BTCUSDT") <= 2
        assert (await desk.json(f"/api/v1/past?time={format_time(START + 600)}"))["forecasts"]


async def test_the_past_is_answered_exported_and_backtested(tmp_path):
    asked = START + CRASH_AFTER - 45
    async with site(tmp_path, asked - 15) as desk:
        desk.exchange.speed = 0.01
        await desk.start(portfolios={"=main": {"positions": POSITIONS}})
        desk.exchange.speed = 0
        await desk.exchange.advance_to(asked - 10)
        live = await desk.when("market_time_seconds", lambda now: now == asked - 10)
        await desk.play_until(asked + 1_500, speed=300)
        past = await desk.json(f"/api/v1/past?time={format_time(asked)}")
        later = await desk.json(f"/api/v1/past?time={format_time(asked + 600)}")
        assert (await desk.json("/api/v1/past?time=2001-01-01"))["shown"] == []
        assert (await desk.get("/api/v1/past?time=soon"))[0] == 400
        out, state = tmp_path / "out", desk.file.parent
        exported = await asyncio.to_thread(tailwatch, "export", out, "--state-dir", state)
    (shown,) = past["shown"]
    ends = {s: bars.between(0, asked - 15 + 300).close[-1] for s, bars in minutes().items()}
    loss = sum(
        p["size"] * (live.value("price_usd", symbol=p["symbol"]) - ends[p["symbol"]])
        for p in POSITIONS
    )
    assert shown["risk"][1]["var"] == pytest.approx(
        live.value("var_usd", confidence="0.99"), rel=0.05
    )
    assert (shown["loss"], shown["risk"][1]["breached"]) == (pytest.approx(loss, rel=0.03), True)
    assert (past["alarms"], [a["kind"] for a in later["alarms"]]) == ([], ["risk_surge"])

    assert exported.returncode == 0, exported.stderr
    rows = {
        name: list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))
        for name in ("forecasts", "shown", "alarms")
    }
    (forecast,) = later["forecasts"]
    row = [r for r in rows["forecasts"] if r["time"] == forecast["time"]][1]
    assert (row["portfolio"], float(row["var"]), float(row["loss"])) == (
        "'=main",
        forecast["risk"][1]["var"],
        forecast["loss"],
    )
    assert shown["loss"] in [float(r["loss"]) for r in rows["shown"] if r["loss"]]
    assert [r["kind"] for r in rows["alarms"]] == ["risk_surge"]

    flags = ("--weights", "BTCUSDT=1", "--horizon", "5m", "--at", forecast["time"], "--json")
    commands = [[*TAILWATCH, "risk", data, *flags] for data in (state, out / "linear-1m")]
    with (
        process(*commands[0], stdout=subprocess.PIPE) as one,
        process(*commands[1], stdout=subprocess.PIPE) as other,
    ):
        stored, from_csv = (json.loads(child.stdout.read())["risk"] for child in (one, other))
    assert stored[1]["var"] == pytest.approx(from_csv[1]["var"], rel=1e-9)
