"""Serving an HTTP application for the length of a block."""

import errno
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from tailwatch_engine.core.errors import InputError, TailwatchError

# Any other error may be temporary, such as an address whose interface is not up yet.
_MISTAKES = (errno.EADDRINUSE, errno.EACCES, socket.EAI_NONAME)


@asynccontextmanager
async def serving(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Gives the "host:port" that was bound, which for port 0 the system chooses."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            kind = InputError if error.errno in _MISTAKES else TailwatchError
            why = error.strerror or error
            raise kind(f"listen: cannot serve on {host}:{port}: {why}") from None
        yield f"{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
