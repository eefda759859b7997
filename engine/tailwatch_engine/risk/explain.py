"""Figures that explain a portfolio's risk."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.sampling import Sample

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_GRID = (_NODES + 1) / 2


@dataclass(frozen=True)
class Exposure:
    """In dollars, after netting within each instrument."""

    gross: float
    net: float
    beta: float | None  # the holding of the benchmark that moves most like the whole book


@dataclass(frozen=True)
class Liquidation:
    free_margin: float  # equity less maintenance margin, at today's prices
    chance: float  # of touching zero within the horizon


def exposure(outlook: Outlook, exposures: Floats, benchmark: int | None) -> Exposure:
    """Beta is Σ eᵢ·ρᵢ·σᵢ/σ, where σ is the benchmark's, and ρᵢ the correlation with it."""
    beta = None
    if benchmark is not None:
        scaled = exposures * outlook.volatility / outlook.volatility[benchmark]
        beta = float(scaled @ outlook.copula.correlation[benchmark])
    return Exposure(float(np.abs(exposures).sum()), float(exposures.sum()), beta)


def diversification(outlook: Outlook, exposures: Floats, measure: Measure) -> float:
    """The sum of each position's own CVaR, less the book's, in dollars.

    A position's own is ∫ quantile(p) dp over its tail, by Gauss-Legendre in the fourth root of p.
    """
    if np.count_nonzero(exposures) < 2:
        return 0.0
    scores = special.ndtri((1 - measure.confidence) * _GRID**4)[:, None] * np.sign(exposures)
    alone = -(2 * _WEIGHTS * _GRID**3) @ outlook.moves(scores) @ exposures
    return max(float(alone) - measure.cvar, 0.0)


def liquidation(sample: Sample, exposures: Floats, free_margin: float) -> Liquidation:
    """Twice the chance of ending the horizon past the margin: the reflection principle.

    That is exact for a continuous path without drift, whatever its volatility. It is too low for
    real marks, which spike and come back. Maintenance margin is taken to stay as it is.
    """
    beyond = float(sample.weights[sample.losses(exposures) >= free_margin].sum())
    return Liquidation(free_margin, 1.0 if free_margin <= 0 else min(2 * beyond, 1.0))
