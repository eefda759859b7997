"""The state folder: one daemon at a time, and nothing in it is ever deleted."""

import fcntl
import itertools
import logging
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from tailwatch.store.damage import Damaged, noticing_damage
from tailwatch.store.format import FILE_NAME, open_to_write, transaction
from tailwatch.store.salvage import RowFilters, salvage
from tailwatch_engine.core.errors import InputError

log = logging.getLogger(__name__)

_SUFFIXES = ("", "-wal", "-shm")
_MOST_COPIES = 3  # in one run: a disk that damages every file must not be filled with them
_SMALLEST_FILE = 512  # one page. SQLite would take a file that is cut to nothing for a new one.


class _OtherMarket(Damaged):
    def __init__(self, message: str, filters: RowFilters) -> None:
        super().__init__(message)
        self.filters = filters


class StateFolder:
    def __init__(
        self,
        path: Path,
        host: str,
        filters: Callable[[], RowFilters] = dict,
        other_market: Callable[[sqlite3.Connection, str], RowFilters | None] = lambda *_: {},
    ) -> None:
        """`host` is the exchange's. `filters` say what is carried over from a damaged file.

        `other_market` is asked about a file from another host. It gives None if the prices there
        are the same, and else what may be carried over.
        """
        self.file = path / FILE_NAME
        self.times_set_aside, self.was_damaged = 0, False
        self._path, self._host = path, host
        self._filters, self._other_market = filters, other_market
        self._draft = path / f"{FILE_NAME}.rebuilt"
        self._lock: BinaryIO | None = None
        self._database: sqlite3.Connection | None = None
        self._opened: list[int | None] = []

    def database(self) -> sqlite3.Connection:
        """The open file. It is a new object whenever the file has been opened again."""
        if self._database and self._inodes() != self._opened:
            log.error("%s or its log has been removed or replaced; opening it again", self.file)
            try:
                # A leftover write-ahead log must not be applied to a different file.
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            finally:
                self.close()
        if not self._database:
            self._claim()
            # The last process was killed during `set_aside`.
            if self._draft.exists() and not self.file.exists():
                self._adopt_draft()
            self._database, self._opened = self._open(), self._inodes()
        return self._database

    def set_aside(self, why: str, filters: RowFilters | None = None) -> None:
        """Rename the file, and replace it with a copy of every row that can still be used."""
        self._disconnect()
        for suffix in _SUFFIXES:  # of a draft that a kill cut short
            Path(f"{self._draft}{suffix}").unlink(missing_ok=True)
        if filters is None:
            self.was_damaged = True
            filters = self._filters() if self.times_set_aside < _MOST_COPIES else {}
        salvage(self.file, self._draft, filters)
        stem = f"{FILE_NAME}.set-aside-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
        names = (self._path / f"{stem}-{number}" for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        # Move the file before its log. Left without its log, it would look sound but lack the
        # latest pushes.
        for suffix in _SUFFIXES:
            if (part := Path(f"{self.file}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        self._adopt_draft()
        self.times_set_aside += 1
        log.error(
            "%s is set aside as %s (%s); what could be used is kept", self.file, aside.name, why
        )

    def close(self) -> None:
        self._disconnect()
        if self._lock:
            self._lock.close()
            self._lock = None

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _claim(self) -> None:
        """The kernel drops the lock when the process ends, however it ends."""
        if self._lock:
            return
        if self._path.exists() and not self._path.is_dir():
            raise InputError(f"state_dir: {self._path} is not a folder")
        self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (self._path / "lock").open("ab")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise InputError(
                f"state_dir: another daemon is using {self._path}; give each its own folder"
            ) from None
        self._lock = lock

    def _adopt_draft(self) -> None:
        """A log left behind would be taken for the new file's."""
        for suffix in _SUFFIXES[1:]:
            if (part := Path(f"{self.file}{suffix}")).exists():
                part.rename(f"{self.file}.set-aside-{time.time_ns()}{suffix}")
        self._draft.rename(self.file)

    def _inodes(self) -> list[int | None]:
        paths = self.file, Path(f"{self.file.resolve()}-wal")
        return [path.stat().st_ino if path.exists() else None for path in paths]

    def _open(self) -> sqlite3.Connection:
        """A file may be both damaged and another market's, and is then set aside twice."""
        for _ in range(2):
            try:
                return self._open_if_usable()
            except _OtherMarket as error:
                self.set_aside(str(error), error.filters)
            except Damaged as error:
                self.set_aside(str(error))
        return self._open_if_usable()

    def _open_if_usable(self) -> sqlite3.Connection:
        if self.file.is_file() and self.file.stat().st_size < _SMALLEST_FILE:
            raise Damaged("it has been cut short")
        with noticing_damage():
            database = open_to_write(self.file)
            try:
                self._check_origin(database)
            except BaseException:
                database.close()
                raise
            return database

    def _check_origin(self, database: sqlite3.Connection) -> None:
        (host,) = database.execute("SELECT host FROM origin").fetchone() or [""]
        if host == self._host:
            return
        # If there are prices but no origin, the origin's record was unreadable.
        used = host or database.execute("SELECT 1 FROM bar_blocks").fetchone()
        if used and (filters := self._other_market(database, str(host))) is not None:
            raise _OtherMarket(
                f"its prices are from {host or 'elsewhere'}, not {self._host}", filters
            )
        with transaction(database):
            database.execute("DELETE FROM origin")
            database.execute("INSERT INTO origin VALUES (?)", (self._host,))
