"""Fits, made in a worker process with a deadline. Run as a module, this file is that worker."""

import asyncio
import logging
import os
import pickle
import signal
import struct
import sys

from tailwatch_engine.fitting import Fit, FitRequest, fit

log = logging.getLogger(__name__)

# Pickles pass only along the pipe between the daemon and its own child. None is ever stored.
_LENGTH = struct.Struct("!Q")


class Fitter:
    """Starts the worker when it is needed. `close` ends it, which gives its memory back."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._worker: asyncio.subprocess.Process | None = None

    async def start(self) -> asyncio.subprocess.Process:
        if self._worker is None or self._worker.returncode is not None:
            # -P keeps the working directory, which may hold anything, off the import path.
            self._worker = await asyncio.create_subprocess_exec(
                sys.executable,
                "-P",
                "-m",
                __name__,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
            )
        return self._worker

    async def fit(self, request: FitRequest) -> Fit:
        """A worker that dies or runs late gives a failed fit."""
        try:
            async with asyncio.timeout(self._deadline):
                return await self._exchange(request)
        except TimeoutError:
            failure = f"it took over {self._deadline:g} s"
        except (OSError, EOFError) as error:
            failure = f"its process ended ({type(error).__name__})"
        await self.close()
        return Fit(request.horizon, request.cutoff, None, failure)

    async def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            if worker.returncode is None:
                worker.kill()
            await worker.wait()

    async def _exchange(self, request: FitRequest) -> Fit:
        worker = await self.start()
        assert worker.stdin
        assert worker.stdout
        worker.stdin.write(_framed(request))
        await worker.stdin.drain()
        (length,) = _LENGTH.unpack(await worker.stdout.readexactly(_LENGTH.size))
        result: Fit = pickle.loads(await worker.stdout.readexactly(length))
        return result


def _framed(value: FitRequest | Fit) -> bytes:
    body = pickle.dumps(value)
    return _LENGTH.pack(len(body)) + body


def _serve() -> None:
    """Answer requests until the daemon closes the pipe."""
    signal.signal(
        signal.SIGINT, signal.SIG_IGN
    )  # Ctrl-C reaches the whole group; the daemon decides
    os.nice(5)
    # A library that prints must not write into the pipe.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while header := sys.stdin.buffer.read(_LENGTH.size):
        request = pickle.loads(sys.stdin.buffer.read(*_LENGTH.unpack(header)))
        replies.write(_framed(fit(request)))
        replies.flush()


if __name__ == "__main__":
    _serve()
