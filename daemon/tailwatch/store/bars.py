"""Closed bars, by symbol and size."""

import sqlite3
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tailwatch.store.format import END_OF_TIME, Damaged, reading
from tailwatch_engine.bars import Bars
from tailwatch_engine.errors import InputError
from tailwatch_engine.history import with_slack
from tailwatch_engine.monitor import Series
from tailwatch_engine.schedule import bar_for

_ROWS_AT_ONCE = 2_000


def write_bars(symbol: str, bars: Bars, database: sqlite3.Connection) -> None:
    """A bar already stored stands."""
    database.execute("INSERT OR IGNORE INTO series VALUES (?, ?, 0)", (symbol, bars.seconds))
    for first in range(0, len(bars), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        database.executemany(
            "INSERT OR IGNORE INTO bars VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                (symbol, bars.seconds, start, *values)
                for start, values in zip(
                    bars.starts[rows].tolist(), bars.values[rows].tolist(), strict=True
                )
            ),
        )


def mark_whole(series: Series, span: int, database: sqlite3.Connection) -> None:
    database.execute("REPLACE INTO series VALUES (?, ?, ?)", (*series, span))


def mark_all_incomplete(database: sqlite3.Connection) -> None:
    """The next start then fetches every history again."""
    database.execute("UPDATE series SET span = 0")


def read_spans(database: sqlite3.Connection) -> dict[Series, int]:
    rows = database.execute("SELECT symbol, seconds, span FROM series")
    return {(symbol, seconds): span for symbol, seconds, span in rows}


def read_bars(
    database: sqlite3.Connection, series: Series, start: int = 0, end: int = END_OF_TIME
) -> Bars:
    """Those that start in [start, end)."""
    rows = database.execute(
        "SELECT start, open, high, low, close, volume FROM bars"
        " WHERE symbol = ? AND seconds = ? AND start >= ? AND start < ? ORDER BY start",
        (*series, start, end),
    )
    try:
        starts, open_, high, low, close, volume = np.fromiter(rows, (float, 6)).T
        return Bars.of(series[1], starts, close, open=open_, high=high, low=low, volume=volume)
    except (ValueError, TypeError) as error:
        raise Damaged(f"the bars of {series[0]} are unreadable: {error}") from None


def last_start(database: sqlite3.Connection, series: Series) -> int | None:
    query = "SELECT max(start) FROM bars WHERE symbol = ? AND seconds = ?"
    last: int | None = database.execute(query, series).fetchone()[0]
    return last


def prune_bars(
    now: int, retention: int, needed: Mapping[int, int], database: sqlite3.Connection
) -> None:
    """Bars that a model still needs are kept, whatever the retention."""
    for series in read_spans(database):
        before = now - max(retention, with_slack(needed.get(series[1], 0)))
        database.execute(
            "DELETE FROM bars WHERE symbol = ? AND seconds = ? AND start < ?", (*series, before)
        )
        where = "WHERE symbol = ? AND seconds = ?"
        database.execute(f"UPDATE series SET span = min(span, ?) {where}", (now - before, *series))
        if last_start(database, series) is None:
            database.execute(f"DELETE FROM series {where}", series)


def stored_prices(place: Path, horizon: int | None) -> dict[str, Bars]:
    """Every symbol's bars of the size that suits a horizon; by default the coarsest."""
    with reading(place) as database:
        stored = read_spans(database)
        sizes = {seconds for _, seconds in stored}
        if not sizes:
            raise InputError(f"{place}: holds no bars yet")
        size = max(sizes)
        if horizon:
            usual = bar_for(horizon, min(sizes))
            size = max(s for s in sizes if usual % s == 0)
        found = {s: read_bars(database, (s, size)) for s, seconds in stored if seconds == size}
    return {symbol: bars for symbol, bars in found.items() if len(bars)}
