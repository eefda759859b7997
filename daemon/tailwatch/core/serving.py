"""Serving an HTTP application for the length of a block."""

import asyncio
import errno
import logging
import math
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from aiohttp import web

from tailwatch.core.connection_limit import ConnectionLimit
from tailwatch_engine.core.errors import InputError, TailwatchError

# Any other error may be temporary, such as an address whose interface is not up yet.
_MISTAKES = (errno.EADDRINUSE, errno.EACCES, socket.EAI_NONAME)
_LOG_EVERY = 60.0


@asynccontextmanager
async def serving(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Gives the "host:port" that was bound, which for port 0 the system chooses."""
    log = _RateLimitedLog()
    connections = ConnectionLimit(log)
    app.middlewares.insert(0, connections.middleware)
    # aiohttp would unpack even a refused body to its end, however large, on the event loop.
    runner = web.AppRunner(
        app, access_log=None, logger=log, shutdown_timeout=0.5, auto_decompress=False
    )
    async with AsyncExitStack() as stack:
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            found = await asyncio.get_running_loop().getaddrinfo(
                host, port, type=socket.SOCK_STREAM
            )
            listeners = [
                stack.enter_context(
                    socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
                )
                for family, *_, address in dict.fromkeys(found)
            ]
        except OSError as error:
            kind = InputError if error.errno in _MISTAKES else TailwatchError
            why = error.strerror or error
            raise kind(f"listen: cannot serve on {host}:{port}: {why}") from None
        assert runner.server
        accepting = asyncio.create_task(connections.run(listeners, runner.server))
        accepting.add_done_callback(lambda task: task.cancelled() or task.result())  # logs a fault
        stack.push_async_callback(asyncio.wait, [accepting])
        stack.callback(accepting.cancel)
        yield f"{f'[{host}]' if ':' in host else host}:{listeners[0].getsockname()[1]}"


class _RateLimitedLog(logging.LoggerAdapter[logging.Logger]):
    """Logs each kind of fault once a minute at most, since any client can cause thousands."""

    def __init__(self) -> None:
        super().__init__(logging.getLogger(__name__))
        self._logged: dict[object, float] = {}
        self._left_out: dict[object, int] = {}

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        kind, now = (level, msg, type(kwargs.get("exc_info"))), time.monotonic()
        if now - self._logged.get(kind, -math.inf) < _LOG_EVERY:
            self._left_out[kind] = self._left_out.get(kind, 0) + 1
            return
        self._logged[kind] = now
        if left_out := self._left_out.pop(kind, 0):
            msg = f"{msg} (and {left_out:,} more like it)"
        super().log(level, msg, *args, **kwargs)
