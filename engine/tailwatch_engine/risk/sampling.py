"""Simulated moves: one matrix product, then a table from each t value to its move."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.core.student import t_quantile, t_to_scores
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.skewed import Skew, SkewedCopula
from tailwatch_engine.model.copulas.vine import Vine, VineStructure
from tailwatch_engine.model.distribution import ReturnDistribution, tempered_moves
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.draws import Draws, shared_draws

# The table is even in x/(|x| + _BEND), which covers the whole line.
_CELLS, _BEND = 2048, 4.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted scenarios. `moves` are the risk factors', until it has been `repriced`."""

    moves: Floats  # shape (rows, draws)
    weights: Floats  # they sum to 1

    @classmethod
    def equally_weighted(cls, moves: Floats) -> "Sample":
        return cls(moves, np.full(moves.shape[1], 1 / moves.shape[1]))

    def repriced(self, valuation: Valuation) -> "Sample":
        """The same scenarios, as the returns of that valuation's rows."""
        return Sample(valuation.returns(self.moves), self.weights)

    def first(self, count: int) -> "Sample":
        """Fewer draws, for an expensive figure. Sobol's first points are as even as the whole."""
        return Sample(self.moves[:, :count], self.weights[:count] / self.weights[:count].sum())

    def losses(self, notionals: Floats) -> Floats:
        return -notionals.astype(self.moves.dtype) @ self.moves


def draws_for(distribution: ReturnDistribution, count: int, seed: int) -> Draws:
    return shared_draws(count, len(distribution.symbols) + distribution.copula.HIDDEN, seed)


def simulate(distribution: ReturnDistribution, draws: Draws, *, live: bool = False) -> Sample:
    """Only the marginals change between closes, so a `live` one keeps the copula's draws."""
    if vine := distribution.vine:
        x = _vine_draws(vine.structure, vine.pairs, distribution.copula.nu, draws)
    else:
        x = (_kept_t_draws if live else _t_draws)(distribution.copula, draws)
    return Sample(distribution.add_anchors(moves_of_t(distribution, x)), draws.weights)


def _t_draws(copula: StudentCopula, draws: Draws) -> Floats:
    factor = _market_first(copula.latent.factor[copula.HIDDEN :], copula.HIDDEN)
    return factor.astype(np.float32) @ draws.folded(copula.nu, copula.HIDDEN)


_kept_t_draws = lru_cache(9)(_t_draws)


def _market_first(factor: Floats, hidden: int) -> Floats:
    """The same distribution, with the factors' sum along the first coordinate that is not hidden.

    Sobol points are most even in their first coordinates, and most books' risk is the market's.
    This is a Householder reflection, which moves smoothly with the correlation.
    """
    normal = factor.sum(axis=0)
    normal[:hidden] = 0.0
    normal[hidden] += math.sqrt(normal @ normal)
    return floats(factor - (factor @ normal)[:, None] * normal * (2 / max(normal @ normal, 1e-30)))


def moves_of_t(distribution: ReturnDistribution, x: Floats) -> Floats:
    """The factors' moves for latent t values, shape (factors, draws)."""
    return look_up(np.ascontiguousarray(x, dtype=np.float32), move_table(distribution))


@lru_cache(2)
def move_table(distribution: ReturnDistribution) -> Floats:
    """Shape (factors, cells + 1). The prompt and the slow figures share one table."""
    copula = distribution.copula
    skew = copula.skew if isinstance(copula, SkewedCopula) else None
    falls, rises = _shock_table(distribution.innovations, copula.nu, skew)
    down, up = ((w * distribution.volatility).astype(np.float32) for w in distribution.widths)
    return tempered_moves(falls * down[:, None] + rises * up[:, None])


@lru_cache(6)
def _vine_draws(
    structure: VineStructure, pairs: tuple[PairCopula, ...], nu: float, draws: Draws
) -> Floats:
    """As t values. A vine is slow to draw from, and changes only once a horizon."""
    u = Vine(structure, pairs).sample(draws.independent(nu))[0]
    return t_quantile(u.T, nu).astype(np.float32)


@lru_cache(16)
def _shock_table(innovations: Innovations, nu: float, skew: Skew | None) -> Floats:
    """The shocks under zero, and those above it."""
    even = np.linspace(-1, 1, _CELLS + 1).clip(-1 + 1 / _CELLS, 1 - 1 / _CELLS)
    latent = t_to_scores(_BEND * even / (1 - np.abs(even)), nu)[:, None]
    z = innovations.from_scores(skew.from_latent(latent) if skew else latent).T
    return np.array((np.minimum(z, 0), np.maximum(z, 0)), np.float32, order="C")


@kernel
def look_up(x: Floats, table: Floats) -> Floats:
    """Each t value's move. The first loop is apart so that it runs as vectors."""
    bend, half, last = np.float32(_BEND), np.float32(_CELLS / 2), np.uint32(_CELLS - 1)
    out, cells = np.empty_like(x), np.empty(x.shape[1], np.uint32)
    for i in range(x.shape[0]):
        values, moves, row = x[i], table[i], out[i]
        for j in range(row.size):
            place = values[j] / (abs(values[j]) + bend) * half + half
            cells[j] = cell = min(np.uint32(np.int32(place)), last)
            row[j] = place - np.float32(np.int32(cell))
        for j in range(row.size):
            cell = cells[j]
            row[j] = moves[cell] + row[j] * (moves[cell + np.uint32(1)] - moves[cell])
    return out
