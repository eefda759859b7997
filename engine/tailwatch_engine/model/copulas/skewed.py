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

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.core.student import MAX_SCORE, scores_to_t, t_cdf, t_quantile
from tailwatch_engine.model.copulas.elliptical import (
    StudentCopula,
    eliminate,
    t_copula_log_density,
    valid_correlation,
)

_HALF_LINE = 2 / math.pi  # the squared mean of |H|, for a normal H
_LEAST_HIDDEN_VARIANCE = 0.01  # given all the symbols, so that no outcome is impossible
_GRID = np.linspace(-10, 10, 161)  # the scores at which marginals are tabulated
_COARSE_GRID = np.linspace(-7, 3, 41)  # enough for quantiles from 1% to 99%, given any shock
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(12)) + np.array([[1], [0]])) / 2


def loadings_of(shocks: Floats) -> Floats:
    """The correlations d with H, from each symbol's δ in X = δ·H + the rest, of unit variance."""
    return floats(shocks / np.sqrt(1 + _HALF_LINE * shocks**2))


def hidden_chance(y: Floats, loading: Floats, edge: Floats | float, nu: Floats | float) -> Floats:
    """P(H ≤ edge | Y = y), for standard t variables with the correlation `loading`."""
    spread = np.sqrt((1 - loading**2) * (nu + y * y) / (nu + 1))
    return t_cdf((edge - loading * y) / spread, nu + 1)


def selected_scores(y: Floats, loading: Floats, edge: Floats | float, nu: Floats | float) -> Floats:
    """Φ⁻¹ of P(Y ≤ y | H ≤ edge).

    The mass on each side of y is the integral of `hidden_chance` over that side's probabilities p.
    Gauss-Legendre takes it in √p, which puts more nodes in the tails.
    """
    nodes = _NODES.reshape(-1, *[1] * y.ndim)
    masses = []
    for side in (1, -1):
        share = t_cdf(side * y, nu)
        chances = hidden_chance(side * t_quantile(share * nodes**2, nu), loading, edge, nu)
        masses.append(share * np.tensordot(2 * _NODES * _WEIGHTS, chances, 1) + 1e-300)
    below, above = masses
    score = np.maximum(special.ndtri(np.minimum(below, above) / (below + above)), -MAX_SCORE)
    return floats(np.where(below < above, score, -score))


def selected_quantiles(scores: Floats, loadings: Floats, edge: float, nu: float) -> Floats:
    """The inverse of `selected_scores`, as the scores of y: shape (scores, loadings)."""
    y = np.tile(scores_to_t(_COARSE_GRID, nu), (len(loadings), 1))
    table = selected_scores(y, loadings[:, None], edge, nu)
    return np.column_stack([np.interp(scores, own, _COARSE_GRID) for own in table])


@dataclass(frozen=True, eq=False)
class Skew:
    """The symbols' marginals. They are fixed for a whole fit, so their tables are made once.

    A *latent* score is that of the symmetric t value behind a symbol's own score.
    """

    loadings: Floats
    nu: float

    @cached_property
    def _table(self) -> Floats:
        """Each symbol's own score, at each latent score of the grid."""
        return selected_scores(
            np.tile(scores_to_t(_GRID, self.nu), (len(self.loadings), 1)),
            self.loadings[:, None],
            0.0,
            self.nu,
        )

    def to_latent(self, scores: Floats) -> Floats:
        shifts = [np.interp(s, own, _GRID - own) for s, own in self._columns(scores)]
        return scores + np.stack(shifts, axis=-1)

    def from_latent(self, latent: Floats) -> Floats:
        shifts = [np.interp(s, _GRID, own - _GRID) for s, own in self._columns(latent)]
        return latent + np.stack(shifts, axis=-1)

    def select(self, columns: list[int]) -> "Skew":
        part = Skew(self.loadings[columns], self.nu)
        vars(part)["_table"] = self._table[columns]
        return part

    def _columns(self, scores: Floats) -> "zip[tuple[Floats, Floats]]":
        full = np.broadcast_to(scores, (*scores.shape[:-1], len(self.loadings)))
        return zip(np.moveaxis(full, -1, 0), self._table, strict=True)


@dataclass(frozen=True)
class SkewedMarginals:
    """Some rows of scores, as the part of their density that does not depend on R."""

    skew: Skew
    y: Floats  # the latent t values
    log_density: Floats

    @classmethod
    def of(cls, scores: Floats, skew: Skew) -> Self:
        y, zeros = scores_to_t(skew.to_latent(scores), skew.nu), np.zeros(len(scores))
        alone = np.log(2 * hidden_chance(y, skew.loadings, 0.0, skew.nu)).sum(axis=1)
        return cls(skew, y, t_copula_log_density(y, zeros, zeros, skew.nu) - alone)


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
        loadings = self.skew.loadings
        kept = np.sqrt(1 - _HALF_LINE * loadings**2)
        matrix = np.ones((len(loadings) + 1,) * 2)
        matrix[0, 1:] = matrix[1:, 0] = loadings
        matrix[1:, 1:] = self.correlation * np.outer(kept, kept)
        matrix[1:, 1:] += _HALF_LINE * np.outer(loadings, loadings)
        return StudentCopula(valid_correlation(matrix), self.nu)

    def to_latent(self, scores: Floats) -> Floats:
        return self.skew.to_latent(scores)

    def from_latent(self, latent: Floats) -> Floats:
        return self.skew.from_latent(latent)

    def select(self, columns: list[int]) -> "SkewedCopula":
        return SkewedCopula(
            self.correlation[np.ix_(columns, columns)], self.nu, self.skew.select(columns)
        )

    def log_density(self, scores: Floats) -> Floats:
        rows = floats(np.atleast_2d(scores))
        stack = np.repeat(self.correlation[None], len(rows), axis=0)
        log_density = skewed_log_density(stack, SkewedMarginals.of(rows, self.skew))
        return log_density.reshape(scores.shape[:-1])

    def rosenblatt(self, scores: Floats) -> Floats:
        return skewed_rosenblatt(self.hidden_last, scores, self.skew)

    @cached_property
    def hidden_last(self) -> Floats:
        """Cholesky's factor of the latent matrix, with H moved to the end."""
        return self.latent.select([*range(1, len(self.correlation) + 1), 0]).factor


def skewed_rosenblatt(factors: Floats, scores: Floats, skew: Skew) -> Floats:
    """Rosenblatt's transform, as scores. `factors` is `hidden_last`, or a stack of one a row.

    Given the j symbols before it, the next and H are bivariate t with ν + j degrees of freedom.
    """
    nu, y = skew.nu, scores_to_t(skew.to_latent(scores), skew.nu)
    white = np.linalg.solve(factors[..., :-1, :-1], y[..., None])[..., 0]
    hidden, freedom = factors[..., -1, :-1], nu + np.arange(y.shape[-1], dtype=float)

    def before(terms: Floats) -> Floats:
        return floats(terms.cumsum(axis=-1) - terms)

    stretch = np.sqrt((nu + before(white**2)) / freedom)
    spread = np.sqrt(1 - before(hidden**2))
    edge = -before(hidden * white) / (spread * stretch)
    return selected_scores(white / stretch, hidden / spread, edge, freedom)
