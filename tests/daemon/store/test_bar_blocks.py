import sqlite3
from contextlib import closing

import numpy as np
import pytest

from tailwatch.store import bar_blocks, bar_rows, bars, format
from tailwatch.store.damage import Damaged, checked_series
from tailwatch.store.salvage import salvage
from tailwatch_engine import Bars

SERIES = ("A", 60)
FILTERS = {
    "series": checked_series,
    "bars": bar_rows.checked,
    "bar_blocks": bar_blocks.checked,
}


@pytest.fixture
def database(tmp_path):
    with closing(format.open_to_write(tmp_path / "file")) as opened:
        yield opened


def closes(database, series=SERIES, *span):
    found = bars.read_bars(database, series, *span)
    return list(zip(found.starts.tolist(), found.close.tolist(), strict=True))


def test_any_writes_reads_and_prunings_agree_with_a_dictionary(database):
    rng, expected = np.random.default_rng(0), {}
    for _ in range(200):
        starts = 60 * np.unique(rng.integers(0, rng.integers(1, 300), 20) + rng.integers(1, 700))
        prices = rng.uniform(1, 2, len(starts))
        bars.write_bars("A", Bars.of(60, starts, prices), database)
        expected |= zip(starts.tolist(), prices.tolist(), strict=True)
        if rng.random() < 0.2:
            bar_blocks.delete_before(database, SERIES, time := int(rng.integers(30_000)))
            expected = {start: price for start, price in expected.items() if start >= time}
        low, high = sorted(rng.integers(0, 60_000, 2).tolist())
        within = sorted(each for each in expected.items() if low <= each[0] < high)
        assert closes(database, SERIES, low, high) == within
        assert bars.last_start(database, SERIES) == max(expected, default=None)
    assert closes(database) == sorted(expected.items())


@pytest.mark.parametrize(
    "harm",
    [
        "packed = zeroblob(length(packed))",
        "packed = substr(packed, 1, 96)",
        "packed = 'text'",
        "first = first + 60",
        "checksum = NULL",
    ],
)
def test_a_changed_block_is_never_read_and_salvage_has_its_series_fetched_again(
    database, tmp_path, harm
):
    for symbol in "AB":
        bars.write_bars(symbol, Bars.of(60, 60 * np.arange(240), np.ones(240)), database)
        bars.mark_whole((symbol, 60), 14_400, database)
    database.execute(f"UPDATE bar_blocks SET {harm} WHERE symbol = 'A' AND first = 4800")
    with pytest.raises(Damaged, match="bars of A"):
        closes(database)
    salvage(tmp_path / "file", tmp_path / "copy", FILTERS)
    with format.reading(tmp_path / "copy") as copy:
        assert bars.read_spans(copy) == {("A", 60): 0, ("B", 60): 14_400}
        assert [len(closes(copy, (symbol, 60))) for symbol in "AB"] == [160, 240]


def with_rows(path, rows):
    """A file of format 3."""
    with closing(format.open_to_write(path, 3)) as old, format.transaction(old):
        old.execute("INSERT INTO series VALUES ('A', 60, 600)")
        old.executemany("INSERT INTO bars VALUES ('A', 60, ?, ?, ?, ?, ?, ?)", rows)
    return path


def test_rows_of_an_older_format_are_read_as_they_are_and_migrate_whole(tmp_path):
    rows = [(60 * n, 2.0, 3.0 + n, 1.0, 2.5, n or None) for n in range(0, 500, 3)]
    path = with_rows(tmp_path / "file", rows)
    for opened in (format.reading, lambda path: closing(format.open_to_write(path))):
        with opened(path) as database:
            found = bars.read_bars(database, SERIES)
            table = np.column_stack([found.starts, found.values])
            np.testing.assert_array_equal(table, np.array(rows, float))
    with pytest.raises(sqlite3.OperationalError), closing(sqlite3.connect(path)) as database:
        database.execute("SELECT * FROM bars")


def test_a_bad_row_stops_the_migration_and_is_all_that_salvage_loses(tmp_path):
    rows = [(60 * n, 1.0, 1.0, 1.0, "bad" if n == 4 else 1.0, 1.0) for n in range(10)]
    with pytest.raises(Damaged, match="bars of A"):
        format.open_to_write(with_rows(tmp_path / "file", rows))
    salvage(tmp_path / "file", tmp_path / "copy", FILTERS)
    with closing(format.open_to_write(tmp_path / "copy")) as copy:
        assert len(closes(copy)) == 9
        assert bars.read_spans(copy) == {SERIES: 0}
