"""Gaussian process conditional copulas (Hernández-Lobato, Lloyd and Hernández-Lobato 2013).

Each parameter of a pair family is its link's inverse of a Gaussian process of some inputs, such as
time. Inference alternates between the processes: each runs EP with the others held at their
cavities' means, and takes the kernel with the best evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import FitError, InputError
from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import Parameter, from_link
from tailwatch_engine.model.copulas.pair import family_named
from tailwatch_engine.model.copulas.selection import fit_pair
from tailwatch_engine.research.challengers.rows import CopulaPath, log_densities
from tailwatch_engine.research.challengers.sparse_process import (
    NODES,
    TOLERANCE,
    WEIGHTS,
    Kernel,
    Posterior,
    Prior,
    maximise_evidence,
    propagate,
    tilt,
)

PSEUDO_INPUTS = 48

_SEARCHES, _MOST_ROUNDS = 3, 40
_BAND = float(special.ndtri(0.9))
# A prior is centred on the static fit, but not where its link is so flat that no row could move it.
_CENTRES = {"rho": (-1.0, 1.0), "nu": (3.0, 30.0), "lower": (0.05, 0.9), "upper": (0.05, 0.9)}


@dataclass(frozen=True)
class Scale:
    """Maps each input so that the fitted rows span 0 to 1."""

    origin: Floats
    span: Floats

    def __call__(self, inputs: Floats) -> Floats:
        return floats((inputs - self.origin) / self.span)


class Gpcc:
    """A fitted model. `update` predicts each new row, and then learns from it."""

    def __init__(self, family: str, scale: Scale, posteriors: Sequence[Posterior]) -> None:
        self.family, self.posteriors = family, tuple(posteriors)
        self._scale, self._specs = scale, family_named(family).parameters
        self._weights = [p.belief.weights.copy() for p in posteriors]
        self._covariances = [p.belief.factor.T @ p.belief.factor for p in posteriors]

    def latent(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of each linked parameter in new rows: (parameters, rows)."""
        return self._moments([p.prior.basis(self._scale(inputs)) for p in self.posteriors])

    def quantiles(self, inputs: Floats) -> dict[str, Floats]:
        """Each parameter's 10%, 50% and 90% points at these inputs, shaped (3, rows)."""
        return self._quantiles(*self.latent(inputs))

    def update(self, u: Floats, v: Floats, inputs: Floats) -> CopulaPath:
        """A new row gets one EP update, in constant time. The kernels and older sites stay."""
        bases = [p.prior.basis(self._scale(inputs)) for p in self.posteriors]
        means, variances = np.empty((2, len(bases), len(u)))
        for t in range(len(u)):
            row = slice(t, t + 1)
            mean, variance = self._moments([(f[row], missed[row]) for f, missed in bases])
            means[:, row], variances[:, row] = mean, variance
            for j, (features, _) in enumerate(bases):
                likelihood = partial(_likelihood, self.family, u[row], v[row], mean, j)
                _, slope, bend = tilt(likelihood, mean[j], variance[j])
                gain = self._covariances[j] @ features[t]
                self._weights[j] += slope * gain
                self._covariances[j] -= bend * np.outer(gain, gain)
        points = self._quantiles(means, variances)
        series = {name: middle for name, (_, middle, _) in points.items()}
        if "rho" in points:
            series |= {"rho_low": points["rho"][0], "rho_high": points["rho"][2]}
        return CopulaPath(self._log_predictive(u, v, means, variances), **series)

    def _moments(self, bases: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        means, variances = [], []
        for j, (features, missed) in enumerate(bases):
            means.append(self.posteriors[j].prior.centre + features @ self._weights[j])
            variances.append(((features @ self._covariances[j]) * features).sum(axis=1) + missed)
        return np.array(means), np.array(variances)

    def _quantiles(self, means: Floats, variances: Floats) -> dict[str, Floats]:
        steps = np.array([[-_BAND], [0], [_BAND]])
        return {
            spec.name: np.sort(_unlinked(spec, mean + steps * np.sqrt(variance)), axis=0)
            for spec, mean, variance in zip(self._specs, means, variances, strict=True)
        }

    def _log_predictive(self, u: Floats, v: Floats, means: Floats, variances: Floats) -> Floats:
        """ln of the density averaged over the posterior, by Gauss-Hermite quadrature."""
        count = len(self._specs)
        grid = [axis.ravel() for axis in np.meshgrid(*[NODES] * count, indexing="ij")]
        values = [
            _unlinked(spec, mean[:, None] + np.sqrt(variance)[:, None] * nodes)
            for spec, mean, variance, nodes in zip(self._specs, means, variances, grid, strict=True)
        ]
        logs = log_densities(self.family, u[:, None], v[:, None], *values)
        return floats(special.logsumexp(logs, b=reduce(np.kron, [WEIGHTS] * count), axis=1))


def fit_gpcc(
    family: str,
    u: Floats,
    v: Floats,
    inputs: Floats,
    *,
    ahead: float = 0.0,
    priors: Sequence[Prior] | None = None,
) -> Gpcc:
    """Fit on `inputs` shaped (rows, covariates), or raise `FitError`.

    The pseudo-inputs reach `ahead` beyond the first covariate's greatest value, so that a process
    of time can go on learning. Given `priors`, such as an earlier fit's, no kernel is searched for.
    """
    scale = Scale(inputs.min(axis=0), np.ptp(inputs, axis=0))
    if not (scale.span > 0).all():
        raise InputError("a Gaussian process needs inputs that are known, and that vary")
    z, searches = scale(inputs), 0 if priors else _SEARCHES
    reach = 1 + ahead / float(scale.span[0])
    knots = _pseudo_inputs(z.shape[1], reach)
    # Between pseudo-inputs further apart than its length, a process would only be noise.
    shortest = (reach / len(knots)) ** (1 / z.shape[1])
    priors = list(priors or _first_priors(family, u, v, knots, 2.5 * shortest))
    held = np.array([np.full(len(u), prior.centre) for prior in priors])
    posteriors: dict[int, Posterior] = {}
    for turn in range(_MOST_ROUNDS):
        before = posteriors.copy()
        for j, prior in enumerate(priors):
            likelihood = partial(_likelihood, family, u, v, held, j)
            sites = before[j].belief.sites if before else np.zeros((2, len(u)))
            if turn < searches:
                posteriors[j] = maximise_evidence(prior, z, likelihood, sites, shortest)
            else:
                posteriors[j] = propagate(prior, z, likelihood, sites)
            priors[j] = posteriors[j].prior
            held[j] = prior.centre + posteriors[j].belief.cavity_mean
        if before and all(
            now.converged and now.belief.distance(before[j].belief) < 10 * TOLERANCE
            for j, now in posteriors.items()
        ):
            return Gpcc(family, scale, list(posteriors.values()))
    raise FitError("expectation propagation did not converge")


def _first_priors(family: str, u: Floats, v: Floats, knots: Floats, length: float) -> list[Prior]:
    static = fit_pair(u, v, family).copula
    first = Kernel(0.3, 0.2, (length,) * knots.shape[1])
    specs = zip(static.kind.parameters, static.parameters, strict=True)
    return [
        Prior(spec.linked(float(np.clip(value, *_CENTRES[spec.name]))), first, knots)
        for spec, value in specs
    ]


def _pseudo_inputs(dimensions: int, reach: float) -> Floats:
    """Evenly spaced along the first input, and along others by irrational steps (Kronecker)."""
    count = round(PSEUDO_INPUTS * min(reach, 2))
    steps = 2 ** (np.arange(1, dimensions) / dimensions)
    return np.column_stack((np.linspace(0, reach, count), np.outer(np.arange(count), steps) % 1))


def _likelihood(family: str, u: Floats, v: Floats, held: Floats, free: int, f: Floats) -> Floats:
    """ln c with linked parameter number `free` at `f`, and the others at `held`."""
    values = [
        _unlinked(spec, f if j == free else held[j][:, None])
        for j, spec in enumerate(family_named(family).parameters)
    ]
    return log_densities(family, u[:, None], v[:, None], *values)


def _unlinked(spec: Parameter, linked: Floats) -> Floats:
    return _from_links(spec.link, *spec.linked_bounds, linked.flatten()).reshape(linked.shape)


@kernel
def _from_links(link: int, low: float, high: float, values: Floats) -> Floats:
    for i in range(values.size):
        values[i] = from_link(link, min(max(values[i], low), high))
    return values
