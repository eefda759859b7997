"""Telling a corrupt file from a disk that merely refuses."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tailwatch_engine.core.errors import TailwatchError

Row = tuple[Any, ...]

_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_DAMAGE_WORDS = ("Could not decode to UTF-8", "no such table")  # these have no code of their own


class Damaged(TailwatchError):
    """The file's contents are corrupt."""


@contextmanager
def noticing_damage() -> Iterator[None]:
    """Raise `Damaged` for corruption, but not for other errors such as a full disk."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in _DAMAGE_CODES or str(error).startswith(_DAMAGE_WORDS):
            raise Damaged(str(error)) from None
        raise


def checked_series(row: Row) -> Row:
    """A symbol, the seconds in its bars, and one more whole number."""
    if tuple(map(type, row)) != (str, int, int) or row[1] <= 0:
        raise Damaged("the record of a series is unreadable")
    return row
