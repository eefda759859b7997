"""Keeping the heaps small, and the collector's pauses short."""

import ctypes
import gc
import mmap
import platform
import re
from functools import cache
from pathlib import Path

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_MAPS = Path("/proc/self/maps")
# Only code, which is never written to. Any other part would lose what had been.
_COMPILER_CODE = re.compile(rb"^(\w+)-(\w+) r-xp .*/libllvmlite\.so$", re.MULTILINE)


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
        _unmap_compiler()


def _unmap_compiler() -> None:
    """LLVM's code, up to 80 MB, is idle once the kernels are loaded. Linux maps it again on use."""
    if _LIBC and _MAPS.exists():
        for bounds in _COMPILER_CODE.findall(_MAPS.read_bytes()):
            start, end = (int(bound, 16) for bound in bounds)
            _LIBC.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)


@cache
def settle() -> None:
    """Leave all that is now alive out of later collections, which hold every thread up.

    Any of it that later dies in a cycle is never freed, so only the first call does it.
    """
    gc.collect()
    gc.freeze()
    _unmap_compiler()
