"""Keeping the C heap small. Elsewhere than under glibc these do nothing."""

import ctypes
import platform

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_MMAP_THRESHOLD, _ARENA_MAX = -3, -8


def keep_small() -> None:
    """By default each thread gets a heap, and large arrays come from heaps that never shrink."""
    if _LIBC:
        _LIBC.mallopt(_ARENA_MAX, 1)
        _LIBC.mallopt(_MMAP_THRESHOLD, 2**20)


def give_back() -> None:
    """Before a fork, so that the worker does not copy free pages in order to use them."""
    if _LIBC:
        _LIBC.malloc_trim(0)
