"""Where the refresh loop puts each report, and the routes find it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from tailwatch.report.history import History
from tailwatch.report.readiness import unless_stale
from tailwatch.report.report import Report


class LatestReport:
    def __init__(self, report: Report) -> None:
        self.report = report
        self.history = History()
        self._next_refresh = asyncio.Event()
        self._awaited: asyncio.Event | None = None

    def current(self) -> Report:
        """The report to serve, which has no figures if it is too old."""
        return unless_stale(self.report)

    @contextmanager
    def refreshing(self) -> Iterator[None]:
        """Hold this from reading the books until their report is in place."""
        done, self._next_refresh = self._next_refresh, asyncio.Event()
        yield
        done.set()

    def outdate(self) -> None:
        """Note that a book is changing, so that `caught_up` waits for a refresh begun after now."""
        self._awaited = self._next_refresh

    async def caught_up(self) -> None:
        if self._awaited:
            await self._awaited.wait()
