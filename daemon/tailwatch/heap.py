"""Keeping the heaps small, and the collector's pauses short."""

import ctypes
import gc
import platform
from functools import cache

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def keep_small() -> None:
    """By default glibc gives each thread a heap, and large arrays come from ones that never shrink.

    A refresh's arrays stay under these thresholds, or each would fault its pages in afresh.
    """
    if _LIBC:
        _LIBC.mallopt(_ARENA_MAX, 1)
        _LIBC.mallopt(_MMAP_THRESHOLD, 4 * 2**20)
        _LIBC.mallopt(_TRIM_THRESHOLD, 8 * 2**20)


def give_back() -> None:
    """Before a fork, so that the worker does not copy free pages in order to use them."""
    if _LIBC:
        _LIBC.malloc_trim(0)


@cache
def settle() -> None:
    """Leave all that is now alive out of later collections, which hold every thread up.

    Any of it that later dies in a cycle is never freed, so only the first call does it.
    """
    gc.collect()
    gc.freeze()
