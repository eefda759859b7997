"""Fetching over REST what the stream has not brought: one series' history, gaps and late bars."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable

from tailwatch import backoff
from tailwatch.bybit import wire
from tailwatch.bybit.rest import Rest, RestError
from tailwatch.market.assembly import Assembler
from tailwatch.symbols import split_key
from tailwatch_engine.times import format_duration, round_down

log = logging.getLogger(__name__)

_WAIT_FOR_CONFIRM = 2.0  # before REST is asked for a bar that the stream owes
_EMPTY_PAGES_THAT_END_HISTORY = 2
_MOST_PAGES_AHEAD = 50

# Gives the stream's time, and that of the symbol's last trade.
Times = Callable[[], tuple[float, float]]


class Backfill:
    """`span` is the seconds of history wanted. `now` is monotonic."""

    def __init__(self, rest: Rest, key: str, assembler: Assembler, span: int) -> None:
        self.assembler, self.span = assembler, span
        self.trouble = ""  # why the last fetch did not bring it up to date
        self.wake = asyncio.Event()
        self._rest, self._key = rest, key
        self._pages, self._pages_wanted = 0, 1
        self._late_since: float | None = None
        self._late_through = 0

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
        if assembler.has_gap or self.lateness(now) > _WAIT_FOR_CONFIRM:
            self.wake.set()

    async def run(
        self, loading: asyncio.Semaphore, times: Times, changed: Callable[[], None]
    ) -> None:
        assembler, delays = self.assembler, backoff.delays(longest=10)
        while True:
            await self.wake.wait()
            before = assembler.through
            try:
                async with contextlib.nullcontext() if before else loading:
                    await self._fill(times)
                self.trouble = "" if assembler.through > before else "Bybit has not sent it"
            except RestError as error:
                self.trouble, bar = str(error), format_duration(assembler.seconds)
                log.warning("cannot fetch %s bars of %s: %s", bar, self._key, error)
            changed()
            if self.trouble:
                await asyncio.sleep(next(delays))
            else:
                self._late_since, delays = None, backoff.delays(longest=10)
            self.wake.clear()

    async def _fill(self, times: Times) -> None:
        assembler, (symbol, category) = self.assembler, split_key(self._key)
        bar = assembler.seconds
        if not assembler.through:
            await self._skip_old_history()
        elif not assembler.has_gap:
            assembler.gaps += not self.trouble
        # Frames may carry a wild time, so bound how far past REST's own clock to ask.
        told = self._rest.server_time / 1000
        end = min(max(times()[0], told), told + _MOST_PAGES_AHEAD * wire.PAGE_ROWS * bar)
        end = max(int(end), assembler.cursor)
        candles: list[wire.Candle] = []
        reached, empty, self._pages = 0.0, 0, 0
        async for page, now in self._rest.kline_pages(category, symbol, bar, assembler.cursor, end):
            # Only the first page says how far this fetch reaches; later ones are older bars.
            reached = reached or min(now / 1000, round_down(end, bar) + bar + 1)
            candles[:0] = page
            self._pages += 1
            in_future = end - self._pages * wire.PAGE_ROWS * bar > reached
            empty = 0 if page or in_future else empty + 1
            if empty == _EMPTY_PAGES_THAT_END_HISTORY and not assembler.through:
                break
        assembler.fetched(candles, reached, times()[1])

    async def _skip_old_history(self) -> None:
        if not self._rest.heard:
            await self._rest.ask_the_time()
        now, assembler = self._rest.server_time // 1000, self.assembler
        assembler.cursor = max(assembler.cursor, round_down(now - self.span, assembler.seconds))
        self._pages_wanted = (
            max(now - assembler.cursor, 0) // assembler.seconds // wire.PAGE_ROWS + 1
        )
