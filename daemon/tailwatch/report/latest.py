"""Where the refresh loop puts each report, and the routes find it."""

import asyncio
import time
from collections.abc import Callable

from tailwatch.report.history import History
from tailwatch.report.readiness import unless_stale
from tailwatch.report.report import Report


class LatestReport:
    def __init__(self, report: Report) -> None:
        self.report = report
        self.history = History()
        self._replaced = asyncio.Event()
        self._outdated_at = -1.0  # monotonic

    def publish(self, report: Report) -> None:
        self.report = report
        replaced, self._replaced = self._replaced, asyncio.Event()
        replaced.set()

    def current(self) -> Report:
        """The report to serve, which has no figures if it is too old."""
        return unless_stale(self.report)

    def outdate(self) -> None:
        """Note that a book is changing, so that `caught_up` waits for a refresh begun after now."""
        self._outdated_at = time.monotonic()

    async def caught_up(self, passes: Callable[[Report], bool] = lambda _: True) -> None:
        since = self._outdated_at
        while not (self.report.made > since and passes(self.report)):
            await self._replaced.wait()
