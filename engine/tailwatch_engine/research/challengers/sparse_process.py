"""One Gaussian process under the FITC approximation, inferred by expectation propagation (EP).

The prior's covariance is amplitude²·exp(−½·Σ((z − z′)/length)²) + noise²·[same row] + 1, the last
term being an unknown level. FITC (Snelson and Ghahramani 2006) writes that as

    f = centre + Φ·w + ε,     w ~ N(0, I),     εᵢ ~ N(0, dᵢ),

with a column of Φ for each pseudo-input, and in dᵢ all the variance that those miss. EP (Minka
2001) replaces each row's likelihood, with its ε integrated out, by a Gaussian *site* in Φᵢ·w. A
sweep over n rows and m pseudo-inputs costs n·m². A copula's likelihood is not log-concave, so many
sites have a negative precision. They are kept, since dropping them would narrow every band.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, optimize

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, floats

# Takes values of f, shaped (rows, nodes), and gives each row's log-likelihood at each.
Likelihood = Callable[[Floats], Floats]

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
TOLERANCE = 2e-3  # of a posterior mean or standard deviation, in posterior standard deviations

_JITTER, _NUDGE = 1e-5, 1e-4
_MOST_SWEEPS = 50
_AMPLITUDES, _NOISES = (0.01, 2.0), (0.02, 1.0)
_LONGEST = 2.0  # a length, where the inputs span 1


@dataclass(frozen=True)
class Kernel:
    amplitude: float
    noise: float
    lengths: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Prior:
    centre: float
    kernel: Kernel
    pseudo_inputs: Floats  # a row each

    def basis(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Φ and d at these inputs. Φ's last column is the level's."""
        kernel, knots = self.kernel, self.pseudo_inputs
        among = self._correlation(knots) + _JITTER * np.eye(len(knots))
        shapes = self._correlation(inputs) @ _inverse_factor(among).T
        missed = np.maximum(1 - np.einsum("ij,ij->i", shapes, shapes), 0)
        features = np.column_stack((kernel.amplitude * shapes, np.ones(len(inputs))))
        return features, kernel.amplitude**2 * missed + kernel.noise**2

    def _correlation(self, inputs: Floats) -> Floats:
        squares = sum(
            np.subtract.outer(inputs[:, j] / length, self.pseudo_inputs[:, j] / length) ** 2
            for j, length in enumerate(self.kernel.lengths)
        )
        # The floor keeps subnormal numbers, which are slow, out of the products.
        return floats(np.exp(-np.minimum(squares, 120.0) / 2))


def _inverse_factor(matrix: Floats) -> Floats:
    """L⁻¹, where L·Lᵀ is the matrix."""
    return floats(linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0])


