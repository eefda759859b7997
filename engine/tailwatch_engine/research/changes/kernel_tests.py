"""Guégan and Zhang's two tests of fit, after Fermanian (2005).

    n·h²·Σⱼ (ĉ(uⱼ) − c(uⱼ))² / (c(uⱼ)·∫K²)

over the 81 points of a grid in tenths, where ĉ is a quartic kernel estimate from the ranks. The
paper prints c² in the variance, and the kernel's support as [0, 1]; they are c, and [−1, 1].
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.selection import kendall_tau

_GRID = np.arange(1, 10) / 10
_KERNEL_ENERGY = (5 / 7) ** 2


@dataclass(frozen=True)
class FitTest:
    statistic: float
    p_value: float  # from a parametric bootstrap
    chi_squared_p_value: float  # the paper's, which is unreliable at these sample sizes


def statistic(u: Floats, v: Floats, copula: PairCopula) -> float:
    count = len(u)
    ranks = stats.rankdata((u, v), axis=1) / (count + 1)
    width = np.sqrt(ranks.var(axis=1).mean()) / count ** (1 / 6)
    first, second = (
        15 / 16 * np.maximum(1 - ((_GRID[:, None] - ranks[:, None]) / width) ** 2, 0) ** 2
    )
    estimate = first @ second.T / (count * width**2)
    density = np.maximum(copula.density(_GRID[:, None], _GRID), 1e-12)
    return float(count * width**2 * ((estimate - density) ** 2 / density).sum() / _KERNEL_ENERGY)


def fit_test(
    u: Floats, v: Floats, copula: PairCopula, *, whole_family: bool, resamples: int = 199
) -> FitTest:
    """T asks whether this one copula describes the sample, and R whether any of its family does.

    For R the first parameter comes from Kendall's τ, afresh in each resample.
    """

    def fitted(x: Floats, y: Floats) -> PairCopula:
        if not whole_family:
            return copula
        first = PairCopula.from_tau(copula.family, kendall_tau(x, y), copula.rotation).parameters[0]
        return PairCopula(copula.family, (first, *copula.parameters[1:]), copula.rotation)

    null, rng = fitted(u, v), np.random.default_rng(0)
    observed = statistic(u, v, null)
    samples = (null.sample(len(u), rng) for _ in range(resamples))
    beyond = sum(statistic(x, y, fitted(x, y)) >= observed for x, y in samples)
    return FitTest(
        observed, (beyond + 1) / (resamples + 1), float(special.chdtrc(_GRID.size**2, observed))
    )
