"""The skewed t copula: a t copula with a common downward shock.

Take a multivariate t of the symbols and one hidden coordinate H, and keep only the draws with
H ≤ 0. That is the skew-t distribution of Azzalini and Capitanio (2003). A symbol's `loading` d is
its correlation with H. The symbols then fall together more than they rise together, and every
conditional distribution is that of a t with one more bound, which `risk/stress.py` draws exactly.

The half-line leaves H only 1 − 2/π of its variance. To keep the correlations near R, the symbols'
scale matrix is Ω = S·R·S + (2/π)·ddᵀ, with S = diag √(1 − (2/π)·d²).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats, inlined, kernel
from tailwatch_engine.core.student import MAX_SCORE, cdf, quantile, scores_to_t, t_cdf
from tailwatch_engine.model.copulas.elliptical import (
    StudentCopula,
    eliminate,
    t_copula_log_density,
    valid_correlation,
)

_HALF_LINE = 2 / math.pi  # the squared mean of |H|, for a normal H
_LEAST_HIDDEN_VARIANCE = 0.01  # given all the symbols, so that no outcome is impossible
# The scores at which marginals are tabulated. Their tails are summed from some cells further out.
_WIDER_GRID, _MARGIN = np.linspace(-11.5, 11.5, 185), 12
_GRID = _WIDER_GRID[_MARGIN:-_MARGIN]
_CELLS = np.linspace(-7, 5, 161)  # wide enough for the quantiles of a stress, given any shock
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(12)) + np.array([[1], [0]])) / 2


def loadings_of(shocks: Floats) -> Floats:
    """The correlations d with H, from each symbol's δ in X = δ·H + the rest, of unit variance."""
    return floats(shocks / np.sqrt(1 + _HALF_LINE * shocks**2))


@inlined
def _hidden_chance(y: float, loading: float, edge: float, nu: float) -> float:
    """P(H ≤ edge | Y = y), for standard t variables with the correlation `loading`."""
    spread = math.sqrt((1 - loading**2) * (nu + y * y) / (nu + 1))
    return cdf((edge - loading * y) / spread, 1 / (nu + 1))


@inlined
def _nearer_tail(y: float, loading: float, edge: float, nu: float) -> float:
    """P(Y ≤ y | H ≤ edge) if that is under a half, and otherwise minus its complement.

    The mass on each side of y is the integral of `_hidden_chance` over that side's probabilities
    p. Gauss-Legendre takes it in √p, which puts more nodes in the tails.
    """
    below, above, under, over = 1e-300, 1e-300, cdf(y, 1 / nu), cdf(-y, 1 / nu)
    for k in range(_NODES.size):
        weight, share = 2 * _NODES[k] * _WEIGHTS[k], _NODES[k] ** 2
        below += weight * under * _hidden_chance(quantile(under * share, 1 / nu), loading, edge, nu)
        above += weight * over * _hidden_chance(-quantile(over * share, 1 / nu), loading, edge, nu)
    return (below if below < above else -above) / (below + above)


def _scores_of(tails: Floats) -> Floats:
    return floats(np.sign(tails) * np.maximum(special.ndtri(np.abs(tails)), -MAX_SCORE))


def _masses(scores: Floats, loadings: Floats, edge: float, nu: float, nodes: int) -> Floats:
    """P(H ≤ edge, and Y between each two of its even `scores`): shape (loadings, cells).

    Each is the cell's chance times a mean of `_hidden_chance`, at this many Gauss-Legendre nodes.
    """
    places, weights = special.roots_sh_legendre(nodes)
    points = scores[:-1, None] + (scores[1] - scores[0]) * places
    y, d = scores_to_t(points, nu), loadings[:, None, None]
    hidden = t_cdf((edge - d * y) / np.sqrt((1 - d * d) * (nu + y * y) / (nu + 1)), nu + 1)
    weights = weights * np.exp(-points * points / 2)
    # From the nearer tail, since a probability near 1 has no digits left.
    chances = np.where(
        scores[1:] <= 0, np.diff(special.ndtr(scores)), -np.diff(special.ndtr(-scores))
    )
    return floats((hidden * weights).sum(axis=-1) / weights.sum(axis=-1) * chances)


