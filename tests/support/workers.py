"""Processes that start in an instant, forked from a server that has its kernels loaded.

The server has no threads. Tests of the daemon's commands use the product's own, slower, start.
"""

import multiprocessing

from numba.core.compiler_lock import global_compiler_lock

WARM = multiprocessing.get_context("forkserver")
WARM.set_forkserver_preload(["tests.support.warm"])


def takes_numbas_lock():
    with global_compiler_lock:
        return True
