"""Whatever goes wrong with one portfolio, the daemon lives and the others keep their figures."""

import asyncio
import contextlib
import json
import math
import random
import sqlite3
from unittest import mock

import pytest

from tailwatch.books.book import Book
from tailwatch.hedging.drafting import Drafter
from tailwatch.hedging.life import Life
from tailwatch.report.costs import TradingTerms
from tailwatch.simulator.synthetic import START
from tailwatch_engine.alarms.surge import measure_surges
from tailwatch_engine.core.times import format_time
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk import explain
from tailwatch_engine.risk.stress import Stress, StressLoss
from tests.support.hurried import start_daemon, stop
from tests.support.live import POSITIONS, desk, tailwatch, until
from tests.support.markets import minutes
from tests.support.options import key_of
from tests.support.site import site

LIMIT = {"measure": "cvar", "horizon": "5m", "confidence": 0.99, "max_equity_share": 1e-4}
SOUND = {"positions": POSITIONS, "equity_usd": 100_000}
MARKED = 0.777  # the size by which the bad book is known
FIGURES = ("var_usd", "cvar_usd", "stress_loss_usd", "gross_exposure_usd", "free_margin_usd")


def figures(scrape, portfolio, names=FIGURES):
    return [s.value for name in names for s in scrape.all(name, portfolio=portfolio)]


def unavailable(scrape):
    return [sample for sample in scrape.all("risk_unavailable") if sample.value]


def is_bad(value):
    """A book, or a valuation or an observation of one."""
    book = getattr(value, "book", getattr(value, "portfolio", value))
    return any(p.size == MARKED for p in getattr(book, "positions", ()))


def spoiled(owner, method, result=None):
    """For the bad book alone, the method raises or gives this result."""
    real = getattr(owner, method)

    def spoil(*arguments, **options):
        if not any(map(is_bad, arguments)):
            return real(*arguments, **options)
        return 1 / 0 if result is None else result

    return mock.patch.object(owner, method, spoil)


def spoiled_surges():
    def spoil(valuations, *others):
        return 1 / 0 if any(map(is_bad, valuations)) else measure_surges(valuations, *others)

    return mock.patch("tailwatch_engine.monitor.horizon.measure_surges", spoil)


