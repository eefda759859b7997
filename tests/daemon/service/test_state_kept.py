"""What was acknowledged or shown survives backups, damage, new host names and rollbacks."""

import asyncio
import contextlib
import shutil
import sqlite3

import pytest

from tailwatch.simulator.synthetic import START
from tailwatch.store.format import reading
from tailwatch_engine import Bars
from tailwatch_engine.core.times import format_time
from tests.daemon.service.test_restart import change
from tests.support.exchange import Exchange
from tests.support.hurried import start_daemon, stop
from tests.support.live import POSITIONS, running, until
from tests.support.markets import minutes
from tests.support.site import site

BTC = POSITIONS[:1]
RISK = {"horizons": ["5m", "2m"], "draws": 512, "pairs": []}


async def books(place):
    return set((await place.json("/api/v1/risk"))["books"])


async def set_aside(place):
    return (await place.scrape()).value("storage_set_aside_total")


async def remembers(place, time=START + 300):
    past = await place.json(f"/api/v1/past?time={format_time(time)}")
    return bool(past["shown"] and past["forecasts"])


@contextlib.asynccontextmanager
async def used(folder):
    """A site with two pushed books and some history, whose daemon has stopped."""
    async with site(folder, START + 290, days=0.5) as place:
        await place.start(risk=RISK)
        for name in ("one", "two"):
            assert (await place.push(name, positions=BTC))[1]["stored"]
        await place.play_until(START + 610, speed=600)
        await stop(place.daemon)
        yield place


async def test_a_push_survives_a_question_about_the_past_a_backup_and_a_kill(tmp_path):
    async with site(tmp_path, days=0.5) as place:
        await place.start()
        await place.json("/api/v1/past")
        with (
            contextlib.closing(sqlite3.connect(place.file)) as live,
            contextlib.closing(sqlite3.connect(tmp_path / "copy.sqlite")) as copy,
        ):
            live.backup(copy)
        assert place.file.with_suffix(".sqlite-wal").exists()
        assert (await place.push("late", positions=BTC))[1]["stored"]
        await place.kill()
        await place.start()
        assert await books(place) == {"main", "late"}


@pytest.mark.parametrize("fault", ["log removed", "file replaced"])
async def test_a_push_survives_files_that_were_changed_under_the_daemon(tmp_path, fault):
    async with site(tmp_path, days=0.5) as place:
        await place.start()
        if fault == "log removed":
            for suffix in ("-wal", "-shm"):
                place.file.with_suffix(f".sqlite{suffix}").unlink()
        else:
            shutil.copy(place.file, tmp_path / "copy").replace(place.file)
        assert (await place.push("late", positions=BTC))[1]["stored"]
        await place.kill()
        await place.start()
        assert await books(place) == {"main", "late"}


