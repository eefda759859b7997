"""Figures that explain a portfolio's risk."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.sampling import Sample

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_GRID = (_NODES + 1) / 2
_DRAWS_ALONE = 1_024


@dataclass(frozen=True)
class Exposure:
    """In dollars of delta. `gross` adds the positions without their signs. Stablecoins are cash."""

    gross: float
    net: float
    beta: float | None  # the holding of the benchmark that moves most like the whole book


def exposure(
    distribution: ReturnDistribution,
    valuation: Valuation,
    benchmark: int | None,
    pegs: Collection[str] = (),
) -> Exposure:
    """Beta is Σ eᵢ·ρᵢ·σᵢ/σ, where σ is the benchmark's, and ρᵢ the correlation with it."""
    beta, exposures = None, valuation.exposures.copy()
    exposures[list(distribution.implied)] = 0.0
    distribution = distribution.of_prices
    if benchmark is not None:
        scaled = exposures * distribution.volatility / distribution.volatility[benchmark]
        beta = float(scaled @ distribution.copula.correlation[benchmark])
    dollars = np.array([usd for symbol, usd in valuation.position_deltas if symbol not in pegs])
    return Exposure(float(np.abs(dollars).sum()), float(dollars.sum()), beta)


def diversification(
    distribution: ReturnDistribution,
    valuation: Valuation,
    repriced: Sample,
    book: Sequence[Measure],
) -> dict[float, float]:
    """By confidence, the sum of each position's own CVaR less the book's, in dollars.

    A linear position's own is ∫ quantile(p) dp over its tail, by Gauss-Legendre in the fourth root
    of p. Any other's comes from the draws.
    """
    notionals, count = valuation.notionals, len(valuation.factors)
    confidences = [each.confidence for each in book]
    if np.count_nonzero(notionals) < 2:
        return dict.fromkeys(confidences, 0.0)
    linear, prices = notionals[:count], distribution.of_prices
    scores = (special.ndtri((1 - c) * _GRID**4)[:, None] * np.sign(linear) for c in confidences)
    alone = np.array([-(2 * _WEIGHTS * _GRID**3) @ prices.moves(each) @ linear for each in scores])
    if len(notionals) > count:
        few = repriced.first(_DRAWS_ALONE)
        losses = -notionals[count:, None].astype(few.moves.dtype) * few.moves[count:]
        # No tail holds more draws than the lightest ones that would fill it.
        most = np.sort(few.weights).cumsum().searchsorted(1 - min(confidences)) + 1
        order = np.argsort(-losses)[:, :most]
        worst, mass = np.take_along_axis(losses, order, 1), few.weights[order].cumsum(axis=1)
        tails = (np.diff(np.minimum(mass, 1 - c), prepend=0.0) / (1 - c) for c in confidences)
        alone += [(worst * tail).sum() for tail in tails]
    return {
        m.confidence: max(own - m.cvar, 0.0) for m, own in zip(book, alone.tolist(), strict=True)
    }