async def test_a_fault_at_any_stage_costs_one_portfolio_its_figures_until_it_passes(caplog):
    faults = {
        "the book": (spoiled(Book, "derivatives"), "ZeroDivisionError"),
        "its equity": (spoiled(Book, "version"), "ZeroDivisionError"),
        "its valuation": (spoiled(Valuation, "row_of"), "ZeroDivisionError"),
        "its returns": (spoiled(Valuation, "returns"), "ZeroDivisionError"),
        "its exposure": (spoiled(explain, "exposure", (math.inf,)), "not a finite number"),
        "its surge": (spoiled_surges(), "ZeroDivisionError"),
        "its metrics": (spoiled(explain, "exposure", "no exposure"), "AttributeError"),
        "its limits": (spoiled(Book, "equity_at", math.nan), "not a finite number"),
    }
    portfolios = {"main": SOUND, "bad": {"equity_usd": 50_000, "limits": [LIMIT]}}
    options = {"api": {"write_token": "t"}, "bybit": {"stale_after": "10m"}}
    hedging = {"instruments": ["BTCUSDT"], "hold": "1s", "max_price_age": "10m"}

    async def push(size):
        body = {"positions": [{"symbol": "BTCUSDT", "size": size}]}
        await client.send("PUT", "/api/v1/portfolios/bad", body, Authorization="Bearer t")

    async def shown():
        return await client.json("/api/v1/risk")

    async with desk(portfolios=portfolios, hedging=hedging, **options) as client:
        await client.when("liquidation_chance_ratio", lambda _: True, portfolio="main")
        client.exchange.speed = 0
        await push(0)
        usual = figures(await client.scrape(), "main")
        for stage, (fault, reason) in faults.items():
            caplog.clear()
            with fault:
                await push(MARKED)
                scrape = await client.when("risk_unavailable", portfolio="bad", reason="error")
                assert figures(scrape, "bad", FIGURES[:-1]) == [], stage  # margin needs no model
                assert figures(scrape, "main") == pytest.approx(usual, rel=0.02), stage
                assert (reason in json.dumps(await shown())) == (stage != "its metrics"), stage
                assert reason in caplog.text, stage
                assert await client.ready(), stage
            await push(0)
            await client.when("gross_exposure_usd", lambda usd: usd == 0, portfolio="bad")

        # These cost it only its slow figures.
        for fault, reason in (
            (spoiled(Stress, "loss", StressLoss(1.0, math.nan, 1.0)), "not a finite"),
            (spoiled(Valuation, "free_margins"), "ZeroDivisionError"),
        ):
            caplog.clear()
            with fault:
                await push(MARKED)
                scrape, entries = await client.scrape(), (await shown())["portfolios"]
                (entry,) = (each for each in entries if each["portfolio"] == "bad")
                assert (reason in entry["stress_missing"]["detail"], bool(entry["risk"])) == (1, 1)
                assert scrape.all("stress_loss_usd", portfolio="bad") == []
                assert figures(scrape, "main") == pytest.approx(usual, rel=0.02)
                assert reason in caplog.text
            await push(0)

        async def has_reason(wanted=True):
            book = (await shown())["books"]["bad"]
            return ("ZeroDivisionError" in json.dumps(book)) == wanted

        # These cost it only its costs, or its hedge.
        drafting = mock.patch.object(Drafter, "hedge", side_effect=ZeroDivisionError)
        for fault in (
            spoiled(TradingTerms, "close_cost"),
            spoiled(Life, "seen"),
            drafting,
        ):
            with fault:
                await push(MARKED)
                await until(has_reason)
                assert figures(await client.scrape(), "main") == pytest.approx(usual, rel=0.02)
            await push(0)
            await until(lambda: has_reason(False))
        await push(MARKED)
        await client.when("hedge_proposal_quantity", portfolio="bad")

        with spoiled(Valuation, "returns"):
            trades = [{"symbol": "BTCUSDT", "size": MARKED}]
            question = {"portfolio": "main", "trades": trades}
            status, answer = await client.send("POST", "/api/v1/what-if", question)
            assert (status, "ZeroDivisionError" in json.dumps(answer)) == (200, True)
            await client.exchange.advance_to(START + 601)

            async def closes():
                points = (await client.json("/api/v1/history"))["horizons"]["5m"]
                return points[-1]["time"] == format_time(START + 600) and points[-1]

            assert (await until(closes))["risk"].keys() == {"main"}
            await until(lambda: "bad: no forecast is made: ZeroDivisionError" in caplog.text)


def edge_book(rng):
    """Each number is at one of its bounds, next to zero, or ordinary."""
    positive = [1e-12, 1.0, 1e15]
    kinds = [
        {"symbol": "BTCUSDT"},
        {"symbol": "ETHUSDT"},
        {"symbol": "BTCUSD", "category": "inverse"},
        {"symbol": "BTCPERP"},
        {"symbol": key_of(30, 85_000)},
    ]
    positions = [
        rng.choice(kinds)
        | {"size": rng.choice([-1, 1]) * rng.choice([5e-324, 1e-310, 1e-160, 1e-40, 1, 9.99e17])}
        | {"entry_price": rng.choice([None, *positive])}
        for _ in range(rng.choice([1, 1, 2, 5]))
    ]
    return {
        "positions": positions,
        "equity_usd": rng.choice([None, *positive]),
        "maintenance_margin_usd": rng.choice([None, 0, *positive]),
    }