def selected_quantiles(levels: Floats, loadings: Floats, edge: float, nu: float) -> Floats:
    """The scores of Y's quantiles given H ≤ edge, from 1% to 99%: shape (levels, loadings)."""
    totals = _masses(_CELLS, loadings, edge, nu, nodes=1).cumsum(axis=1)
    return np.column_stack([np.interp(levels * each[-1], each, _CELLS[1:]) for each in totals])


@kernel
def _between_grids(scores: Floats, source: Floats, target: Floats) -> Floats:
    """Each column from its row of one table to the other's: linear, and shifted beyond the ends."""
    out, last = np.empty(scores.shape), source.shape[1] - 2
    for i in range(scores.shape[1]):
        nodes, values = source[i], target[i]
        density = (last + 1) / (nodes[-1] - nodes[0])
        for row in range(len(scores)):
            x = scores[row, i]
            inside = min(max(x, nodes[0]), nodes[-1]) if math.isfinite(x) else nodes[0]
            k = min(int((inside - nodes[0]) * density), last)  # the nodes are nearly even
            while inside < nodes[k]:
                k -= 1
            while inside > nodes[k + 1]:
                k += 1
            share = (inside - nodes[k]) / max(nodes[k + 1] - nodes[k], 1e-300)
            out[row, i] = values[k] + share * (values[k + 1] - values[k]) + (x - inside)
    return out


@dataclass(frozen=True, eq=False)
class Skew:
    """The symbols' marginals. They are fixed for a whole fit, so their tables are made once.

    A *latent* score is that of the symmetric t value behind a symbol's own score.
    """

    loadings: Floats
    nu: float

    @cached_property
    def _table(self) -> Floats:
        """Each symbol's latent scores on the grid, and its own at each: (2, symbols, grid)."""
        masses = _masses(_WIDER_GRID, self.loadings, 0.0, self.nu, nodes=2)
        inner = slice(_MARGIN - 1, -_MARGIN), slice(_MARGIN, _MARGIN + len(_GRID))
        below = masses.cumsum(axis=1)[:, inner[0]]
        above = masses[:, ::-1].cumsum(axis=1)[:, ::-1][:, inner[1]]
        own = _scores_of(np.where(below < above, below, -above) / (below + above))
        return floats([np.broadcast_to(_GRID, own.shape), own])

    @cached_property
    def latent_terms(self) -> tuple[Floats, Floats]:
        """Of the latent matrix, with H first: what multiplies R, and what is added to that."""
        kept, hidden = np.sqrt(1 - _HALF_LINE * self.loadings**2), np.append(1.0, self.loadings)
        shared = np.outer(hidden, hidden)
        shared[1:, 1:] *= _HALF_LINE
        return np.outer(kept, kept), shared

    def to_latent(self, scores: Floats) -> Floats:
        return self._mapped(scores, *self._table[::-1])

    def from_latent(self, latent: Floats) -> Floats:
        return self._mapped(latent, *self._table)

    def _mapped(self, scores: Floats, source: Floats, target: Floats) -> Floats:
        every = scores + np.zeros(len(self.loadings))
        rows = floats(every.reshape(-1, len(self.loadings)))
        return _between_grids(rows, source, target).reshape(every.shape)

    def select(self, columns: list[int]) -> "Skew":
        part = Skew(self.loadings[columns], self.nu)
        vars(part)["_table"] = self._table.take(columns, axis=1)
        return part


@dataclass(frozen=True)
class SkewedMarginals:
    """Some rows of scores, as the part of their density that does not depend on R."""

    skew: Skew
    y: Floats  # the latent t values
    log_density: Floats

    @classmethod
    def of(cls, scores: Floats, skew: Skew) -> Self:
        y, zeros = scores_to_t(skew.to_latent(scores), skew.nu), np.zeros(len(scores))
        alone = _log_selected_alone(y, skew.loadings, skew.nu)
        return cls(skew, y, t_copula_log_density(y, zeros, zeros, skew.nu) - alone)


@kernel
def _log_selected_alone(y: Floats, loadings: Floats, nu: float) -> Floats:
    """For each row, Σ ln 2·P(H ≤ 0) given each symbol alone."""
    totals = np.zeros(len(y))
    for row in range(len(y)):
        for i in range(loadings.size):
            totals[row] += math.log(2 * _hidden_chance(y[row, i], loadings[i], 0.0, nu))
    return totals


