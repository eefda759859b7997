"""The state folder: one daemon at a time, and nothing in it is ever deleted."""

import fcntl
import itertools
import logging
import sqlite3
import time
from pathlib import Path
from typing import BinaryIO

from tailwatch.store.format import FILE_NAME, Damaged, noticing_damage, open_to_write
from tailwatch_engine.errors import InputError

log = logging.getLogger(__name__)


class Folder:
    """`host` is the exchange's. Prices from another, such as the testnet, must not be mixed in."""

    def __init__(self, path: Path, host: str) -> None:
        self.file = path / FILE_NAME
        self.times_set_aside = 0
        self._path, self._host = path, host
        self._lock: BinaryIO | None = None
        self._database: sqlite3.Connection | None = None

    def database(self) -> sqlite3.Connection:
        """The open file. It is a new object whenever the file has been opened again."""
        if self._database and not self.file.exists():
            log.error("%s has been removed; starting another", self.file)
            self.close()
        if not self._database:
            self._claim()
            try:
                self._database = self._open()
            except Damaged as error:
                self.set_aside(str(error))
                self._database = self._open()
        return self._database

    def set_aside(self, why: str) -> None:
        self._disconnect()
        stem = f"{FILE_NAME}.set-aside-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
        names = (self._path / f"{stem}-{number}" for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        # The log goes first: left behind, it would be taken for the new file's.
        for suffix in ("-wal", "-shm", ""):
            if (part := Path(f"{self.file}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        self.times_set_aside += 1
        log.error("%s cannot be used (%s), and is set aside as %s", self.file, why, aside.name)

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

    def _open(self) -> sqlite3.Connection:
        with noticing_damage():
            database = open_to_write(self.file)
            try:
                origin = database.execute("SELECT host FROM origin").fetchone()
                if not origin:
                    database.execute("INSERT INTO origin VALUES (?)", (self._host,))
                elif origin[0] != self._host:
                    raise Damaged(f"its prices are from {origin[0]}, not {self._host}")
            except BaseException:
                database.close()
                raise
            return database
