"""Closed bars, by symbol and size."""

import sqlite3
from collections.abc import Collection, Mapping
from pathlib import Path

from tailwatch.core.symbols import is_surface
from tailwatch.store import bar_blocks, bar_rows
from tailwatch.store.damage import Damaged, checked_series
from tailwatch.store.format import END_OF_TIME, has_bar_blocks, reading
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import Series, with_slack
from tailwatch_engine.model.rolling.schedule import bar_for

_SAMPLE_SERIES, _SAMPLE_BARS = 3, 100


def write_bars(symbol: str, bars: Bars, database: sqlite3.Connection) -> None:
    """A bar already stored is replaced."""
    database.execute("INSERT OR IGNORE INTO series VALUES (?, ?, 0)", (symbol, bars.seconds))
    bar_blocks.write(database, symbol, bars)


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


def read_bars(
    database: sqlite3.Connection, series: Series, start: int = 0, end: int = END_OF_TIME
) -> Bars:
    """Those that start in [start, end)."""
    read = bar_blocks.read if has_bar_blocks(database) else bar_rows.read
    return read(database, series, start, end)


def last_start(database: sqlite3.Connection, series: Series) -> int | None:
    latest = (bar_blocks.latest if has_bar_blocks(database) else bar_rows.latest)(database, series)
    if latest is None:
        return None
    if not (isinstance(latest, int) and len(bars := read_bars(database, series, latest))):
        raise Damaged(f"the last bar of {series[0]} is unreadable")
    return int(bars.starts[-1])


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
        bar_blocks.delete_before(database, series, before)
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
