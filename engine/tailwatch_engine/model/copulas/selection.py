"""Fitting static pair copulas, and choosing among them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize, stats

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.families.registry import FAMILIES
from tailwatch_engine.model.copulas.pair import PairCopula, family_named

Method = Literal["likelihood", "tau"]
Criterion = Literal["aic", "bic"]

MIN_PAIRS = 30


@dataclass(frozen=True)
class PairFit:
    copula: PairCopula
    log_likelihood: float
    rows: int
    converged: bool

    @property
    def aic(self) -> float:
        return 2 * len(self.copula.parameters) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.rows) * len(self.copula.parameters) - 2 * self.log_likelihood


def kendall_tau(u: Floats, v: Floats) -> float:
    """Kendall's τ of a sample that is fit for a copula; any other is refused."""
    if len(u) < MIN_PAIRS:
        raise InputError(f"{len(u)} rows are too few for a copula, which needs {MIN_PAIRS}")
    if np.ptp(u) == 0 or np.ptp(v) == 0:
        raise InputError("a constant series has no copula")
    return float(stats.kendalltau(u, v).statistic)


def fit_pair(
    u: Floats, v: Floats, family: str, rotation: int = 0, method: Method = "likelihood"
) -> PairFit:
    """Fit one family. Inverting τ leaves the t copula's ν to the likelihood."""
    start = PairCopula.from_tau(family, kendall_tau(u, v), rotation)
    if method == "tau" and family != "student":
        return PairFit(start, float(start.log_density(u, v).sum()), len(u), converged=True)
    specs = start.kind.parameters

    def copula(point: Floats) -> PairCopula:
        return PairCopula.from_linked(family, point, rotation)

    first = [spec.linked(value) for spec, value in zip(specs, start.parameters, strict=True)]
    bounds = [spec.linked_bounds for spec in specs]
    if method == "tau":
        bounds[0] = (first[0], first[0])
    result = optimize.minimize(
        lambda point: -copula(point).log_density(u, v).mean(),
        first,
        bounds=bounds,
        options={"eps": 1e-6, "gtol": 1e-5},
    )
    return PairFit(copula(result.x), -float(result.fun) * len(u), len(u), bool(result.success))


def rank_families(
    u: Floats,
    v: Floats,
    families: Iterable[str] = FAMILIES,
    method: Method = "likelihood",
    criterion: Criterion = "aic",
) -> list[PairFit]:
    """Each family in each rotation that suits the sign of τ, best first; failures come last."""
    suitable = (0, 180) if kendall_tau(u, v) >= 0 else (90, 270)
    fits = [
        fit_pair(u, v, family, rotation, method)
        for family in families
        for rotation in [r for r in family_named(family).rotations if r in suitable] or [0]
    ]
    return sorted(fits, key=lambda fit: (not fit.converged, getattr(fit, criterion)))
