"""Writing off the event loop, in transactions, and carrying on while the disk refuses them."""

import asyncio
import itertools
import logging
import sqlite3
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from tailwatch.core import backoff
from tailwatch.core.tasks import wait_for_event
from tailwatch.store.damage import Damaged, noticing_damage
from tailwatch.store.folder import StateFolder
from tailwatch.store.format import transaction
from tailwatch_engine.core.errors import TailwatchError

log = logging.getLogger(__name__)

Write = Callable[[sqlite3.Connection], object]

MOST_WAITING_BYTES = 64 * 2**20
FLUSH_WAIT = 1.0

_BYTES_A_WRITE = 2_000
_CLOSING_WAIT, _HUNG_AFTER = 3.0, 60.0


@dataclass(frozen=True)
class StorageHealth:
    fault: str = ""  # why the latest write failed
    size: int | None = None  # of the file, in bytes
    set_aside: int = 0
    dropped: int = 0


@dataclass(frozen=True)
class _Batch:
    state: dict[Hashable, Write]
    changed: frozenset[Hashable]
    history: list[Write]


class Writer:
    """Writes queued between two awaits are stored in one transaction."""

    def __init__(self, folder: StateFolder, mark_incomplete: Write) -> None:
        """`mark_incomplete` is written after history has had to be dropped."""
        self.fault = ""
        self._folder, self._mark_incomplete = folder, mark_incomplete
        self._thread = ThreadPoolExecutor(1, "store")
        self._state: dict[Hashable, Write] = {}
        self._changed: set[Hashable] = set()
        self._history: dict[int, tuple[Write, int]] = {}
        self._numbers = itertools.count()
        self._written_to: sqlite3.Connection | None = None
        self._incomplete = False
        self._dropped = 0
        self._size: int | None = None
        self._wake, self._next_done = asyncio.Event(), asyncio.Event()

    @property
    def health(self) -> StorageHealth:
        return StorageHealth(self.fault, self._size, self._folder.times_set_aside, self._dropped)

    def put(self, key: Hashable, write: Write) -> None:
        """Store part of the present state. Only the latest for a key counts, and is never lost."""
        self._state[key] = write
        self._changed.add(key)
        self._wake.set()

    def append(self, write: Write, size: int = 0) -> None:
        """Add about `size` bytes to the history. While writes fail, the oldest may be dropped."""
        self._history[next(self._numbers)] = write, size + _BYTES_A_WRITE
        self._wake.set()

    async def flushed(self, flush_timeout: float = FLUSH_WAIT) -> bool:
        """Wait briefly for all that has been handed over. False if it is not yet on the disk."""
        if self.fault:
            return False
        done = self._next_done
        self._wake.set()
        try:
            async with asyncio.timeout(flush_timeout):
                await done.wait()
        except TimeoutError:
            return False
        return not self.fault

    async def run(self) -> None:
        delays = backoff.delays(first=1, longest=10)
        try:
            while True:
                await wait_for_event(self._wake, _HUNG_AFTER)
                await self._write_waiting()
                if self.fault:
                    self._shed()
                    await asyncio.sleep(next(delays))
                    self._wake.set()
                else:
                    delays = backoff.delays(first=1, longest=10)
        finally:
            last = self._thread.submit(self._finish, self._batch())
            await asyncio.wait([asyncio.wrap_future(last)], timeout=_CLOSING_WAIT)

    def _batch(self) -> _Batch:
        history = [write for write, _ in self._history.values()]
        return _Batch(
            dict(self._state),
            frozenset(self._changed),
            [*history, self._mark_incomplete] if self._incomplete else history,
        )

    async def _write_waiting(self) -> None:
        batch, numbers, incomplete = self._batch(), list(self._history), self._incomplete
        done, self._next_done = self._next_done, asyncio.Event()
        writing = asyncio.wrap_future(self._thread.submit(self._write, batch))
        while not (await asyncio.wait([writing], timeout=_HUNG_AFTER))[0]:
            self._note(f"a write has taken over {_HUNG_AFTER:.0f} s")
            self._shed()
        self._note(writing.result())
        if not self.fault:
            self._changed -= {k for k in batch.changed if self._state[k] is batch.state[k]}
            self._incomplete &= not incomplete
            for number in numbers:
                self._history.pop(number, None)
        done.set()

    def _note(self, fault: str) -> None:
        if fault and not self.fault:
            log.error("cannot write %s: %s; risk is still published", self._folder.file, fault)
        elif self.fault and not fault:
            log.info("%s is being written again", self._folder.file)
        self.fault = fault

    def _shed(self) -> None:
        waiting = sum(size for _, size in self._history.values())
        while waiting > MOST_WAITING_BYTES:
            waiting -= self._history.pop(next(iter(self._history)))[1]
            self._dropped, self._incomplete = self._dropped + 1, True

    def _write(self, batch: _Batch) -> str:
        """Runs on the store's thread. Returns why it failed, or nothing."""
        try:
            try:
                self._commit(batch)
            except Damaged as error:
                self._folder.set_aside(str(error))
                self._commit(batch)
            self._size = self._folder.file.stat().st_size
        except (sqlite3.Error, OSError, TailwatchError) as error:
            return str(error)
        return ""

    def _commit(self, batch: _Batch) -> None:
        with noticing_damage():
            database = self._folder.database()
            # A file that has been opened again may be a new one, and gets the whole state.
            keys = batch.changed if database is self._written_to else batch.state.keys()
            with transaction(database):
                for write in (*(batch.state[key] for key in keys), *batch.history):
                    write(database)
            self._written_to = database

    def _finish(self, batch: _Batch) -> None:
        if fault := self._write(batch):
            log.error("the latest state is not in %s: %s", self._folder.file, fault)
        self._folder.close()
