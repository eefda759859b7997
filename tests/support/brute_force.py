"""GPCC's posterior on a small case, with neither EP nor FITC: draws from the prior, weighted."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.research.challengers.gpcc import fit_gpcc
from tailwatch_engine.research.challengers.rows import log_densities
from tailwatch_engine.research.challengers.sparse_process import Kernel, Prior
from tests.support.waves import elliptical

ROWS = 15
# For each parameter, the centre of its prior and the inverse of its link.
_LINKS = {
    "gaussian": [(0.8, lambda f: np.tanh(f / 2))],
    "student": [(0.8, lambda f: np.tanh(f / 2)), (-1.0, lambda f: np.minimum(2 + np.exp(-f), 100))],
    "sjc": [(-0.5, lambda f: special.expit(f).clip(1e-4, 0.95))] * 2,
}


@dataclass(frozen=True)
class Errors:
    """GPCC's worst, over the parameters and the rows."""

    mean: float  # in posterior standard deviations
    spread: float  # as a share of the standard deviation
    log_predictive: float  # of one more row, in nats
    learnt: float  # how far the data moved the mean, in the same unit as `mean`


def errors(family, draws, seed=0):
    rng = np.random.default_rng(seed)
    z = np.arange(ROWS + 1)[:, None] / (ROWS - 1)
    u, v, _ = elliptical(rng, np.linspace(0.4, 0.85, ROWS + 1), 5.0)
    smooth = 0.6**2 * np.exp(-((z - z.T) ** 2) / 2 / 0.3**2) + 1
    factor = np.linalg.cholesky(smooth + 1e-9 * np.eye(len(z)))
    links = _LINKS[family]
    f = np.array([centre + rng.standard_normal((draws, len(z))) @ factor.T for centre, _ in links])
    noisy = f + 0.2 * rng.standard_normal(f.shape)
    logs = log_densities(family, u, v, *(g(x) for x, (_, g) in zip(noisy, links, strict=True)))
    weights = special.softmax(logs[:, :ROWS].sum(axis=1))
    mean = weights @ f
    spread = np.sqrt(weights @ f**2 - mean**2 + 0.2**2)  # a new row has noise of its own

    priors = [Prior(centre, Kernel(0.6, 0.2, (0.3,)), z[::2]) for centre, _ in links]
    model = fit_gpcc(family, u[:ROWS], v[:ROWS], z[:ROWS], priors=priors)
    found, variance = model.latent(z)
    predicted = model.update(u[ROWS:], v[ROWS:], z[ROWS:]).log_density[0]
    return Errors(
        np.abs((found - mean) / spread).max(),
        np.abs(np.sqrt(variance) / spread - 1).max(),
        abs(predicted - np.log(weights @ np.exp(logs[:, ROWS]))),
        np.abs((f.mean(axis=1) - mean) / spread).max(),
    )
