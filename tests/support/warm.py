"""Imported only by the server that forks `hurried` daemons, and the workers of others."""

import errno
import gc
import time
from multiprocessing import reduction

# Before any module can take the true clock for its own.
time.haste, _monotonic = 1, time.monotonic
time.monotonic = lambda: time.haste * _monotonic()

import arch  # noqa: E402, F401

import tailwatch.cli.app  # noqa: E402, F401
import tests.support.hurried  # noqa: E402, F401
from tailwatch.workers.warm_up import warm_up  # noqa: E402


def _surviving_a_killed_client(socket, size, receive=reduction.recvfds):
    """A daemon may be killed as it asks for a worker. The server passes over only this error."""
    try:
        return receive(socket, size)
    except EOFError:
        raise OSError(errno.ECONNABORTED, "the client has gone") from None


reduction.recvfds = _surviving_a_killed_client
warm_up("default")
gc.freeze()
