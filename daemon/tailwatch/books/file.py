"""Portfolios that follow a file."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from tailwatch.books.book import Book
from tailwatch.files.positions import read_holdings
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Cause, Missing

log = logging.getLogger(__name__)

_POLL = 0.5


class FileSync:
    """`book` is the file's last good contents. `columns` has its heading for each field."""

    def __init__(
        self, path: Path, changed: Callable[[], None], columns: Mapping[str, str] | None = None
    ) -> None:
        self.book = Book("file", missing=Missing(Cause.LOADING, "the file is being read"))
        self._path, self._changed, self._columns = path, changed, columns

    async def run(self) -> None:
        """The file is read once it has stopped changing."""
        seen: object = None
        read: object = None
        while True:
            before, seen = seen, await asyncio.to_thread(_stamp, self._path)
            if seen == before != read:
                fresh = await self._read()
                if await asyncio.to_thread(_stamp, self._path) == seen:
                    self.book, read = fresh, seen
                    self._changed()
            await asyncio.sleep(_POLL)

    async def _read(self) -> Book:
        try:
            return Book("file", await asyncio.to_thread(read_holdings, self._path, self._columns))
        except InputError as error:
            log.error("positions refused: %s", error)
            missing = self.book.missing and Missing(Cause.NO_POSITIONS, str(error))
            return replace(self.book, fault=str(error), missing=missing)


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError as error:
        return error.strerror  # reading it will then say so
    return status.st_ino, status.st_size, status.st_mtime_ns
