"""Bars as formats 1 to 3 kept them, with a row for each. They are only ever read."""

import math
import sqlite3

import numpy as np

from tailwatch.store.damage import Damaged, Row, checked_series
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import Series


def every_series(database: sqlite3.Connection) -> list[Series]:
    rows = database.execute("SELECT symbol, seconds, min(start) FROM bars GROUP BY symbol, seconds")
    return [(symbol, seconds) for symbol, seconds, _ in map(checked_series, rows)]


def read(database: sqlite3.Connection, series: Series, start: int, end: int) -> Bars:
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


def latest(database: sqlite3.Connection, series: Series) -> object:
    query = "SELECT max(start) FROM bars WHERE symbol = ? AND seconds = ?"
    return database.execute(query, series).fetchone()[0]


def checked(row: Row) -> Row:
    symbol, seconds, start, *prices, volume = row
    checked_series((symbol, seconds, start))
    usable = all(isinstance(price, float) and 0 < price < math.inf for price in prices)
    if not usable or start % seconds or not isinstance(volume, float | None):
        raise Damaged(f"a bar of {symbol} is unreadable")
    return row
