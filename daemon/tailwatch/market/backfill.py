"""Fetching over REST what the stream has not brought: one series' history, gaps and late bars.

Every fetch also checks the bars that have come since the last.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from itertools import pairwise

from tailwatch.bybit.rest import PAGE_ROWS, Rest, RestError
from tailwatch.core import backoff
from tailwatch.core.market_data import Candle
from tailwatch.market.assembly import BarAssembler
from tailwatch_engine.core.times import format_duration, round_down

log = logging.getLogger(__name__)

_WAIT_FOR_CONFIRM = 2.0  # before REST is asked for a bar that the stream has not sent
_EMPTY_PAGES_THAT_END_HISTORY = 2
_MOST_PAGES_AHEAD = 50
_BETWEEN_AUDITS = 10.0

# Gives the stream's time, and that of the symbol's last trade.
Times = Callable[[], tuple[float, float]]


class Backfill:
    """`span` is the seconds of history wanted. `now` is monotonic."""

    def __init__(self, rest: Rest, key: str, assembler: BarAssembler, span: int) -> None:
        self.assembler, self.span = assembler, span
        self.trouble = ""  # why the last fetch did not bring it up to date
        self.wake = asyncio.Event()
        self.fetched_at = -math.inf
        self._rest, self._key = rest, key
        self._pages, self._pages_wanted = 0, 1
        self._late_since: float | None = None
        self._late_through = self._oldest = 0

    @property
    def loaded(self) -> float:
        return 1.0 if self.assembler.through else min(self._pages / self._pages_wanted, 0.99)

    def lateness(self, now: float) -> float:
        return -math.inf if self._late_since is None else now - self._late_since

    def check(self, exchange_time: float, now: float) -> None:
        """Start a fetch if a bar is missing."""
        assembler = self.assembler
        if not (assembler.has_gap or assembler.is_due(exchange_time)):
            self._late_since, self.trouble = None, ""
        elif self._late_since is None or assembler.through > self._late_through:
            self._late_since, self._late_through = now, assembler.through
        if assembler.has_gap or assembler.disputed or self.lateness(now) > _WAIT_FOR_CONFIRM:
            self.wake.set()

    def wants_audit(self, exchange_time: float, now: float) -> bool:
        """Whether it is idle, with bars in use that REST should check."""
        if self.wake.is_set() or now - self.fetched_at < _BETWEEN_AUDITS:
            return False
        return self.assembler.wants_audit(exchange_time)

    async def run(
        self, loading: asyncio.Semaphore, times: Times, changed: Callable[[], None]
    ) -> None:
        assembler, delays = self.assembler, backoff.delays(longest=10)
        while True:
            await self.wake.wait()
            before, trouble = assembler.through, ""
            owed = assembler.has_gap or self.lateness(time.monotonic()) > _WAIT_FOR_CONFIRM
            try:
                async with contextlib.nullcontext() if before else loading:
                    await self._fill(times, owed)
                if owed and assembler.through <= before:
                    trouble = "Bybit has not sent it"
            except RestError as error:
                trouble, bar = str(error), format_duration(assembler.seconds)
                level = logging.WARNING if owed else logging.DEBUG
                log.log(level, "cannot fetch %s bars of %s: %s", bar, self._key, error)
                assembler.unanswered()
            self.fetched_at = time.monotonic()
            if owed:
                self.trouble = trouble
                self._late_since = self._late_since if trouble else None
            changed()
            if trouble:
                await asyncio.sleep(next(delays))
            else:
                delays = backoff.delays(longest=10)
            self.wake.clear()

    async def _fill(self, times: Times, owed: bool) -> None:
        assembler = self.assembler
        bar = assembler.seconds
        if not assembler.through:
            await self._skip_old_history()
        elif owed and not assembler.has_gap:
            assembler.gaps += not self.trouble
        # Frames may carry a wild time, so bound how far past REST's own clock to ask.
        told = self._rest.server_time / 1000
        end = min(max(times()[0], told), told + _MOST_PAGES_AHEAD * PAGE_ROWS * bar)
        end = max(int(end), assembler.cursor)
        candles: list[Candle] = []
        reached, empty, self._pages = 0.0, 0, 0
        async for page, now in self._pages_of(max(assembler.unchecked_from, self._oldest), end):
            # Only the first page says how far this fetch reaches; later ones are older bars.
            reached = reached or min(now / 1000, round_down(end, bar) + bar + 1)
            candles[:0] = page
            self._pages += 1
            in_future = end - self._pages * PAGE_ROWS * bar > reached
            empty = 0 if page or in_future else empty + 1
            if empty == _EMPTY_PAGES_THAT_END_HISTORY and not assembler.through:
                break
        assembler.fetched(await self._with_holes_filled(candles), reached, times()[1])

    async def _with_holes_filled(self, candles: list[Candle]) -> list[Candle]:
        """A whole page that is missing between two others may have come empty by mistake."""
        bar, found = self.assembler.seconds, []
        for before, after in pairwise(candle.start // 1000 for candle in candles):
            if after - before > PAGE_ROWS * bar:
                async for page, _ in self._pages_of(before + bar, after - bar):
                    found += page
        return sorted(candles + found, key=lambda candle: candle.start) if found else candles

    def _pages_of(self, start: int, end: int) -> AsyncIterator[tuple[list[Candle], int]]:
        return self._rest.kline_pages(self._key, self.assembler.seconds, start, end)

    async def _skip_old_history(self) -> None:
        if not self._rest.heard:
            await self._rest.ask_the_time()
        now, assembler = self._rest.server_time // 1000, self.assembler
        self._oldest = round_down(now - self.span, assembler.seconds)
        assembler.cursor = max(assembler.cursor, self._oldest)
        self._pages_wanted = max(now - assembler.cursor, 0) // assembler.seconds // PAGE_ROWS + 1
