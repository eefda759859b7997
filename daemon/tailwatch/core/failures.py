"""Why a request got no answer, in plain words. An error's own may hold a URL's password."""

import os
import socket
import ssl
from collections.abc import Iterator

import aiohttp
from websockets.exceptions import ConnectionClosed

NO_HOST, BAD_TLS, REFUSED = "its host name is not found", "TLS failed", "the connection was refused"


def why_unanswered(error: BaseException) -> str:
    dropped = ConnectionClosed | ConnectionError | EOFError | aiohttp.ServerDisconnectedError
    for cause in _causes(error):
        if isinstance(cause, TimeoutError):
            return "no answer in time"
        if isinstance(cause, socket.gaierror | aiohttp.ClientConnectorDNSError):
            return NO_HOST
        if isinstance(cause, ssl.SSLError):
            return f"{BAD_TLS}: {getattr(cause, 'verify_message', '') or cause.reason}"
        if isinstance(cause, ConnectionRefusedError):
            return REFUSED
        if isinstance(cause, dropped):
            return "the other end dropped the connection"
        if isinstance(cause, OSError) and cause.errno:
            return f"it cannot be reached: {os.strerror(cause.errno)}"
    return "no usable answer came"


def _causes(error: BaseException) -> Iterator[BaseException]:
    """The deepest first, but a timeout before whatever it interrupted."""
    if error.__cause__ and not isinstance(error, TimeoutError):
        yield from _causes(error.__cause__)
    yield error
