"""Simulated moves: one matrix product, then a table from each t value to its move."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tailwatch_engine.copulas.pair import PairCopula
from tailwatch_engine.copulas.vine import Vine, VineStructure
from tailwatch_engine.margins.shocks import Shocks
from tailwatch_engine.numeric import Floats, kernel
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.student import t_quantile, t_to_scores

# The table is even in x/(|x| + _BEND), which covers the whole line.
_CELLS, _BEND = 2048, 4.0


@dataclass(frozen=True, eq=False)
class Sample:
    moves: Floats  # shape (symbols, draws)
    weights: Floats  # they sum to 1

    def losses(self, exposures: Floats) -> Floats:
        return -exposures.astype(self.moves.dtype) @ self.moves


def simulate(outlook: Outlook, draws: Draws) -> Sample:
    nu = outlook.copula.nu
    if outlook.vine:
        x = _vine_draws(outlook.vine.structure, outlook.vine.pairs, nu, draws).copy()
    else:
        x = outlook.copula.factor.astype(np.float32) @ draws.spherical(nu, 0)
    return Sample(moves_of_t(outlook, x), draws.weights)


def moves_of_t(outlook: Outlook, x: Floats) -> Floats:
    """The moves for the copula's t values, shape (symbols, draws). It may overwrite `x`."""
    table = outlook.moves_of_shocks(_shock_table(outlook.shocks, outlook.copula.nu))
    moves = np.ascontiguousarray(x, dtype=np.float32)
    _interpolate(moves, np.ascontiguousarray(table.T, dtype=np.float32))
    return moves


@lru_cache(6)
def _vine_draws(
    structure: VineStructure, pairs: tuple[PairCopula, ...], nu: float, draws: Draws
) -> Floats:
    """As t values. A vine is slow to draw from, and changes only once a horizon."""
    u = Vine(structure, pairs).sample(draws.independent(nu))[0]
    return t_quantile(u.T, nu).astype(np.float32)


@lru_cache(16)
def _shock_table(shocks: Shocks, nu: float) -> Floats:
    even = np.linspace(-1, 1, _CELLS + 1).clip(-1 + 1 / _CELLS, 1 - 1 / _CELLS)
    return shocks.from_scores(t_to_scores(_BEND * even / (1 - np.abs(even)), nu)[:, None])


@kernel
def _interpolate(x: Floats, table: Floats) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            place = (x[i, j] / (abs(x[i, j]) + _BEND) + 1) * (_CELLS / 2)
            cell = min(max(int(place), 0), _CELLS - 1)
            x[i, j] = table[i, cell] + (place - cell) * (table[i, cell + 1] - table[i, cell])
