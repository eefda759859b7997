"""A series' bars in blocks, since a large desk has millions of them to read at each start.

A block holds six little-endian doubles for each bar: its start, open, high, low, close and volume.
"""

import sqlite3
import zlib

import numpy as np

from tailwatch.store.damage import Damaged, Row, checked_series
from tailwatch_engine.data.bars import Bars, joined
from tailwatch_engine.data.history import Series

_TIMES_A_BLOCK = 80  # a full one then just fills one of SQLite's pages
_NUMBER, _BAR_BYTES = "<f8", 48
# SQLite gives up Python's lock at each statement, and a busy daemon is slow to give it back.
_BLOCKS_A_STATEMENT = 150
_OF_SERIES = "FROM bar_blocks WHERE symbol = ? AND seconds = ?"


def write(database: sqlite3.Connection, symbol: str, bars: Bars) -> None:
    """They join the bars that their blocks hold, and replace any of the same time."""
    if len(bars):
        span = _TIMES_A_BLOCK * bars.seconds
        held = _read_blocks(
            database, (symbol, bars.seconds), int(bars.starts[0]) - span + 1, bars.end
        )
        _replace_blocks(database, symbol, joined([bars, held]))


def read(database: sqlite3.Connection, series: Series, start: int, end: int) -> Bars:
    """Those that start in [start, end)."""
    bars = _read_blocks(database, series, start - _TIMES_A_BLOCK * series[1] + 1, end)
    return bars.between(start, end + bars.seconds - 1)


def latest(database: sqlite3.Connection, series: Series) -> object:
    """The start of the last block."""
    return database.execute(f"SELECT max(first) {_OF_SERIES}", series).fetchone()[0]


def delete_before(database: sqlite3.Connection, series: Series, time: int) -> None:
    span = _TIMES_A_BLOCK * series[1]
    kept = _read_blocks(database, series, time - span + 1, time).between(time, time + span)
    database.execute(f"DELETE {_OF_SERIES} AND first < ?", (*series, time))
    _replace_blocks(database, series[0], kept)


def checked(row: Row) -> Row:
    symbol, seconds, first, packed, checksum = row
    checked_series((symbol, seconds, first))
    is_whole = isinstance(packed, bytes) and packed and not len(packed) % _BAR_BYTES
    if not is_whole or _checksum(symbol, seconds, first, packed) != checksum:
        raise Damaged(f"some bars of {symbol} are unreadable")
    return row


def _checksum(symbol: str, seconds: int, first: int, packed: bytes) -> int:
    return zlib.crc32(packed, zlib.crc32(f"{symbol} {seconds} {first}".encode()))


def _read_blocks(database: sqlite3.Connection, series: Series, start: int, end: int) -> Bars:
    """All of the blocks that start in [start, end). Their bars were checked as they were made."""
    query = f"SELECT * {_OF_SERIES} AND first >= ? AND first < ? ORDER BY first"
    packed = b"".join(checked(row)[3] for row in database.execute(query, (*series, start, end)))
    table = np.frombuffer(packed, _NUMBER).reshape(-1, 6)
    starts = table[:, 0].astype(np.int64)
    if (np.diff(starts) <= 0).any():
        raise Damaged(f"the bars of {series[0]} are out of order")
    return Bars(series[1], starts, table[:, 1:].astype(float, order="C"))


def _replace_blocks(database: sqlite3.Connection, symbol: str, bars: Bars) -> None:
    span, rows = _TIMES_A_BLOCK * bars.seconds, []
    firsts, places = np.unique(bars.starts // span * span, return_index=True)
    table = np.column_stack((bars.starts, bars.values)).astype(_NUMBER)
    for first, block in zip(firsts.tolist(), np.split(table, places)[1:], strict=True):
        row = symbol, bars.seconds, first, block.tobytes()
        rows.append((*row, _checksum(*row)))
    for place in range(0, len(rows), _BLOCKS_A_STATEMENT):
        part = rows[place : place + _BLOCKS_A_STATEMENT]
        database.execute(
            f"""INSERT INTO bar_blocks VALUES {", ".join(["(?, ?, ?, ?, ?)"] * len(part))}
            ON CONFLICT (symbol, seconds, first)
            DO UPDATE SET (packed, checksum) = (excluded.packed, excluded.checksum)""",
            [cell for row in part for cell in row],
        )
