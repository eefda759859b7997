"""One fixed set of low-discrepancy draws, so that a figure moves only when the market does."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.stats import qmc

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.elliptical import spherical_to_scores

_KEPT = 12
_RADIUS_NODES = 256


class Draws:
    """Scrambled Sobol points, turned into uncorrelated multivariate t draws with weights.

    A draw is a radius times a direction. The radius's tail probability is v², for v on an even
    grid, and its weight is 2v: far more draws fall in the tails, where VaR and CVaR are decided.
    """

    def __init__(self, count: int, dimensions: int, seed: int) -> None:
        self._count, self._dimensions, self._seed = count, dimensions, seed
        points = self._points()
        self._grid = (points[:, 0].argsort().argsort() + 0.5) / count
        self.weights: Floats = 2 * self._grid / count
        self._normals = np.empty((dimensions, count), np.float32)
        for row, column in zip(self._normals, points.T[1:], strict=True):
            row[:] = special.ndtri(column)  # a row at a time, to save memory
        self.spherical = lru_cache(_KEPT)(self._spherical)
        self.folded = lru_cache(4)(self._folded)
        self.independent = lru_cache(4)(self._independent)

    @cached_property
    def uniforms(self) -> Floats:
        """Shape (count, dimensions). Only stress needs them."""
        return self._points()[:, 1:]

    def _points(self) -> Floats:
        sobol = qmc.Sobol(self._dimensions + 1, rng=self._seed)
        points: Floats = sobol.random_base2(math.ceil(math.log2(self._count)))[: self._count]
        return points.clip(1e-10, 1 - 1e-10, out=points)

    def _spherical(self, nu: float, skip: int) -> Floats:
        """Shape (dimensions − skip, count). The first `skip` columns of `uniforms` stay unused."""
        directions = self._normals[skip:].copy()
        # ν/(ν + radius²) has a beta distribution. Between logits its quantiles are nearly a line.
        logits = special.logit(self._grid**2)
        nodes = np.linspace(logits.min(), logits.max(), _RADIUS_NODES)
        shares = special.betaincinv(nu / 2, len(directions) / 2, special.expit(nodes))
        odds = np.exp(-CubicSpline(nodes, special.logit(shares))(logits))
        directions *= np.sqrt(nu * odds / np.einsum("ij,ij->j", directions, directions))
        return directions

    def _folded(self, nu: float, hidden: int) -> Floats:
        """The spherical draws, with the first `hidden` coordinates turned to lie under 0."""
        if not hidden:
            return self.spherical(nu, 0)
        draws = self._spherical(nu, 0)
        draws[:hidden] = -np.abs(draws[:hidden])
        return draws

    def _independent(self, nu: float) -> Floats:
        """The same draws as independent uniforms, shape (count, dimensions)."""
        return np.asarray(
            special.ndtr(spherical_to_scores(self.spherical(nu, 0).T.astype(float), nu))
        )


@lru_cache(8)
def shared_draws(count: int, dimensions: int, seed: int) -> Draws:
    """Making them takes far longer than using them, and they never change."""
    return Draws(count, dimensions, seed)
