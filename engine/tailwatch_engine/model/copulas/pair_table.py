"""A pair copula's h-function or its inverse for very many values, from a table of scores.

Between scores both are smooth, so a cubic serves where the family's own formula takes ten to two
hundred times as long. The table's fourth differences say where it does not, and there, as beyond
its edges, the formula is used.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Flags, Floats, bicubic, floats, kernel

TOLERANCE = 1e-4  # of a score

_REACH, _NODES = 4.8, 65
_AXIS = np.linspace(-_REACH, _REACH, _NODES)
_ERROR_OF_CUBIC = 3 / 128  # times the fourth difference, midway between the inner two nodes

# Below this many values the table costs more than it saves.
WORTHWHILE = 2 * _NODES**2


def tabulated(function: Callable[[Floats, Floats], Floats], x: Floats, y: Floats) -> Floats:
    """Φ⁻¹(function(Φ(x), Φ(y)))."""

    def exact(first: Floats, second: Floats) -> Floats:
        return floats(special.ndtri(function(special.ndtr(first), special.ndtr(second))))

    table = exact(_AXIS[:, None], _AXIS)
    down, across = (np.abs(np.diff(table, 4, axis)) for axis in (0, 1))
    at_nodes = _ERROR_OF_CUBIC * (down[:, 2:-2] + across[2:-2]) < TOLERANCE
    trusted = np.pad(
        at_nodes[1:, 1:] & at_nodes[1:, :-1] & at_nodes[:-1, 1:] & at_nodes[:-1, :-1], 2
    )
    out = _read(table, trusted, x, y)
    rest = np.flatnonzero(np.isnan(out))
    out[rest] = exact(x[rest], y[rest])
    return out


@kernel
def _read(table: Floats, trusted: Flags, x: Floats, y: Floats) -> Floats:
    out, scale = np.empty(x.size), (_NODES - 1) / (2 * _REACH)
    for i in range(x.size):
        row, column = (x[i] + _REACH) * scale, (y[i] + _REACH) * scale
        inside = 0 <= row < _NODES - 1 and 0 <= column < _NODES - 1
        out[i] = (
            bicubic(table, row, column) if inside and trusted[int(row), int(column)] else np.nan
        )
    return out
