"""The record of a desk's day: its events, a look-back, why VaR moved, and the daily report."""

import asyncio
import csv
import json
import time
from collections import Counter
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from tailwatch.books.book import Book
from tailwatch.files.settings import validate_settings
from tailwatch.service.event_log import EventLog, Recorded
from tailwatch.settings.books import BOUNDS, Holding
from tailwatch.simulator.synthetic import START
from tailwatch.store.events import EventQuery, read_events
from tailwatch.store.format import open_to_write
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.times import format_time
from tests.support.hedging import LIMIT, SECRET, Inbox
from tests.support.life import AccountDesk
from tests.support.live import POSITIONS, tailwatch, until
from tests.support.options import key_of
from tests.support.site import site

PUT = {"symbol": key_of(30, 85_000), "size": -1}


def books(max_usd, note):
    limits = [LIMIT | {"max_usd": max_usd, "note": note}]
    return {
        "main": {"positions": [POSITIONS[0], PUT], "limits": limits, "equity_usd": 90_000},
        "firm": {"members": ["main"]},
    }


async def test_a_breach_and_a_raised_limit_are_on_record_after_a_kill(tmp_path):
    async def events(kind):
        return (await place.json(f"/api/v1/events?kind={kind}"))["events"]

    async def explained(since, name="main"):
        status, text = await place.get(f"/api/v1/explain?portfolio={name}&since={since}")
        return status == 200 and json.loads(text)

    async with site(tmp_path, days=0.5) as place, Inbox().serving() as url:
        hedging = {"instruments": ["BTCUSDT"], "hold": "1s", "webhook_secret": SECRET}
        await place.start(
            portfolios=books(2_000, "Agreed"),
            hedging=hedging | {"webhook_url": f"{url}?token=hidden"},
            risk=place.values["risk"] | {"symbols": ["ETHUSDT"]},
        )
        await place.play_until(START + 660, speed=300)
        calm = format_time(place.exchange.now - 1)
        await place.play_until(place.exchange.now + 2, speed=1)
        await place.push("main", positions=[POSITIONS[0], PUT, {"symbol": "ETHUSDT", "size": 300}])
        (broken,) = await until(lambda: events("limit_broken"))
        assert (broken["portfolio"], broken["bound"], broken["note"]) == ("main", 2_000, "Agreed")
        await until(lambda: events("hedge_proposed"))

        for name in ("main", "firm"):
            why = await until(lambda name=name: explained(calm, name))
            change = why["var_now"] - why["var_then"]
            assert sum(why["parts"].values()) == pytest.approx(change)
            assert why["parts"]["positions"] == pytest.approx(change, rel=0.02)
            assert [(t["symbol"], t["size_now"]) for t in why["trades"]] == [("ETHUSDT", 300)]
        for query, status in (
            ("explain?portfolio=main", 400),
            (f"explain?portfolio=man&since={calm}", 404),
            ("explain?portfolio=main&since=2001-01-01", 404),
            (f"explain?portfolio=main&since={calm}&horizon=2h", 400),
            ("past?time=2099-01-01", 400),
            ("events?kind=limit", 400),
            ("events?limit=0", 400),
        ):
            assert (await place.get(f"/api/v1/{query}"))[0] == status, query

        await place.kill()
        await place.start(portfolios=books(120_000, "=Raised <b>"), retention="91d")
        await until(lambda: events("limit_mended"))
        (changed,) = await events("limit_changed")
        assert (changed["old"], changed["new"], changed["note"]) == (2_000, 120_000, "=Raised <b>")
        (setting,) = await events("setting_changed")
        assert (setting["subject"], setting["old"], setting["new"]) == ("retention", "90d", "91d")
        (pushed,) = await events("book_pushed")
        assert pushed["new"]["ETHUSDT"] == 300
        assert [len(await events(kind)) for kind in ("limit_broken", "started")] == [1, 2]
        latest = await place.json("/api/v1/events?limit=1&portfolio=main")
        assert (latest["more"], latest["events"][0]["kind"]) == (True, "limit_mended")

        then = (await place.json(f"/api/v1/past?time={broken['time']}"))["books"]
        assert then["main"]["limits"][0]["use"] == pytest.approx(broken["value"] / 2_000, rel=0.05)
        assert 0 < then["main"]["margin"]["rate"] < 1
        assert [p["size"] for p in then["firm"]["positions"]] == [1, -1, 300]

        state, page = ("--state-dir", place.file.parent), tmp_path / "day.html"
        for command in (("export", tmp_path), ("report", "--day", "2040-01-09", "--out", page)):
            done = await asyncio.to_thread(tailwatch, *command, *state)
            assert done.returncode == 0, done.stderr
        done = await asyncio.to_thread(tailwatch, "report", "--day", "2040-01-01", *state)
        assert (done.returncode, "nothing is recorded" in done.stderr) == (2, True)
        stored = b"".join(each.read_bytes() for each in place.file.parent.iterdir())
    assert b"hidden" not in stored
    assert SECRET.encode() not in stored
    rows = list(csv.DictReader((tmp_path / "events.csv").read_text().splitlines()))
    assert [row["note"] for row in rows if row["kind"] == "limit_changed"] == ["'=Raised <b>"]
    text = page.read_text().partition("<h1>")[2]
    for expected in ("firm", "2020-03-12", "=Raised &lt;b&gt;", "was proposed", "too few outcomes"):
        assert expected in text


def test_a_limit_at_its_edge_is_broken_once_and_a_flood_of_pushes_is_thinned(tmp_path):
    def report(use, size):
        limit = SimpleNamespace(
            max_usd=1, warn_at=0.8, note="", **dict.fromkeys(BOUNDS - {"max_usd"})
        )
        figures = {"use": use, "value": use, "bound": 1, "summary": "", "limit": limit}
        uses = [SimpleNamespace(portfolio="x", name="gross", **figures)]
        books = {"x": Book("push", (Holding(symbol="BTCUSDT", size=size),))}
        quiet = SimpleNamespace(alarms=SimpleNamespace(incidents=()), records={})
        fields = {"now": START, "books": books, "snapshot": quiet, "hedging": quiet}
        log.record(SimpleNamespace(settings=settings, **fields), uses)

    with closing(open_to_write(tmp_path / "state")) as database:
        writer = SimpleNamespace(append=lambda write: write(database), put=Mock(), flushed=Mock())
        log = EventLog(writer, PersistentDict(writer, "recorded", Recorded), time.time)
        settings = validate_settings({}, "test")
        for size, use in enumerate([1.01, 0.99, None] * 50 + [0.5], 1):
            report(use, size)
        kinds = Counter(event.kind for event in read_events(database, EventQuery()))
    assert kinds == {"started": 1, "limit_broken": 1, "limit_mended": 1, "book_pushed": 20}


def test_a_hedge_is_dated_by_the_clock_that_proposed_it_and_not_by_the_hosts():
    desk, written = AccountDesk().propose(-5).see(30).fill(-5).see(10), []
    writer = SimpleNamespace(
        append=lambda write: written.append(write.args[0]), put=Mock(), flushed=Mock()
    )
    report = SimpleNamespace(
        now=START,
        settings=validate_settings({}, "test"),
        books={},
        snapshot=SimpleNamespace(alarms=SimpleNamespace(incidents=())),
        hedging=SimpleNamespace(records={"main": desk.records()}),
    )
    EventLog(writer, PersistentDict(writer, "recorded", Recorded), lambda: desk.now).record(
        report, []
    )
    times = {event.kind: event.time for event in written}
    assert times["hedge_proposed"] == format_time(START - 40)
    assert times["hedge_filled"] == format_time(START - 10)
