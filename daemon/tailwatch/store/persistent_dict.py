"""Small named values that outlive the process: pushed books, proposals and the like.

They share the table `shelves`, in which `shelf` is the dictionary's name.
"""

import sqlite3
from collections.abc import Callable, Mapping
from functools import partial
from typing import Generic, TypeVar

import msgspec

from tailwatch.core.encoding import encode
from tailwatch.store.damage import Damaged
from tailwatch.store.writer import FLUSH_WAIT, Writer

Value = TypeVar("Value")


class PersistentDict(Generic[Value]):
    """`values` are the latest stored, by this process or the one before."""

    def __init__(
        self,
        writer: Writer,
        name: str,
        kind: type[Value],
        *,
        check: Callable[[Value], object] = lambda value: None,
        flush_timeout: float = FLUSH_WAIT,
    ) -> None:
        """`check` raises ValueError for a value of no use. `flushed` waits for `flush_timeout`."""
        self.name = name
        self.values: Mapping[str, Value] = {}
        self.flushed = partial(writer.flushed, flush_timeout)
        self._writer, self._kind, self._check = writer, kind, check
        # Stored names that this process has not read, and so must not delete. None until known.
        self._unread: set[str] | None = None

    def parse(self, text: str) -> Value:
        value = decode(text, self._kind)
        try:
            self._check(value)
        except ValueError as error:
            raise Damaged(f"a stored record is unreadable: {error}") from None
        return value

    def read(self, database: sqlite3.Connection) -> dict[str, Value]:
        query = "SELECT name, json FROM shelves WHERE shelf = ? ORDER BY rowid"
        rows = database.execute(query, (self.name,)).fetchall()
        if not all(isinstance(name, str) for name, _ in rows):
            raise Damaged("a stored record has no name")
        return {name: self.parse(text) for name, text in rows}

    def resume(self, values: Mapping[str, Value]) -> None:
        """Start from the values that `read` returned."""
        self._unread = set()
        self.keep(values)

    def keep(self, values: Mapping[str, Value]) -> None:
        """Replace them all. This costs nothing if they are as they were."""
        if values != self.values:
            self.values = dict(values)
            self._writer.put(self.name, partial(self._write, self.values))

    def remove(self, name: str) -> None:
        self.keep({other: value for other, value in self.values.items() if other != name})

    def _write(self, values: Mapping[str, Value], database: sqlite3.Connection) -> None:
        query = "SELECT name FROM shelves WHERE shelf = ?"
        stored = {name for (name,) in database.execute(query, (self.name,))}
        self._unread = (stored if self._unread is None else self._unread) - values.keys()
        database.executemany(
            "DELETE FROM shelves WHERE shelf = ? AND name = ?",
            [(self.name, name) for name in stored - self._unread],
        )
        database.executemany(
            "INSERT INTO shelves VALUES (?, ?, ?)",
            [(self.name, name, encode(value).decode()) for name, value in values.items()],
        )


def decode(text: str | bytes, kind: type[Value]) -> Value:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, TypeError, UnicodeError) as error:
        raise Damaged(f"a stored record is unreadable: {error}") from None
