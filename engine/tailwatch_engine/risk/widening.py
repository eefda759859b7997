"""More columns for a forecast, for factors that the fitted model knows nothing of."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.model.copulas.elliptical import StudentCopula, valid_correlation
from tailwatch_engine.model.copulas.skewed import Skew, SkewedCopula
from tailwatch_engine.model.distribution import Baseline, ReturnDistribution
from tailwatch_engine.model.marginals.innovations import Innovations


@dataclass(frozen=True)
class Column:
    """It has this `correlation` with the column that it is `like`, and through that with the rest.

    Its shocks have that column's shape or, given `nu`, Student's.
    """

    name: str
    volatility: float
    like: int
    correlation: float = 0.0
    nu: float | None = None


def widened(
    distribution: ReturnDistribution, columns: list[Column], among: Floats
) -> ReturnDistribution:
    """`among` is the new columns' correlation with each other. A vine gives way to the t copula."""
    links = tuple((c.like, c.correlation) for c in columns)
    added, count = floats([each.volatility for each in columns]), len(distribution.symbols)

    def wider(width: Floats | float) -> Floats:
        width = np.broadcast_to(width, count)
        return np.append(width, [1.0 if each.nu else width[each.like] for each in columns])

    if baseline := distribution.baseline:
        # A new column is as far from its usual level as the one that it is like.
        likes = [each.like for each in columns]
        baseline = Baseline(
            np.append(
                baseline.volatility, added * (baseline.volatility / distribution.volatility)[likes]
            ),
            np.append(baseline.spread, baseline.spread[likes]),
            _correlation(baseline.correlation, links, among),
            (wider(baseline.widths[0]), wider(baseline.widths[1])),
        )
    structure, drift = distribution.structure, distribution.drift
    return replace(
        distribution,
        symbols=(*distribution.symbols, *(each.name for each in columns)),
        volatility=np.append(distribution.volatility, added),
        innovations=_innovations(distribution.innovations, tuple((c.like, c.nu) for c in columns)),
        copula=_copula(distribution.copula, links, tuple(map(tuple, among.tolist()))),
        widths=(wider(distribution.widths[0]), wider(distribution.widths[1])),
        baseline=baseline,
        vine=None,
        structure=structure and structure.widened(len(columns)),
        drift=None if drift is None else np.append(drift, np.zeros(len(columns))),
    )


def _correlation(known: Floats, columns: tuple[tuple[int, float], ...], among: Floats) -> Floats:
    cross = floats([correlation * known[like] for like, correlation in columns])
    return valid_correlation(np.block([[known, cross.T], [cross, among]]))


# These are cached so that one bar's forecasts share their draws, and one fit's their tables.
@lru_cache(16)
def _copula(
    copula: StudentCopula,
    columns: tuple[tuple[int, float], ...],
    among: tuple[tuple[float, ...], ...],
) -> StudentCopula:
    joined = _correlation(copula.correlation, columns, floats(among))
    if isinstance(copula, SkewedCopula):
        return SkewedCopula(joined, copula.nu, _skew(copula.skew, columns))
    return StudentCopula(joined, copula.nu)


@lru_cache(16)
def _skew(skew: Skew, columns: tuple[tuple[int, float], ...]) -> Skew:
    added = [correlation * skew.loadings[like] for like, correlation in columns]
    return Skew(np.append(skew.loadings, added), skew.nu)


@lru_cache(16)
def _innovations(fitted: Innovations, columns: tuple[tuple[int, float | None], ...]) -> Innovations:
    table = fitted.table
    added = [(0, 0.5, 1, 1, nu, nu) if nu else table[:, like] for like, nu in columns]
    return Innovations(*floats(np.hstack((table, floats(added).T))))
