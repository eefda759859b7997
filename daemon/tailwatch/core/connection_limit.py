"""Accepting connections, up to a limit, and closing those whose clients keep them waiting.

aiohttp accepts without limit, so silent clients could use up the process's file descriptors. A new
connection is never refused, since it may be a scrape. The one that has waited longest for its
client is closed to make room.
"""

import asyncio
import logging
import resource
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

MOST_CONNECTIONS = 384
# Seconds for a client to send its first request's headers, and to read a reply and send the next.
FIRST_REQUEST_WITHIN, NEXT_REQUEST_WITHIN = 10.0, 75.0
_GRACE = 0.25  # a connection is not closed to make room until it has waited this long
_CHECK_EVERY = 1.0
# Bytes. All that is waiting is parsed at once, and a body in tiny chunks is slow to parse.
_RECEIVE_BUFFER = 2**13


@dataclass
class _Connection:
    socket: socket.socket
    transport: asyncio.Transport
    since: float  # when it opened, or its latest request began or was answered
    patience: float
    request: web.Request | None = None  # while it is being handled

    @property
    def is_open(self) -> bool:
        return self.socket.fileno() >= 0

    @property
    def awaits_client(self) -> bool:
        return self.request is None or not self.request.content.is_eof()


class ConnectionLimit:
    def __init__(self, log: logging.LoggerAdapter[logging.Logger]) -> None:
        self._log = log
        self._open: dict[web.RequestHandler, _Connection] = {}
        # At least half of the descriptors are left for the feed and the state file.
        self._most = min(MOST_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = self._open.get(request.protocol)
        if not connection:  # its client has gone already
            return await handler(request)
        connection.request, connection.since = request, time.monotonic()
        try:
            return await handler(request)
        finally:
            connection.request, connection.since = None, time.monotonic()
            connection.patience = NEXT_REQUEST_WITHIN

    async def run(self, listeners: Sequence[socket.socket], server: web.Server) -> None:
        async with asyncio.TaskGroup() as tasks:
            for listener in listeners:
                tasks.create_task(self._accept(listener, server))
            while True:
                await asyncio.sleep(_CHECK_EVERY)
                now = time.monotonic()
                for protocol, each in list(self._open.items()):
                    if each.request is None and now - each.since > each.patience:
                        self._close(protocol)

    async def _accept(self, listener: socket.socket, server: web.Server) -> None:
        """One at a time. The others wait in the kernel's queue, where they need no descriptor."""
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        while True:
            try:
                accepted, _ = await loop.sock_accept(listener)
                await self._make_room()
                transport, protocol = await loop.connect_accepted_socket(server, accepted)
                self._open[protocol] = _Connection(
                    accepted, transport, time.monotonic(), FIRST_REQUEST_WITHIN
                )
            except OSError as error:
                self._log.warning("cannot accept a connection: %s", error)
                await asyncio.sleep(_GRACE)

    async def _make_room(self) -> None:
        while len(self._open) >= self._most:
            self._open = {p: each for p, each in self._open.items() if each.is_open}
            if len(self._open) < self._most:
                return
            waiting = {p: each.since for p, each in self._open.items() if each.awaits_client}
            if waiting and time.monotonic() - min(waiting.values()) > _GRACE:
                self._log.warning("%d connections are open; closing silent ones", self._most)
                self._close(min(waiting, key=waiting.__getitem__))
            else:
                await asyncio.sleep(_GRACE / 5)

    def _close(self, protocol: web.RequestHandler) -> None:
        connection = self._open.pop(protocol)
        if connection.is_open:
            connection.transport.abort()  # `close` would wait for the client to read its reply
