"""Closed bars, by symbol and size."""

import math
import sqlite3
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from tailwatch.core.symbols import is_surface
from tailwatch.store.format import END_OF_TIME, Damaged, reading
from tailwatch.store.salvage import Row
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import Series, with_slack
from tailwatch_engine.model.rolling.schedule import bar_for

# SQLite gives up Python's lock at each statement, and a busy daemon is slow to give it back.
_ROWS_A_STATEMENT = 500
_SAMPLE_SERIES, _SAMPLE_BARS = 3, 100


def write_bars(symbol: str, bars: Bars, database: sqlite3.Connection) -> None:
    """A bar already stored is replaced, unless it is the same."""
    database.execute("INSERT OR IGNORE INTO series VALUES (?, ?, 0)", (symbol, bars.seconds))
    rows = np.column_stack((bars.starts, bars.values))
    for first in range(0, len(bars), _ROWS_A_STATEMENT):
        part = rows[first : first + _ROWS_A_STATEMENT]
        marks = ", ".join(["(?, ?, ?, ?, ?, ?)"] * len(part))
        database.execute(
            f"""INSERT INTO bars SELECT ?, ?, * FROM (VALUES {marks})
            WHERE true ON CONFLICT (symbol, seconds, start)
            DO UPDATE SET (open, high, low, close, volume) =
                (excluded.open, excluded.high, excluded.low, excluded.close, excluded.volume)
            WHERE (open, high, low, close, volume) IS NOT
                (excluded.open, excluded.high, excluded.low, excluded.close, excluded.volume)""",
            [symbol, bars.seconds, *part.ravel().tolist()],
        )


def mark_whole(series: Series, span: int, database: sqlite3.Connection) -> None:
    database.execute("REPLACE INTO series VALUES (?, ?, ?)", (*series, span))


def mark_all_incomplete(database: sqlite3.Connection) -> None:
    """The next start then fetches every history again."""
    database.execute("UPDATE series SET span = 0")


def read_spans(database: sqlite3.Connection) -> dict[Series, int]:
    rows = database.execute("SELECT symbol, seconds, span FROM series")
    return {(symbol, seconds): span for symbol, seconds, span in map(checked_series, rows)}


def _of_prices(database: sqlite3.Connection) -> list[Series]:
    return [series for series in read_spans(database) if not is_surface(series[0])]


def checked_series(row: Row) -> Row:
    if tuple(map(type, row)) != (str, int, int) or row[1] <= 0:
        raise Damaged("the record of a series is unreadable")
    return row


def checked_bar(row: Row) -> Row:
    symbol, seconds, start, *prices, volume = row
    checked_series((symbol, seconds, start))
    usable = all(isinstance(price, float) and 0 < price < math.inf for price in prices)
    if not usable or start % seconds or not isinstance(volume, float | None):
        raise Damaged(f"a bar of {symbol} is unreadable")
    return row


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
    except (ValueError, TypeError, InputError) as error:
        raise Damaged(f"the bars of {series[0]} are unreadable: {error}") from None


def last_start(database: sqlite3.Connection, series: Series) -> int | None:
    query = "SELECT max(start) FROM bars WHERE symbol = ? AND seconds = ?"
    last: int | None = database.execute(query, series).fetchone()[0]
    if not isinstance(last, int | None):
        raise Damaged(f"a bar of {series[0]} is unreadable")
    return last


def latest_bars(database: sqlite3.Connection) -> dict[str, Bars]:
    """A sample by which the market can be recognised: the last bars of the freshest series."""
    ends = {
        series: last for series in _of_prices(database) if (last := last_start(database, series))
    }
    return {
        series[0]: read_bars(database, series, ends[series] - _SAMPLE_BARS * series[1])
        for series in sorted(ends, key=ends.__getitem__)[-_SAMPLE_SERIES:]
    }


def prune_bars(
    now: int,
    retention: int,
    needed: Mapping[int, int],
    modelled: Collection[str],
    database: sqlite3.Connection,
) -> None:
    """Bars that a model still needs are kept, whatever the retention."""
    for series in read_spans(database):
        in_use = series[0] in modelled or is_surface(series[0])
        before = now - max(retention, in_use * with_slack(needed.get(series[1], 0)))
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
        stored = _of_prices(database)
        sizes = {seconds for _, seconds in stored}
        if not sizes:
            raise InputError(f"{place}: holds no bars yet")
        size = max(sizes)
        if horizon:
            usual = bar_for(horizon, min(sizes))
            size = max(s for s in sizes if usual % s == 0)
        found = {s: read_bars(database, (s, size)) for s, seconds in stored if seconds == size}
    return {symbol: bars for symbol, bars in found.items() if len(bars)}
