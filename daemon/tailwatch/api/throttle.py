"""Work that requests cause, throttled so that no number of them can delay the figures.

A thread is not enough. It shares the interpreter's lock with the refresh, which is many times
slower beside a thread that is always busy.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

_REST = 4.0  # times the processor time that a job took
_LEAST_REST = 0.005  # seconds; a shorter rest is added to the next, as a timer would overshoot it
_LONGEST_REST = 5.0  # seconds; a first job may have spent long in the compiler

_T = TypeVar("_T")


class ThrottledThread:
    """Runs one job at a time, and rests after each, so that it works a fifth of the time."""

    def __init__(self, name: str, longest_rest: float = _LONGEST_REST) -> None:
        self._thread, self._longest_rest = ThreadPoolExecutor(1, name), longest_rest
        self._turn = asyncio.Lock()
        self._rested_at = 0.0

    async def run(self, job: Callable[[], _T]) -> _T:
        async with self._turn:
            await self.rested()
            return await asyncio.wrap_future(self._thread.submit(self._timed, job))

    async def rested(self) -> None:
        owed = self._rested_at - time.monotonic()
        await asyncio.sleep(owed if owed > _LEAST_REST else 0)

    def _timed(self, job: Callable[[], _T]) -> _T:
        before = time.thread_time()
        try:
            return job()
        finally:
            rest = min(_REST * (time.thread_time() - before), self._longest_rest)
            self._rested_at = max(self._rested_at, time.monotonic()) + rest


class SharedReply(Generic[_T]):
    """One rendering answers all the requests that came before it began, so none gets old news.

    `read` runs on the event loop, and `render` on the thread.
    """

    def __init__(
        self, thread: ThrottledThread, read: Callable[[], _T], render: Callable[[_T], bytes]
    ) -> None:
        self._thread, self._read, self._render = thread, read, render
        self._turn = asyncio.Lock()
        self._requests = self._answers = 0  # how many have come, and how many `_body` answers
        self._body = b""

    async def body(self) -> bytes:
        self._requests = number = self._requests + 1
        async with self._turn:
            if number > self._answers:
                await self._thread.rested()
                answers, value = self._requests, self._read()
                self._body = await self._thread.run(lambda: self._render(value))
                self._answers = answers
            return self._body
