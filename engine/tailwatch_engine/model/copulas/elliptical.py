"""The t copula of many assets, at one moment."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.linalg import lapack

from tailwatch_engine.core.numeric import Floats, floats, inlined, kernel
from tailwatch_engine.core.student import scores_to_t, t_to_scores

_LEAST_EIGENVALUE, _LEAST_PIVOT = 1e-6, 1e-9
MAX_RHO = 0.999999


def valid_correlation(matrix: Floats) -> Floats:
    """A positive definite correlation matrix near this one."""
    scaled, is_valid = _scaled_if_valid(floats(matrix))
    return scaled if is_valid else unit_diagonal(_raised(matrix))


@kernel
def _scaled_if_valid(matrix: Floats) -> tuple[Floats, bool]:
    """With a unit diagonal. No eigenvalue is too small if the pivots stay over 0 without it."""
    n = len(matrix)
    work = matrix.copy()
    for i in range(n):
        work[i, i] -= _LEAST_EIGENVALUE
    is_valid = eliminate(work, np.zeros(n), n)[2] > _LEAST_PIVOT
    for i in range(n):
        for j in range(n):
            work[i, j] = matrix[i, j] / math.sqrt(matrix[i, i] * matrix[j, j])
    return work, is_valid


def _raised(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    raised = np.maximum(values, _LEAST_EIGENVALUE)
    return floats((vectors * raised[..., None, :]) @ vectors.swapaxes(-1, -2))


def unit_diagonal(matrix: Floats) -> Floats:
    scale = np.sqrt(matrix.diagonal(0, -2, -1))
    return floats(matrix / (scale[..., None, :] * scale[..., :, None]))


def fisher(correlation: Floats) -> Floats:
    """z = atanh ρ, kept finite."""
    return np.arctanh(np.maximum(np.minimum(correlation, MAX_RHO), -MAX_RHO))


@kernel
def from_fisher(z: Floats, slope: float, offset: Floats) -> Floats:
    """tanh(slope·z + offset) off the diagonal, for each of a stack of z. It may not be valid."""
    matrices = np.empty(z.shape)
    for row in range(len(z)):
        for i in range(len(offset)):
            matrices[row, i, i] = 1.0
            for j in range(i):
                # Through `exp`, which takes a third of the time of `tanh`.
                rho = 1 - 2 / (1 + math.exp(2 * (slope * z[row, i, j] + offset[i, j])))
                matrices[row, i, j] = matrices[row, j, i] = rho
    return matrices


def quadratic_forms(correlations: Floats, x: Floats) -> tuple[Floats, Floats]:
    """xᵀR⁻¹x and ln|R| for a stack of R, and a row x for each. An invalid R is mended in place."""
    distance, log_determinant, least = _quadratic_forms(correlations, x)
    if least.min() <= _LEAST_EIGENVALUE:
        invalid = least <= _LEAST_EIGENVALUE
        correlations[invalid] = unit_diagonal(_raised(correlations[invalid]))
        mended = _quadratic_forms(correlations[invalid], x[invalid])
        distance[invalid], log_determinant[invalid] = mended[:2]
    return distance, log_determinant


@kernel
def _quadratic_forms(correlations: Floats, x: Floats) -> Floats:
    count, n = x.shape
    out, work, rest = np.empty((3, count)), np.empty((n, n)), np.empty(n)
    for row in range(count):
        for i in range(n):
            rest[i] = x[row, i]
            for j in range(i + 1):
                work[i, j] = correlations[row, i, j]
        out[0, row], out[1, row], out[2, row] = eliminate(work, rest, n)
    return out


@inlined
def eliminate(matrix: Floats, x: Floats, count: int) -> tuple[float, float, float]:
    """Condition on the last `count` coordinates, in place, reading only the lower triangle.

    It gives their xᵀR⁻¹x, ln|R| and least pivot. The others are left with their conditional
    covariance, and with x less its conditional mean.
    """
    distance, log_determinant, determinant, least = 0.0, 0.0, 1.0, 1.0
    for k in range(x.size - 1, x.size - 1 - count, -1):
        last = np.uint64(k)
        pivot = max(matrix[last, last], _LEAST_PIVOT)
        inverse, least = 1 / pivot, min(least, pivot)
        distance += x[last] * x[last] * inverse
        determinant *= pivot
        if determinant < 1e-200:
            log_determinant, determinant = log_determinant + math.log(determinant), 1.0
        for i in range(k):
            share = matrix[last, i] * inverse
            x[i] -= share * x[last]
            for j in range(i + 1):
                matrix[i, j] -= share * matrix[last, j]
    return distance, log_determinant + math.log(determinant), least


def t_copula_log_density(x: Floats, distance: Floats, log_determinant: Floats, nu: float) -> Floats:
    """ln c for rows x of t values (NaN if absent), given xᵀR⁻¹x and ln|R| of those present.

    The multivariate t density over the product of its marginals (Demarta and McNeil 2005, eq. 6).
    """
    # A product with ones sums short rows ten times faster than `sum` does.
    seen, ones = np.isfinite(x), np.ones(x.shape[-1])
    present = (seen @ ones).astype(int)
    joint = -(log_determinant + (nu + present) * np.log1p(distance / nu)) / 2
    marginals = -(nu + 1) / 2 * (np.where(seen, np.log1p(x * x / nu), 0.0) @ ones)
    return floats(_constants(nu, len(ones))[present] + joint - marginals)


@lru_cache(8)
def _constants(nu: float, size: int) -> Floats:
    """The joint density's constant over its marginals', for each count of symbols up to `size`."""
    counts = np.arange(size + 1)
    joint = special.gammaln((nu + counts) / 2) - special.gammaln(nu / 2)
    return floats(joint - counts * joint[1])


def spherical_to_scores(x: Floats, nu: float) -> Floats:
    """Rosenblatt's transform of uncorrelated multivariate t rows, as independent scores.

    Given the j before it, a coordinate is t with ν + j degrees of freedom and scale
    √((ν + their sum of squares)/(ν + j)).
    """
    freedom = nu + np.arange(x.shape[-1], dtype=float)
    squares = x * x
    before = squares.cumsum(axis=-1) - squares
    return t_to_scores(x * np.sqrt(freedom / (nu + before)), freedom)


@dataclass(frozen=True, eq=False)
class StudentCopula:
    correlation: Floats
    nu: float

    HIDDEN: ClassVar[int] = 0  # how many coordinates `latent` has before the symbols'

    @property
    def latent(self) -> "StudentCopula":
        """The symmetric copula from which this one is drawn. Hidden coordinates stay under 0."""
        return self

    def to_latent(self, scores: Floats) -> Floats:
        """The symbols' scores as those of `latent`."""
        return scores

    def from_latent(self, latent: Floats) -> Floats:
        return latent

    @cached_property
    def factor(self) -> Floats:
        """Cholesky's: unlike eigenvectors, it moves smoothly with the correlation."""
        factor, failed = lapack.dpotrf(self.correlation, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the correlation matrix is not positive definite")
        return floats(factor)

    def select(self, columns: list[int]) -> "StudentCopula":
        return StudentCopula(self.correlation.take(columns, 0).take(columns, 1), self.nu)

    def log_density(self, scores: Floats) -> Floats:
        x = scores_to_t(scores, self.nu)
        distance = (self._whiten(x) ** 2).sum(axis=-1)
        return t_copula_log_density(x, distance, 2 * np.log(self.factor.diagonal()).sum(), self.nu)

    def rosenblatt(self, scores: Floats) -> Floats:
        """Scores that are independent and standard normal if this copula is right."""
        return spherical_to_scores(self._whiten(scores_to_t(scores, self.nu)), self.nu)

    def _whiten(self, x: Floats) -> Floats:
        return floats(lapack.dtrtrs(self.factor, x.T, lower=True)[0].T)
