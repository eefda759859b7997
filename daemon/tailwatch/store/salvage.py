"""Copying all that can still be used from a state file into a new one."""

import logging
import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing
from pathlib import Path

from tailwatch.store import format
from tailwatch.store.damage import Damaged, Row, noticing_damage

log = logging.getLogger(__name__)

# For each table to copy, whether a row is wanted. It raises `Damaged` for one that is unreadable.
RowFilters = Mapping[str, Callable[[Row], object]]

_KEYS = {
    "bars": ("symbol", "seconds", "start"),
    "series": ("symbol", "seconds"),
    "forecasts": ("horizon", "time"),
}


def salvage(source: Path, target: Path, filters: RowFilters) -> None:
    """The copy is in the source's own format, and is migrated when it is opened."""
    with closing(format.connect(source, "ro")) as old:
        old.text_factory, version = _text, None
        try:
            with noticing_damage():
                # Without this, a truncated file gives no rows.
                old.execute("PRAGMA writable_schema = ON")
                version = format.readable_version(old)
        except Damaged as error:
            log.error("nothing in %s can be read: %s", source, error)
        with closing(format.open_to_write(target, version)) as new, format.transaction(new):
            incomplete: set[Row] = set()
            for table, row_filter in filters.items() if version else ():
                if lost := _copy(old, new, table, row_filter):
                    log.error("part of the table %s in %s is unreadable", table, source)
                    incomplete |= lost if table in ("bars", "bar_blocks") else set()
            _mark_incomplete(new, incomplete)


def _copy(
    old: sqlite3.Connection, new: sqlite3.Connection, table: str, wanted: Callable[[Row], object]
) -> set[Row]:
    """Gives the first two cells of each row that was lost. A format may lack the table."""
    lost: set[Row] = set()
    if marks := ", ".join("?" for _ in new.execute(f"PRAGMA table_info({table})")):
        rows = _sifted(_rows(old, table, lost), wanted, lost)
        new.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)
    return lost


def _mark_incomplete(database: sqlite3.Connection, series: Collection[Row]) -> None:
    """So that these series are fetched again. An empty row stands for every series."""
    for each in series:
        where = "WHERE symbol = ? AND seconds = ?" if each else ""
        database.execute(f"UPDATE series SET span = 0 {where}", each)


def _rows(database: sqlite3.Connection, table: str, lost: set[Row]) -> Iterator[Row]:
    """A damaged page ends a scan, so what lies beyond it is then read from the other end."""
    for direction in ("ASC", "DESC"):
        order = ", ".join(f"{column} {direction}" for column in _KEYS.get(table, ("rowid",)))
        try:
            with noticing_damage():
                yield from database.execute(f"SELECT * FROM {table} ORDER BY {order}")
        except Damaged:
            lost.add(())
        else:
            return


def _sifted(
    rows: Iterator[Row], row_filter: Callable[[Row], object], lost: set[Row]
) -> Iterator[Row]:
    for row in rows:
        try:
            if row_filter(row):
                yield row
        except Damaged:
            lost.add(row[:2])


def _text(raw: bytes) -> str | bytes:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw
