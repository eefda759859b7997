"""A file of finished jobs, so that a long study goes on from where it stopped."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from importlib.metadata import version
from itertools import tee
from pathlib import Path
from typing import get_type_hints

import msgspec
import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.mapping import Job, Mapper, Result

_APPLICATION, _FORMAT = int.from_bytes(b"TWrs"), 1


@contextmanager
def resuming(path: Path | None, mapper: Mapper) -> Iterator[Mapper]:
    """Wrap `mapper` to skip the jobs whose results are in the file, and to add new results.

    A result is filed under a hash of its whole job and of this release. So other prices or options
    never meet a stale result, and a run with one more model computes only that.
    """
    if path is None:
        yield mapper
        return
    try:
        with closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as database:
            _prepare(path, database)
            yield _Remembering(database, mapper)
    except (sqlite3.Error, msgspec.DecodeError) as error:
        raise InputError(f"--resume: {path}: {error}") from None


def _prepare(path: Path, database: sqlite3.Connection) -> None:
    marks = [
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version", "schema_version")
    ]
    if not any(marks):
        database.executescript(
            f"BEGIN; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {_FORMAT};"
            "CREATE TABLE IF NOT EXISTS results (job BLOB PRIMARY KEY, result BLOB); COMMIT"
        )
    elif marks[:2] != [_APPLICATION, _FORMAT]:
        raise InputError(f"--resume: {path} is not a file of results that this release can read")
    database.execute("PRAGMA synchronous = NORMAL")


class _Remembering:
    def __init__(self, database: sqlite3.Connection, mapper: Mapper) -> None:
        self._database, self._mapper, self._release = database, mapper, version("tailwatch")

    def __call__(
        self, function: Callable[[Job], Result], jobs: Iterable[Job], /
    ) -> Iterator[Result]:
        kind = get_type_hints(function)["return"]
        keyed = ((job, self._key(function.__name__, job)) for job in jobs)
        every, ahead = tee((job, key, self._find(key)) for job, key in keyed)
        fresh = self._mapper(function, (job for job, _, stored in ahead if stored is None))
        for _, key, stored in every:
            if stored is None:
                stored = _encode(next(fresh))
                self._database.execute("REPLACE INTO results VALUES (?, ?)", (key, stored))
            yield msgspec.msgpack.decode(stored, type=kind, dec_hook=_array)

    def _key(self, name: str, job: object) -> bytes:
        return hashlib.sha256(_encode((self._release, name, job))).digest()

    def _find(self, key: bytes) -> bytes | None:
        row = self._database.execute("SELECT result FROM results WHERE job = ?", (key,)).fetchone()
        return row[0] if row else None


def _encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=lambda array: array.tolist())


def _array(_: type, values: object) -> object:
    return np.array(values, dtype=float)
