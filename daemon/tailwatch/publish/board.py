"""Where the service puts what is to be shown, and the routes find it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from tailwatch.publish.history import History
from tailwatch.publish.report import Report


class Board:
    def __init__(self, report: Report) -> None:
        self.latest = report
        self.history = History()
        self._next_refresh = asyncio.Event()
        self._awaited: asyncio.Event | None = None

    @property
    def report(self) -> Report:
        return self.latest.current()

    @contextmanager
    def refreshing(self) -> Iterator[None]:
        """From the taking of the books until their report is the latest."""
        done, self._next_refresh = self._next_refresh, asyncio.Event()
        yield
        done.set()

    def outdate(self) -> None:
        """A book is changing, which no refresh that has begun will show."""
        self._awaited = self._next_refresh

    async def caught_up(self) -> None:
        if self._awaited:
            await self._awaited.wait()
