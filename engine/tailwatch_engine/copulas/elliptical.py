"""The t copula of many assets, at one moment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from tailwatch_engine.numeric import Floats, floats
from tailwatch_engine.student import scores_to_t, t_log_density, t_to_scores

_LEAST_EIGENVALUE = 1e-6
_MAX_RHO = 0.999999


def valid_correlation(matrix: Floats) -> Floats:
    """A positive definite correlation matrix near this one, or near each of a stack."""
    try:  # the cheapest test that no eigenvalue is too small
        np.linalg.cholesky(matrix - _LEAST_EIGENVALUE * np.eye(matrix.shape[-1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        raised = np.maximum(values, _LEAST_EIGENVALUE)
        matrix = (vectors * raised[..., None, :]) @ vectors.swapaxes(-1, -2)
    return unit_diagonal(matrix)


def unit_diagonal(matrix: Floats) -> Floats:
    scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    return floats(matrix / scale[..., None, :] / scale[..., :, None])


def fisher(correlation: Floats) -> Floats:
    """z = atanh ρ, kept finite."""
    return np.arctanh(np.clip(correlation, -_MAX_RHO, _MAX_RHO))


def from_fisher(z: Floats) -> Floats:
    """A valid correlation matrix from the off-diagonal z's, or one for each of a stack."""
    return valid_correlation(np.where(np.eye(z.shape[-1], dtype=bool), 1.0, np.tanh(z)))


def t_copula_log_density(x: Floats, distance: Floats, log_determinant: Floats, nu: float) -> Floats:
    """ln c for rows x of t values (NaN if absent), given xᵀR⁻¹x and ln|R| of those present.

    The multivariate t density over the product of its margins (Demarta and McNeil 2005, eq. 6).
    """
    present = np.isfinite(x).sum(axis=-1)
    counts = np.arange(x.shape[-1] + 1)
    constants = (
        special.gammaln((nu + counts) / 2)
        - special.gammaln(nu / 2)
        - counts / 2 * np.log(nu * np.pi)
    )
    joint = constants[present] - log_determinant / 2 - (nu + present) / 2 * np.log1p(distance / nu)
    return floats(joint - np.nansum(t_log_density(x, nu), axis=-1))


def spherical_to_scores(x: Floats, nu: float) -> Floats:
    """Rosenblatt's transform of uncorrelated multivariate t rows, as independent scores.

    Given the j before it, a coordinate is t with ν + j degrees of freedom and scale
    √((ν + their sum of squares)/(ν + j)).
    """
    freedom = nu + np.arange(x.shape[-1], dtype=float)
    before = np.cumsum(x * x, axis=-1) - x * x
    return t_to_scores(x * np.sqrt(freedom / (nu + before)), freedom)


@dataclass(frozen=True, eq=False)
class StudentCopula:
    correlation: Floats
    nu: float

    @cached_property
    def factor(self) -> Floats:
        """Cholesky's: unlike eigenvectors, it moves smoothly with the correlation."""
        return np.linalg.cholesky(self.correlation)

    def select(self, columns: list[int]) -> "StudentCopula":
        return StudentCopula(self.correlation[np.ix_(columns, columns)], self.nu)

    def log_density(self, scores: Floats) -> Floats:
        x = scores_to_t(scores, self.nu)
        distance = (self._whiten(x) ** 2).sum(axis=-1)
        return t_copula_log_density(x, distance, 2 * np.log(self.factor.diagonal()).sum(), self.nu)

    def rosenblatt(self, scores: Floats) -> Floats:
        """Scores that are independent and standard normal if this copula is right."""
        return spherical_to_scores(self._whiten(scores_to_t(scores, self.nu)), self.nu)

    def _whiten(self, x: Floats) -> Floats:
        return floats(linalg.solve_triangular(self.factor, x.T, lower=True, check_finite=False).T)
