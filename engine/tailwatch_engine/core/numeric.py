"""Array types, the one way that hot loops are compiled, and interpolation within them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # only fused multiply-adds; NaN and infinity keep their meaning
    "no_cfunc_wrapper": True,  # nothing calls from C, and each wrapper costs the compiler memory
}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, cache it on disk, and run it without the GIL."""
    return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A small function for kernels alone, never for Python. It is copied into its callers."""
    return cast(
        _Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def floats(values: object) -> Floats:
    """Values as the writable, contiguous doubles for which kernels are compiled."""
    array = np.asarray(values, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


@inlined
def _cubic_weights(at: float) -> tuple[float, float, float, float]:
    """Lagrange's, for values at 0, 1, 2 and 3."""
    outer, inner = (at - 1) * (at - 2) * (1 / 6), at * (at - 3) * 0.5
    return outer * (3 - at), inner * (at - 2), inner * (1 - at), outer * at


@inlined
def bicubic(table: Floats, row: float, column: float) -> float:
    """The table between its entries, from the nearest 16. Past its last ones it is flat."""
    rows, columns = table.shape
    row, column = min(row, rows - 1.0), min(column, columns - 1.0)
    i, j = min(max(int(row) - 1, 0), rows - 4), min(max(int(column) - 1, 0), columns - 4)
    down, (a, b, c, d) = _cubic_weights(row - i), _cubic_weights(column - j)
    total = 0.0
    for k in range(4):
        # Unsigned, so that no index is tested for counting from the end.
        y, x = np.uint64(i + k), np.uint64(j)
        first = a * table[y, x] + b * table[y, x + np.uint64(1)]
        total += down[k] * (
            first + (c * table[y, x + np.uint64(2)] + d * table[y, x + np.uint64(3)])
        )
    return total