async def test_books_at_the_edges_of_what_is_allowed_cost_a_sound_one_nothing(tmp_path):
    rng, btc = random.Random(26), minutes(0.5)["BTCUSDT"]
    market = minutes(0.5) | {"BTCUSD": btc, "BTCPERP": btc}
    symbols = [*minutes(0.5), "inverse:BTCUSD", "BTCPERP"]
    names = [f"edge{n}" for n in range(24)]
    limited = {name: {"limits": [LIMIT]} for name in names[:4]}
    settings = {
        "risk": {"horizons": ["5m"], "draws": 512, "pairs": [], "symbols": symbols},
        "scenarios": {"fall": {"horizon": "5m", "shocks": {"BTCUSDT": "-15%"}}},
        "hedging": {"instruments": ["BTCUSDT"], "hold": "1s"},
    }

    async def forecasts(place):
        async def reached():
            points = (await place.json("/api/v1/history"))["horizons"]["5m"]
            return points[-1]["time"] == format_time(START + 600) and points[-2:]

        await place.exchange.advance_to(START + 601)
        return [(point["risk"]["main"], point["losses"]["main"]) for point in await until(reached)]

    async with site(tmp_path / "alone", START + 10, market=market) as place:
        await place.start(portfolios={"main": SOUND}, **settings)
        alone = await forecasts(place)

    async with site(tmp_path / "beside", START + 10, market=market) as place:
        await place.start(portfolios={"main": SOUND, **limited}, **settings)
        for _ in range(2):
            pushes = [place.push(name, **edge_book(rng)) for name in names]
            assert {status for status, _ in await asyncio.gather(*pushes)} == {200}
            await until(place.ready)
        assert await forecasts(place) == alone
        for _ in range(2):
            scrape = await place.when("free_margin_usd", portfolio="main")
            assert [s for s in scrape.samples if not math.isfinite(s.value)] == []
            assert scrape.value("storage_set_aside_total") == 0
            valued = {s.labels["portfolio"] for s in scrape.all("var_usd")}
            why = {s.labels["portfolio"]: s.labels["reason"] for s in unavailable(scrape)}
            assert (why.keys(), len(valued) > 12) == ({*names} - valued, True)
            assert {*why.values()} <= {"error", "loading"}
            past = await place.json(f"/api/v1/past?time={format_time(START + 300)}")
            assert (past["skipped"], past["alarms"], bool(past["forecasts"])) == (0, [], True)
            assert len((await place.json("/api/v1/risk"))["books"]) == len(names) + 1
            await place.kill()
            await place.start()
    exported = tailwatch("export", tmp_path / "out", "--state-dir", place.file.parent)
    assert (exported.returncode, "skipped" in exported.stdout) == (0, False), exported.stderr


async def test_what_a_release_stored_of_an_absurd_book_stops_nothing(tmp_path):
    position = {"symbol": "BTCUSD", "category": "inverse", "size": 1e5, "entry_price": 1e-310}
    push = {"body": {"positions": [position]}, "came": 0, "replaces": ""}
    alarm = {
        "time": format_time(START),
        "kind": "risk_surge",
        "subject": "absurd",
        "severity": "critical",
        "horizon": "5m",
        "summary": "",
        "latest_summary": "",
        "changed_at": None,
        "cleared_at": None,
        "id": 1,
        "active": True,
        "subjects": [],
        "joined": [],
    }
    async with site(tmp_path, days=0.5) as place:
        await place.start()
        await stop(place.daemon)
        with contextlib.closing(sqlite3.connect(place.file)) as database, database:
            database.execute(
                "INSERT INTO shelves VALUES ('pushed', 'absurd', ?)", [json.dumps(push)]
            )
            for name, multiple in (("not finite", None), ("sound", 4.0)):
                text = json.dumps(alarm | {"evidence": {"multiple": multiple}})
                database.execute("INSERT INTO alarms VALUES (?, ?, NULL, ?)", (START, name, text))
        place.daemon = start_daemon(place.values, place.log)
        await until(lambda: place.daemon.exitcode or place.ready())
        assert place.daemon.is_alive()
        scrape = await place.when("risk_unavailable", portfolio="absurd", reason="error")
        assert scrape.value("storage_set_aside_total") == 0
        assert "positions.0.entry_price" in json.dumps(await place.json("/api/v1/risk"))
        past = await place.json(f"/api/v1/past?time={format_time(START + 1)}")
        assert (len(past["alarms"]), past["skipped"]) == (1, 1)
        assert (await place.push("absurd", positions=[position]))[0] == 400
        await place.push("absurd", positions=POSITIONS)
        await place.when("var_usd", portfolio="absurd", confidence="0.99")
    exported = tailwatch("export", tmp_path / "out", "--state-dir", place.file.parent)
    assert (exported.returncode, "skipped: 1" in exported.stdout) == (0, True), exported.stderr
