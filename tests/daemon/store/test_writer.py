import sqlite3
from contextlib import closing
from functools import partial

import pytest

from tailwatch.simulator.synthetic import START
from tailwatch.store import bars, format, records, writer
from tailwatch.store.folder import StateFolder
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.times import DAY, HOUR, format_time
from tests.support.live import running, until
from tests.support.markets import minutes

SERIES = ("BTCUSDT", 60)


@pytest.fixture
async def store(tmp_path):
    opened = writer.Writer(StateFolder(tmp_path, "here"), bars.mark_all_incomplete)
    async with running(opened.run()):
        yield opened


def test_a_migration_runs_once_and_one_that_fails_leaves_the_old_format(tmp_path, monkeypatch):
    path, first = tmp_path / format.FILE_NAME, list(format.MIGRATIONS)
    with closing(format.open_to_write(path)) as database:
        bars.write_bars("BTCUSDT", minutes()["BTCUSDT"], database=database)

    def migrate(database, then="SELECT 1"):
        database.execute("ALTER TABLE series ADD COLUMN turnover REAL")
        database.execute(then)

    monkeypatch.setattr(format, "MIGRATIONS", [*first, partial(migrate, then="nonsense")])
    with pytest.raises(sqlite3.OperationalError, match="nonsense"):
        format.open_to_write(path)
    monkeypatch.setattr(format, "MIGRATIONS", [*first, migrate])
    for _ in range(2):
        format.open_to_write(path).close()
    with format.reading(path) as database:
        assert len(bars.read_bars(database, SERIES)) == len(minutes()["BTCUSDT"])


def test_retention_bounds_the_file_but_spares_what_the_model_needs(tmp_path):
    history, pages = minutes(10)["BTCUSDT"], []
    with closing(format.open_to_write(tmp_path / "file")) as database:
        for now in range(START - 9 * DAY, START + 1, DAY):
            with format.transaction(database):
                bars.write_bars("BTCUSDT", history.between(now - DAY, now), database)
                for time in range(now - DAY, now, 60):
                    records.write_shown(records.Shown(time, [], {}, {}), database)
                    point = records.Point(format_time(time), False, {}, {}, {}, [])
                    records.write_point(60, point, database)
                bars.write_bars(f"SOLD{now}", history.between(now - DAY, now), database)
                bars.prune_bars(now, HOUR, {60: DAY}, ["BTCUSDT"], database)
                records.prune_records(now, HOUR, database)
            pages.append(database.execute("PRAGMA page_count").fetchone()[0])
        assert len(bars.read_bars(database, SERIES)) == 1_440 * 5 // 4
        assert len(bars.read_bars(database, (f"SOLD{START}", 60))) == 60
        assert len(list(records.read_shown(database))) == 60
        assert len(list(records.read_points(database, 60))) == records.POINTS_KEPT
    assert pages[-1] <= 1.05 * pages[3]


async def test_history_that_had_to_be_dropped_is_never_taken_for_whole(
    store, tmp_path, monkeypatch
):
    monkeypatch.setattr(writer, "MOST_WAITING_BYTES", 5_000)
    store.append(partial(bars.mark_whole, SERIES, DAY))
    await until(store.flushed)
    full = True

    def write(_):
        if full:
            raise sqlite3.OperationalError("database or disk is full")

    for _ in range(10):
        store.append(write)
    PersistentDict(store, "pushed", int).keep({"main": 7})
    await until(lambda: store.health.dropped == 8)
    assert "disk is full" in store.fault
    full = False
    await until(store.flushed)
    with format.reading(tmp_path) as database:
        assert bars.read_spans(database) == {SERIES: 0}
        assert PersistentDict(store, "pushed", int).read(database) == {"main": 7}


async def test_a_file_that_is_removed_under_it_is_made_again_with_the_whole_state(store, tmp_path):
    (pushed := PersistentDict(store, "pushed", int)).keep({"main": 7})
    await until(store.flushed)
    for path in tmp_path.glob(f"{format.FILE_NAME}*"):
        path.unlink()
    await until(store.flushed)
    with format.reading(tmp_path) as database:
        assert pushed.read(database) == {"main": 7}


def test_a_clock_that_goes_back_rewrites_nothing_that_was_shown(tmp_path):
    with closing(format.open_to_write(tmp_path / "file")) as database:
        for time, price in ((60, 1), (120, 2), (120, 3), (60, 4)):
            records.write_shown(records.Shown(time, [], {}, {"A": price}), database)
        assert [each.prices["A"] for each in records.read_shown(database)] == [1, 3]


def test_a_kill_while_the_file_is_being_replaced_loses_nothing(tmp_path):
    with closing(format.open_to_write(tmp_path / f"{format.FILE_NAME}.rebuilt")) as database:
        database.execute("INSERT INTO shelves VALUES ('pushed', 'main', '7')")
    with closing(StateFolder(tmp_path, "here")) as folder:
        assert folder.database().execute("SELECT name FROM shelves").fetchall() == [("main",)]
