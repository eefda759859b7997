"""Figures that explain a portfolio's risk."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.measures import Measure, measure
from tailwatch_engine.risk.sampling import Sample

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_GRID = (_NODES + 1) / 2


@dataclass(frozen=True)
class Exposure:
    """In dollars of delta, after netting within each symbol. Stablecoins are left out."""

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
    beta, distribution, exposures = None, distribution.of_prices, valuation.exposures
    if benchmark is not None:
        scaled = exposures * distribution.volatility / distribution.volatility[benchmark]
        beta = float(scaled @ distribution.copula.correlation[benchmark])
    held = list(zip(valuation.factors, exposures.tolist(), strict=True))
    held += [(s, each.dollars) for s, each in valuation.proxied.items() if not each.follows]
    dollars = np.array([amount for symbol, amount in held if symbol not in pegs])
    return Exposure(float(np.abs(dollars).sum()), float(dollars.sum()), beta)


def diversification(
    distribution: ReturnDistribution, valuation: Valuation, repriced: Sample, book: Measure
) -> float:
    """The sum of each position's own CVaR, less the book's, in dollars.

    A linear position's own is ∫ quantile(p) dp over its tail, by Gauss-Legendre in the fourth root
    of p. Any other's comes from the sample.
    """
    notionals, count = valuation.notionals, len(valuation.factors)
    if np.count_nonzero(notionals) < 2:
        return 0.0
    linear = notionals[:count]
    scores = special.ndtri((1 - book.confidence) * _GRID**4)[:, None] * np.sign(linear)
    alone = float(-(2 * _WEIGHTS * _GRID**3) @ distribution.of_prices.moves(scores) @ linear)
    for row in range(count, len(notionals)):
        only = slice(row, row + 1)
        own = Sample(repriced.moves[only], repriced.weights)
        alone += measure(own, valuation.rows[only], notionals[only], [book.confidence])[0].cvar
    return max(alone - book.cvar, 0.0)
