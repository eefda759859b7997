"""Small named values that outlive the process: pushed books, proposals and the like."""

import sqlite3
from collections.abc import Mapping
from functools import partial
from typing import Generic, TypeVar

import msgspec

from tailwatch.encoding import encode
from tailwatch.store.format import Damaged
from tailwatch.store.writer import Writer

Value = TypeVar("Value")


class Shelf(Generic[Value]):
    """`values` are what was last kept, by this process or the one before."""

    def __init__(self, writer: Writer, name: str, kind: type[Value]) -> None:
        self.values: Mapping[str, Value] = {}
        self.flushed = writer.flushed
        self._writer, self._name, self._kind = writer, name, kind

    def read(self, database: sqlite3.Connection) -> dict[str, Value]:
        query = "SELECT name, json FROM shelves WHERE shelf = ? ORDER BY rowid"
        return {
            name: decode(text, self._kind) for name, text in database.execute(query, (self._name,))
        }

    def keep(self, values: Mapping[str, Value]) -> None:
        """Replace them all. This costs nothing if they are as they were."""
        if values != self.values:
            self.values = dict(values)
            self._writer.put(self._name, partial(self._write, self.values))

    def _write(self, values: Mapping[str, Value], database: sqlite3.Connection) -> None:
        database.execute("DELETE FROM shelves WHERE shelf = ?", (self._name,))
        database.executemany(
            "INSERT INTO shelves VALUES (?, ?, ?)",
            [(self._name, name, encode(value).decode()) for name, value in values.items()],
        )


def decode(text: str | bytes, kind: type[Value]) -> Value:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, TypeError) as error:
        raise Damaged(f"a stored record is unreadable: {error}") from None
