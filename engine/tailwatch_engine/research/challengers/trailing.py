"""Two copulas driven by a statistic of the last ten rows: TVC, and Patton's dynamic SJC."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.core.search import maximise
from tailwatch_engine.model.copulas.families.base import EDGE, from_link
from tailwatch_engine.model.copulas.families.elliptical import NU, RHO
from tailwatch_engine.model.copulas.selection import fit_pair
from tailwatch_engine.research.challengers.rows import CopulaPath, log_densities

LAGS = 10


def _trailing_mean(values: Floats) -> Floats:
    """The mean of the `LAGS` rows before each row; NaN until there are that many."""
    means = np.full(len(values), np.nan)
    if len(values) > LAGS:
        means[LAGS:] = np.convolve(values[:-1], np.full(LAGS, 1 / LAGS), "valid")
    return means


@kernel
def _recur(first: float, pushes: Floats, memory: float, squash: bool) -> Floats:
    """xₜ = pushₜ + memory·xₜ₋₁, perhaps squashed into 0.01 to 0.99. A NaN push leaves x alone."""
    path, x = np.empty(pushes.size), first
    for t in range(pushes.size):
        if not math.isnan(pushes[t]):
            x = pushes[t] + memory * x
            if squash:
                x = 0.01 + 0.98 / (1 + math.exp(-x))
        path[t] = x
    return path


@dataclass(frozen=True)
class Tvc:
    """A t copula with ρₜ = (1 − α − β)·ρ + α·εₜ₋₁ + β·ρₜ₋₁ (Tse and Tsui 2002).

    ε is the correlation, about zero, of the last ten rows' normal scores.
    """

    rho: float
    alpha: float
    beta: float
    nu: float

    def path(self, u: Floats, v: Floats) -> CopulaPath:
        return self.path_given(u, v, _recent_correlation(u, v))

    def path_given(self, u: Floats, v: Floats, recent: Floats) -> CopulaPath:
        pushes = (1 - self.alpha - self.beta) * self.rho + self.alpha * recent
        rho = _recur(self.rho, pushes, self.beta, False).clip(RHO.low, RHO.high)
        nu = np.full(len(u), self.nu)
        return CopulaPath(log_densities("student", u, v, rho, nu), rho=rho, nu=nu)


def _recent_correlation(u: Floats, v: Floats) -> Floats:
    x, y = special.ndtri(np.clip((u, v), EDGE, 1 - EDGE))
    squares = _trailing_mean(x * x) * _trailing_mean(y * y)
    return floats(_trailing_mean(x * y) / np.sqrt(squares + EDGE))


def fit_tvc(u: Floats, v: Floats) -> Tvc:
    """The search is over logits of α + β and of α's share of that, which keeps both valid."""
    recent = _recent_correlation(u, v)

    def build(point: Floats) -> Tvc:
        total, share = special.expit(point[2:]).tolist()
        rho, nu = from_link(RHO.link, point[0]), from_link(NU.link, point[1])
        return Tvc(rho, total * share, total * (1 - share), nu)

    def log_likelihood(point: Floats) -> float:
        return float(build(point).path_given(u, v, recent).log_density.sum())

    rho, nu = fit_pair(u, v, "student").copula.parameters
    bounds = [RHO.linked_bounds, NU.linked_bounds, (-4.0, 8.0), (-8.0, 4.0)]
    return build(maximise(log_likelihood, [RHO.linked(rho), NU.linked(nu), 3.0, -3.0], bounds))


@dataclass(frozen=True)
class TailRecursion:
    """τₜ = 0.01 + 0.98·Λ(ω + α·εₜ₋₁ + β·τₜ₋₁), with Λ the logistic function (Patton 2006).

    ε is the mean of |u − v| over the last ten rows.
    """

    omega: float
    alpha: float
    beta: float
    first: float

    def path(self, gaps: Floats) -> Floats:
        return _recur(self.first, self.omega + self.alpha * gaps, self.beta, True)


@dataclass(frozen=True)
class DynamicSjc:
    lower: TailRecursion
    upper: TailRecursion

    def path(self, u: Floats, v: Floats) -> CopulaPath:
        gaps = _trailing_mean(np.abs(u - v))
        lower, upper = self.lower.path(gaps), self.upper.path(gaps)
        return CopulaPath(log_densities("sjc", u, v, lower, upper), lower=lower, upper=upper)


def fit_dynamic_sjc(u: Floats, v: Floats) -> DynamicSjc:
    """The search is over each tail's usual logit, in place of ω, which is collinear with β."""
    static = np.clip(fit_pair(u, v, "sjc").copula.parameters, 0.02, 0.95)
    usual_gap = float(np.abs(u - v).mean())

    def build(point: Floats) -> DynamicSjc:
        tails = []
        for (level, gain, beta), first in zip(point.reshape(2, 3), static, strict=True):
            alpha = 10 * gain
            omega = level - alpha * usual_gap - beta * first
            tails.append(TailRecursion(float(omega), float(alpha), float(beta), float(first)))
        return DynamicSjc(*tails)

    start = [x for level in special.logit(static) for x in (level, -0.2, 1.0)]
    # Past |β| = 4 the recursion is no contraction, and its likelihood is rough.
    bounds = [(-10.0, 6.0), (-5.0, 5.0), (-4.0, 4.0)] * 2
    return build(maximise(lambda x: float(build(x).path(u, v).log_density.sum()), start, bounds))
