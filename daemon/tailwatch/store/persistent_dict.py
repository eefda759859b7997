"""Small named values that outlive the process: pushed books, proposals and the like.

They share the table `shelves`, in which `shelf` is the dictionary's name. A value that is a JSON
object ends with one more member, `crc32`. Earlier releases wrote none.
"""

import logging
import re
import sqlite3
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from tailwatch.core.encoding import encode
from tailwatch.store.damage import Damaged
from tailwatch.store.spare import Rows, read_spare, write_spare
from tailwatch.store.writer import FLUSH_WAIT, Writer

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_CHECKSUM = re.compile(r',"crc32":([0-9]{1,10})\}\Z')


class PersistentDict(Generic[Value]):
    """`values` are the latest stored, by this process or the one before."""

    def __init__(
        self,
        writer: Writer,
        name: str,
        kind: type[Value],
        *,
        spare: Path | None = None,
        flush_timeout: float = FLUSH_WAIT,
    ) -> None:
        """A second copy is kept in the file `spare`. `flushed` waits for `flush_timeout`."""
        self.name = name
        self.values: Mapping[str, Value] = {}
        self.flushed = partial(writer.flushed, flush_timeout)
        self._writer, self._kind, self._spare = writer, kind, spare
        # Stored names that this process has not read, and so must not delete. None until known.
        self._unread: set[str] | None = None
        self._by_earlier_release = False

    def parse(self, name: object, text: object) -> Value:
        if not (isinstance(name, str) and isinstance(text, str)):
            raise Damaged("a stored record is not text")
        found = _CHECKSUM.search(text)
        if found and int(found[1]) != self._checksum(name, text[: found.start()]):
            raise Damaged(f"the stored record {self.name}/{name} does not match its checksum")
        return decode(text, self._kind)

    def read(self, database: sqlite3.Connection) -> dict[str, Value]:
        rows = self._rows(database)
        values = {name: self.parse(name, text) for name, text in rows}
        self._by_earlier_release = not all(_CHECKSUM.search(text) for _, text in rows)
        return values

    def resume(self, values: Mapping[str, Value] | None) -> bool:
        """Start from what `read` returned, or None if it failed. True if the spare copy served.

        The spare is written first, so it is never the older, unless an earlier release has run.
        """
        spare = None if self._by_earlier_release else self._read_spare()
        if spare is not None and spare != values:
            log.warning("the state file lacks the latest of %r; %s has it", self.name, self._spare)
        if (known := values if spare is None else spare) is not None:
            self._unread, self.values = set(), dict(known)
        self._store()
        return spare is not None

    def is_unread(self, name: str) -> bool:
        """Whether a value of this name may be stored, that this process could not read."""
        return name not in self.values and (self._unread is None or name in self._unread)

    def keep(self, values: Mapping[str, Value]) -> None:
        """Replace them all. This costs nothing if they are as they were."""
        if values != self.values:
            self.values = dict(values)
            self._store()

    def remove(self, name: str) -> None:
        self.keep({other: value for other, value in self.values.items() if other != name})

    def discard_spare(self) -> None:
        if self._spare:
            self._spare.unlink(missing_ok=True)

    def _read_spare(self) -> dict[str, Value] | None:
        try:
            rows = read_spare(self._spare) if self._spare else None
            return None if rows is None else {name: self.parse(name, text) for name, text in rows}
        except Damaged as error:
            log.error("%s cannot be read: %s", self._spare, error)
            return None

    def _store(self) -> None:
        self._writer.put(self.name, partial(self._write, self.values))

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
            [(self.name, name, self._text(name, value)) for name, value in values.items()],
        )
        if self._spare:
            write_spare(self._spare, self._rows(database))

    def _rows(self, database: sqlite3.Connection) -> Rows:
        query = "SELECT name, json FROM shelves WHERE shelf = ? ORDER BY rowid"
        return database.execute(query, (self.name,)).fetchall()

    def _text(self, name: str, value: Value) -> str:
        text = encode(value).decode()
        if not text.startswith('{"'):
            return text
        members = text.removesuffix("}")
        return f'{members},"crc32":{self._checksum(name, members)}}}'

    def _checksum(self, name: str, members: str) -> int:
        return zlib.crc32(f"{self.name}/{name}/{members}".encode())


def decode(text: str | bytes, kind: type[Value]) -> Value:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, TypeError, UnicodeError) as error:
        raise Damaged(f"a stored record is unreadable: {error}") from None
