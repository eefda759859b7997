"""A t copula that switches between two hidden regimes (Jondeau and Rockinger 2006)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, kernel
from tailwatch_engine.core.search import maximise
from tailwatch_engine.model.copulas.families.elliptical import NU, RHO
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.selection import fit_pair
from tailwatch_engine.research.challengers.rows import CopulaPath

_STAYING = (0.0, 9.0)  # logits: a regime lasts from 2 rows to 8,000


@dataclass(frozen=True)
class Regimes:
    low: PairCopula
    high: PairCopula
    stay_low: float  # the chance of being in the same regime one row later
    stay_high: float

    def path(self, u: Floats, v: Floats) -> CopulaPath:
        """Hamilton's (1989) filter, from the chain's stationary distribution.

        ρ and ν are the regimes' own, averaged by their probabilities.
        """
        logs = self.low.log_density(u, v), self.high.log_density(u, v)
        log_density, high = _filter(*logs, self.stay_low, self.stay_high)
        rho, nu = (
            a + high * (b - a)
            for a, b in zip(self.low.parameters, self.high.parameters, strict=True)
        )
        return CopulaPath(log_density, rho=rho, nu=nu, high_regime=high)


@kernel
def _filter(low: Floats, high: Floats, stay_low: float, stay_high: float) -> tuple[Floats, Floats]:
    log_density, chances = np.empty(low.size), np.empty(low.size)
    chance = (1 - stay_low) / (2 - stay_low - stay_high)
    for t in range(low.size):
        top = max(low[t], high[t])
        a, b = (1 - chance) * math.exp(low[t] - top), chance * math.exp(high[t] - top)
        log_density[t], chances[t] = top + math.log(a + b), chance
        chance = (a * (1 - stay_low) + b * stay_high) / (a + b)
    return log_density, chances


def fit_regimes(u: Floats, v: Floats) -> Regimes:
    """Maximise the filter's likelihood directly, which EM would only approach."""

    def build(point: Floats) -> Regimes:
        (low, stay_low), (high, stay_high) = (
            (PairCopula.from_linked("student", regime[:2]), float(special.expit(regime[2])))
            for regime in sorted(point.reshape(2, 3).tolist())
        )
        return Regimes(low, high, stay_low, stay_high)

    rho, nu = fit_pair(u, v, "student").copula.parameters
    start = [x for gap in (-0.5, 0.5) for x in (RHO.linked(rho) + gap, NU.linked(nu), 4.0)]
    bounds = [RHO.linked_bounds, NU.linked_bounds, _STAYING] * 2
    return build(maximise(lambda x: float(build(x).path(u, v).log_density.sum()), start, bounds))
