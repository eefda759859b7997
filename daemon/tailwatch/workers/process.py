"""A worker process that runs one job at a time, and is replaced if it dies or runs late.

This module imports little, so that a new worker ignores Ctrl-C before it loads the libraries.
"""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from functools import cache
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVar

_Result = TypeVar("_Result")

# Never "fork": the parent has threads, and a child could inherit a lock that one of them holds.
CONTEXT = multiprocessing.get_context("spawn")


class WorkerError(Exception):
    """A job gave no result."""


class Worker:
    """The process starts with the first job, and keeps its libraries and kernels for the next."""

    def __init__(self) -> None:
        self._running: tuple[BaseProcess, Connection] | None = None

    async def run(
        self, job: Callable[[], _Result], deadline: float, *, is_urgent: bool = False
    ) -> _Result:
        """From the first job that is not urgent, the process leaves a busy core to its parent.

        Jobs and results are pickled only along a pipe, and never stored.
        """
        if self._running and not self._running[0].is_alive():
            await self.stop()
        try:
            async with asyncio.timeout(deadline):
                self._running = self._running or _start()
                return await asyncio.to_thread(_ask, self._running[1], job, is_urgent)
        except TimeoutError:
            await self.stop()
            raise WorkerError(f"it took over {deadline:g} s") from None
        except (OSError, EOFError) as error:
            await self.stop()
            raise WorkerError(f"its process gave no result ({type(error).__name__})") from None

    async def stop(self) -> None:
        if self._running:
            process, self._running = self._running[0], None
            process.kill()
            await asyncio.to_thread(process.join)


@cache
def lower_priority() -> None:
    """Once only, and it cannot be undone."""
    os.nice(5)


def follow_parent() -> None:
    """Leave Ctrl-C and SIGHUP to the parent, and end with it, however it ends."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent

    def exit_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _start() -> tuple[BaseProcess, Connection]:
    ours, theirs = CONTEXT.Pipe()
    with theirs:
        process = CONTEXT.Process(target=_serve, args=(theirs,), daemon=True)
        process.start()
    return process, ours


def _ask(pipe: Connection, job: Callable[[], _Result], is_urgent: bool) -> _Result:
    pipe.send((job, is_urgent))
    result: _Result = pipe.recv()
    return result


def _serve(pipe: Connection) -> None:
    follow_parent()
    with contextlib.suppress(EOFError, ConnectionError):  # the parent has gone
        while True:
            job, is_urgent = pipe.recv()
            if not is_urgent:
                lower_priority()
            pipe.send(job())
            del job  # it may hold a whole history