async def test_a_push_waits_for_a_slow_disk_and_spares_books_that_could_not_be_read(tmp_path):
    async with used(tmp_path) as place:
        (place.file.parent / "pushed.spare").unlink()
        with contextlib.closing(sqlite3.connect(place.file, isolation_level=None)) as other:
            other.execute("PRAGMA locking_mode = EXCLUSIVE")
            other.execute("BEGIN EXCLUSIVE")
            await place.start()
            assert await books(place) == {"main"}
            assert (await place.scrape()).value("positions_unsure") == 1
        await place.when("storage_failing", lambda failing: not failing)
        with contextlib.closing(sqlite3.connect(place.file, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            asyncio.get_running_loop().call_later(1.3, other.rollback)
            assert (await place.push("three", positions=BTC))[1]["stored"]
        await place.kill()
        await place.start()
        assert await books(place) == {"main", "one", "two", "three"}


async def test_only_the_record_that_cannot_be_read_is_lost(tmp_path):
    last_block = f"symbol = 'ETHUSDT' AND first BETWEEN {START - 79 * 60} AND {START}"
    damages = {  # and the horizons then fitted; None where new bars may bring a refit
        "checkpoints SET packed = x'00' WHERE part = '120/serving'": {"2m"},
        "checkpoints SET packed = x'00' WHERE part IN ('300/lookout', 'incidents')": set(),
        f"forecasts SET json = '{{' WHERE time = {START - 600}": set(),
        f"bar_blocks SET packed = zeroblob(length(packed)) WHERE {last_block}": None,
        f"bar_blocks SET first = 'x' WHERE {last_block}": None,
        "series SET span = 'x' WHERE symbol = 'SOLUSDT'": None,
        "shelves SET json = CAST(x'ff' AS TEXT) WHERE shelf = 'symbols' AND name = 'SOLUSDT'": None,
        "shelves SET json = replace(json, 'size', 'sighs') WHERE name = 'two'": None,
    }
    async with used(tmp_path) as place:
        for count, (damage, refits) in enumerate(damages.items(), 1):
            change(f"UPDATE {damage}")(place.file)
            await place.start(haste=5)
            assert await books(place) == {"main", "one", "two"}
            assert await remembers(place), damage
            assert refits in (None, set(place.fits)), damage
            assert len(list(place.file.parent.glob("*.set-aside-*[0-9]"))) == count, damage
            assert await place.stored_bars("ETHUSDT", START - 600, START + 600, count=20)
            await stop(place.daemon)


async def test_a_damaged_page_of_bars_costs_no_book_and_no_record(tmp_path):
    async with used(tmp_path) as place:
        data = bytearray(place.file.read_bytes())
        close = minutes(0.5)["ETHUSDT"].between(0, START).close[-300]
        page = data.index(close.tobytes()) // 4096 * 4096
        data[page : page + 4096] = b"\xa5" * 4096
        place.file.write_bytes(data)
        await place.start()
        assert (await set_aside(place), await books(place)) == (1, {"main", "one", "two"})
        assert await remembers(place)
        assert await place.stored_bars("ETHUSDT", START - 36_000, START, count=600)


async def test_an_old_record_that_cannot_be_read_hides_no_other(tmp_path):
    async with used(tmp_path) as place:
        with reading(place.file) as database:
            (first,) = database.execute("SELECT min(time) FROM shown WHERE time > 0").fetchone()
        change(f"INSERT INTO shown VALUES ({first - 1}, x'00')")(place.file)
        await place.start()
        assert await remembers(place)


async def test_another_name_for_the_same_market_loses_nothing(tmp_path):
    async with used(tmp_path) as place:
        for host in ("localhost", "proxy.example"):
            change(f"UPDATE origin SET host = '{host}'")(place.file)
            await place.start()
            assert (await set_aside(place), place.fits) == (0, [])
            assert await books(place) == {"main", "one", "two"}
            assert await remembers(place)
            await stop(place.daemon)


@pytest.mark.parametrize("host", ["proxy.example", "api-testnet.bybit.com"])
async def test_another_markets_prices_are_set_aside_and_the_pushed_books_kept(tmp_path, host):
    other = {s: Bars(60, bars.starts, 2 * bars.values) for s, bars in minutes(0.5).items()}
    async with (
        used(tmp_path) as place,
        Exchange(other, START + 900).serving() as exchange,
        running(exchange.play()),
    ):
        change(f"UPDATE origin SET host = '{host}'")(place.file)
        await place.start(bybit=exchange.urls)
        assert (await set_aside(place), await books(place)) == (1, {"main", "one", "two"})
        assert not await remembers(place)
        stored = await place.stored_bars("BTCUSDT", 0, START)
    assert stored.values.tolist() == other["BTCUSDT"].between(0, START).values.tolist()


async def test_a_new_host_that_does_not_answer_leaves_the_state_alone(tmp_path):
    async with used(tmp_path) as place:
        change("UPDATE origin SET host = 'proxy.example'")(place.file)
        place.exchange.faults.rest_statuses.append(502)
        place.daemon = start_daemon(place.values, place.log)
        await until(lambda: place.daemon.exitcode, 20)
        assert "cannot be asked whether it has the same" in place.log.read_text()
        await place.start()
        assert (await set_aside(place), await remembers(place)) == (0, True)


@pytest.mark.parametrize("restart", [False, True])
async def test_a_rollback_changes_no_published_forecast_and_no_loss(tmp_path, restart):
    async with site(tmp_path, START + 10, days=0.5) as place:
        exchange, faults = place.exchange, place.exchange.faults
        portfolios = {"main": {"positions": POSITIONS}, "btc": {"positions": BTC}}
        exchange.speed = 10
        await place.start(
            haste=10, portfolios=portfolios, bybit=exchange.urls | {"stale_after": "10s"}
        )

        async def points(time):
            found = (await place.json("/api/v1/history"))["horizons"]["5m"]
            return found[-1]["time"] == format_time(time) and found[-3:]

        faults.broken_history.add("SOLUSDT")
        faults.muted.add("kline.1.SOLUSDT")
        for time in (START + 300, START + 600, START + 900):
            await exchange.advance_to(time + 1)
            first = await until(lambda time=time: points(time))
        assert [point["published"] for point in first] == [["btc"]] * 3
        await place.push("btc", positions=[{"symbol": "BTCUSDT", "size": -50}])
        if restart:
            await place.kill()
        faults.broken_history.clear()
        faults.muted.clear()
        if restart:
            await place.start(haste=10)

        async def remade():
            found = await points(START + 900)
            return all("main" in point["risk"] for point in found) and found

        again = await until(remade)
        await place.push("btc", positions=[])  # once this is stored, so is all before it
        past = await place.json(f"/api/v1/past?time={first[0]['time']}")
    for before, after in zip(first, again, strict=True):
        assert "btc" in after["published"]
        assert after["risk"]["btc"] == before["risk"]["btc"]
        assert after["losses"]["btc"] == before["losses"]["btc"]
    (entry,) = (each for each in past["forecasts"] if each["portfolio"] == "btc")
    assert (entry["published"], entry["loss"]) == (True, first[1]["losses"]["btc"])
    assert entry["risk"][0]["var"] == first[0]["risk"]["btc"][0]["var"]


async def test_the_example_book_is_never_served_beside_a_pushed_one(tmp_path):
    async with site(tmp_path, days=0.5) as place:
        await place.start(portfolios={}, api={})
        assert await books(place) == {"example"}
        await place.kill()
        place.values["api"] = {"write_token": "t"}
        place.daemon = start_daemon(place.values, place.log)
        await place.when("price_usd", symbol="BTCUSDT")
        assert (await books(place), await place.ready()) == (set(), False)
        await place.push("real", positions=BTC)
        await place.kill()
        await place.start(api={})
        assert await books(place) == {"real"}


async def test_a_book_that_was_pushed_over_the_example_outlives_it(tmp_path):
    async with site(tmp_path, days=0.5) as place:
        await place.start(portfolios={"example": {"positions": POSITIONS}})
        await place.push("example", positions=BTC)
        for api in ({"write_token": "t"}, {}):
            await place.kill()
            await place.start(portfolios={}, api=api)
            assert len((await place.scrape()).all("exposure_usd", portfolio="example")) == 1