def tilt(likelihood: Likelihood, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """ln Z, ∂ln Z/∂mean and −∂²ln Z/∂mean², where Z = ∫ likelihood(f)·N(f; mean, variance) df."""
    spread = np.sqrt(variance)
    logs = likelihood(mean[:, None] + spread[:, None] * NODES)
    top = logs.max(axis=1)
    masses = np.exp(logs - top[:, None]) * WEIGHTS
    total = masses.sum(axis=1)
    first, second = masses @ NODES / total, masses @ NODES**2 / total
    # Far out, all the mass may fall on one node, which would claim a variance of zero.
    narrowed = np.maximum(second - first**2, 0.05)
    return top + np.log(total), first / spread, (1 - narrowed) / variance


@dataclass(frozen=True, eq=False)
class Belief:
    """The Gaussian over w that some sites give, and its marginals and cavities over Φ·w."""

    sites: Floats  # two rows: precisions, and precisions times means
    weights: Floats
    factor: Floats  # w's covariance is factorᵀ·factor
    mean: Floats
    variance: Floats
    cavity_mean: Floats  # with the row's own site left out
    cavity_variance: Floats

    @classmethod
    def of(cls, features: Floats, sites: Floats) -> Self | None:
        """None if these sites leave the posterior, or any cavity, without a positive variance."""
        precision, shift = sites
        try:
            factor = _inverse_factor(
                np.eye(features.shape[1]) + (features.T * precision) @ features
            )
        except np.linalg.LinAlgError:
            return None
        weights = factor.T @ (factor @ (shift @ features))
        whitened = features @ factor.T
        mean, variance = features @ weights, np.einsum("ij,ij->i", whitened, whitened)
        kept = 1 - precision * variance
        if not (kept > 0).all():
            return None
        cavity = (mean - shift * variance) / kept, variance / kept
        return cls(sites, weights, factor, mean, variance, *cavity)

    @classmethod
    def near(cls, features: Floats, sites: Floats) -> Self:
        """With the negative precisions drawn towards zero, if that is needed to make it proper."""
        for share in (1.0, 0.5, 0.0):
            if belief := cls.of(features, sites * np.where(sites[0] < 0, share, 1)):
                return belief
        raise FitError("expectation propagation found no proper posterior")

    def distance(self, other: Self) -> float:
        spread = np.sqrt(self.variance)
        gaps = np.abs([other.mean - self.mean, np.sqrt(other.variance) - spread])
        return float((gaps / spread).max())


@dataclass(frozen=True, eq=False)
class Posterior:
    prior: Prior
    belief: Belief
    log_evidence: float
    slope: Floats  # of each row's ln Z; see `tilt`
    bend: Floats
    converged: bool


def propagate(prior: Prior, inputs: Floats, likelihood: Likelihood, sites: Floats) -> Posterior:
    """Update all sites at once (van Gerven and others 2009), until the posterior stands still."""
    features, missed = prior.basis(inputs)
    belief = Belief.near(features, sites)
    step, last = 1.0, math.inf
    for _ in range(_MOST_SWEEPS):
        before, mean, variance = belief, belief.cavity_mean, belief.cavity_variance
        log_z, slope, bend = tilt(likelihood, prior.centre + mean, variance + missed)
        wanted = np.array([bend, slope + mean * bend]) / (1 - variance * bend)
        belief = Belief.near(features, before.sites + step * (wanted - before.sites))
        moved = before.distance(belief) / step
        if moved < TOLERANCE:
            break
        step, last = (max(step / 2, 0.1) if moved > 0.9 * last else step), moved
    return Posterior(prior, belief, _log_evidence(before, log_z), slope, bend, moved < TOLERANCE)


def _log_evidence(belief: Belief, log_z: Floats) -> float:
    """Σ ln Zᵢ + ln ∫ prior·Π sites − Σ ln ∫ cavityᵢ·siteᵢ (Rasmussen and Williams 2006, 3.65)."""
    whole = np.log(belief.factor.diagonal()).sum() + belief.sites[1] @ belief.mean / 2
    each = (
        np.log(belief.variance / belief.cavity_variance)
        + belief.mean**2 / belief.variance
        - belief.cavity_mean**2 / belief.cavity_variance
    )
    return float(log_z.sum() + whole - each.sum() / 2)


def evidence_gradient(posterior: Posterior, inputs: Floats) -> Floats:
    """By the logs of the amplitude, the noise and each length.

    At EP's fixed point the sites can be held still (Seeger 2005). Then ∂/∂dᵢ = (slopeᵢ² − bendᵢ)/2,
    and ∂/∂Φ = slope·wᵀ − diag(precisions)·Φ·Cov(w).
    """
    prior, belief, kernel = posterior.prior, posterior.belief, posterior.prior.kernel
    features, missed = prior.basis(inputs)
    by_missed = (posterior.slope**2 - posterior.bend) / 2
    by_features = np.outer(posterior.slope, belief.weights) - belief.sites[0][:, None] * (
        features @ (belief.factor.T @ belief.factor)
    )
    gradient = [
        (by_features * features)[:, :-1].sum() + 2 * by_missed @ (missed - kernel.noise**2),
        2 * kernel.noise**2 * by_missed.sum(),
    ]
    for nudge in _NUDGE * np.eye(len(kernel.lengths)):
        longer = replace(kernel, lengths=tuple(kernel.lengths * np.exp(nudge)))
        moved, rest = replace(prior, kernel=longer).basis(inputs)
        change = (by_features * (moved - features)).sum() + by_missed @ (rest - missed)
        gradient.append(change / _NUDGE)
    return np.array(gradient)


def maximise_evidence(
    prior: Prior, inputs: Floats, likelihood: Likelihood, sites: Floats, shortest: float
) -> Posterior:
    """The posterior under the best kernel found. No length is less than `shortest`."""
    tried: list[Posterior] = []

    def best() -> Posterior:
        return max(tried, key=lambda trial: (trial.converged, trial.log_evidence))

    def cost(point: Floats) -> tuple[float, Floats]:
        amplitude, noise, *lengths = np.exp(point).tolist()
        trial = replace(prior, kernel=Kernel(amplitude, noise, tuple(lengths)))
        tried.append(propagate(trial, inputs, likelihood, best().belief.sites if tried else sites))
        # Scaled so that the first step, a whole gradient, stays near.
        return -tried[-1].log_evidence / 10, -evidence_gradient(tried[-1], inputs) / 10

    kernel = prior.kernel
    optimize.minimize(
        cost,
        np.log([kernel.amplitude, kernel.noise, *kernel.lengths]),
        jac=True,
        bounds=np.log([_AMPLITUDES, _NOISES] + [(shortest, _LONGEST)] * len(kernel.lengths)),
        options={"gtol": 0.01, "ftol": 1e-5, "maxfun": 20, "maxls": 5},
    )
    return best()