def skewed_log_density(correlations: Floats, rows: SkewedMarginals) -> Floats:
    """ln c for a stack of R, one for each row.

    It is the t copula's density under Ω, times 2·P(H ≤ 0) given all the symbols, over the same
    given each symbol alone.
    """
    nu, freedom = rows.skew.nu, rows.skew.nu + rows.y.shape[1]
    distance, log_determinant, edge = _condition_hidden(correlations, rows.skew.loadings, rows.y)
    selected = t_cdf(edge * np.sqrt(freedom / (nu + distance)), freedom)
    misfit = log_determinant + freedom * np.log1p(distance / nu)
    return floats(rows.log_density - misfit / 2 + np.log(2 * selected))


@kernel
def _condition_hidden(correlations: Floats, loadings: Floats, y: Floats) -> Floats:
    """For each row: yᵀΩ⁻¹y, ln|Ω|, and how many deviations 0 lies above H's conditional mean."""
    count, n = y.shape
    out, work, rest = np.empty((3, count)), np.empty((n + 1, n + 1)), np.empty(n + 1)
    kept = np.empty(n)
    for i in range(n):
        kept[i] = math.sqrt(1 - _HALF_LINE * loadings[i] ** 2)
    for row in range(count):
        work[0, 0], rest[0] = 1.0, 0.0
        for i in range(n):
            work[i + 1, 0], rest[i + 1] = loadings[i], y[row, i]
            for j in range(i + 1):
                shared = _HALF_LINE * loadings[i] * loadings[j]
                work[i + 1, j + 1] = correlations[row, i, j] * kept[i] * kept[j] + shared
        out[0, row], out[1, row], _ = eliminate(work, rest, n)
        out[2, row] = rest[0] / math.sqrt(max(work[0, 0], _LEAST_HIDDEN_VARIANCE))
    return out


@dataclass(frozen=True, eq=False)
class SkewedCopula(StudentCopula):
    skew: Skew

    HIDDEN: ClassVar[int] = 1

    @cached_property
    def latent(self) -> StudentCopula:
        scale, shared = self.skew.latent_terms
        shared = shared.copy()
        shared[1:, 1:] += self.correlation * scale
        return StudentCopula(valid_correlation(shared), self.nu)

    def to_latent(self, scores: Floats) -> Floats:
        return self.skew.to_latent(scores)

    def from_latent(self, latent: Floats) -> Floats:
        return self.skew.from_latent(latent)

    def select(self, columns: list[int]) -> "SkewedCopula":
        return SkewedCopula(super().select(columns).correlation, self.nu, self.skew.select(columns))

    def log_density(self, scores: Floats) -> Floats:
        rows = floats(np.atleast_2d(scores))
        stack = np.repeat(self.correlation[None], len(rows), axis=0)
        log_density = skewed_log_density(stack, SkewedMarginals.of(rows, self.skew))
        return log_density.reshape(scores.shape[:-1])

    def rosenblatt(self, scores: Floats) -> Floats:
        y = scores_to_t(self.to_latent(np.atleast_2d(scores)), self.nu)
        hidden_last = self.latent.select([*range(1, y.shape[1] + 1), 0]).factor
        return _scores_of(_rosenblatt(hidden_last, y, self.nu)).reshape(scores.shape)


@kernel
def _rosenblatt(factor: Floats, y: Floats, nu: float) -> Floats:
    """Given the j symbols before it, the next and H are bivariate t with ν + j degrees of freedom.

    `factor` is Cholesky's, of the latent matrix with H last.
    """
    rows, n = y.shape
    tails, white = np.empty((rows, n)), np.empty(n)
    for row in range(rows):
        distance, mean, variance = 0.0, 0.0, 1.0  # the last two are H's
        for j in range(n):
            white[j] = y[row, j]
            for k in range(j):
                white[j] -= factor[j, k] * white[k]
            white[j] /= factor[j, j]
            stretch, spread = math.sqrt((nu + distance) / (nu + j)), math.sqrt(variance)
            edge = -mean / (spread * stretch)
            tails[row, j] = _nearer_tail(white[j] / stretch, factor[n, j] / spread, edge, nu + j)
            distance, mean = distance + white[j] ** 2, mean + factor[n, j] * white[j]
            variance -= factor[n, j] ** 2
    return tails
