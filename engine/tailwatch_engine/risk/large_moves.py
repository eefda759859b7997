"""How the other factors respond to a large move: more as they usually do, the larger it is.

    Σ′ = (1 − w)·Σ + w·m²·Σ̄,     w = s²/(s² + 12²),     s = k·max(m/m̄, 1)²

Σ is the forecast's covariance, and Σ̄ the usual one. The move is k usual deviations. m is the
moving factor's volatility over its usual one, and m̄ the median of the same for the other prices.

With Σ alone, a coin's response would follow the latest ratio of two volatilities. When BTC falls
first that ratio collapses, and the other coins then follow BTC all the same. The evidence is in
docs/reference/measurements.md.
"""

from dataclasses import replace

import numpy as np

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.copulas.elliptical import unit_diagonal
from tailwatch_engine.model.distribution import ReturnDistribution

_HALFWAY = 12.0  # from 8 to 16 forecast about equally well


def for_shocks(
    distribution: ReturnDistribution, columns: list[int], log_moves: Floats
) -> ReturnDistribution:
    """The distribution to condition on these moves of price factors."""
    if not (distribution.baseline and log_moves.any()):
        return distribution
    usual = distribution.baseline.volatility[columns]
    sizes, surges = np.abs(log_moves) / usual, distribution.volatility[columns] / usual
    shares = (sizes / sizes.max()) ** 2
    return _blended(distribution, columns, sizes.max(), np.sqrt(shares @ surges**2 / shares.sum()))


def for_loss(
    distribution: ReturnDistribution, exposures: Floats, loss: float
) -> ReturnDistribution:
    """The one in which to seek a `loss`. The book's riskiest factor is taken to lead the move."""
    if not (baseline := distribution.baseline):
        return distribution
    usual = exposures * baseline.volatility
    if not (deviation := np.sqrt(abs(usual @ baseline.correlation @ usual))):
        return distribution
    leader = int(np.abs(exposures * distribution.volatility).argmax())
    surge = distribution.volatility[leader] / baseline.volatility[leader]
    return _blended(distribution, [leader], loss / float(deviation), surge)


def _blended(
    distribution: ReturnDistribution, moving: list[int], size: float, surge: float
) -> ReturnDistribution:
    """The trend's tilt of the tails fades too. A vine keeps its own pair copulas."""
    baseline = distribution.baseline
    assert baseline
    others = np.delete(
        distribution.volatility / baseline.volatility, [*moving, *distribution.non_prices]
    )
    size *= max(surge / np.median(others), 1.0) ** 2 if len(others) else 1.0
    weight = float(size / np.hypot(size, _HALFWAY)) ** 2
    usual = surge * baseline.volatility
    covariance = (1 - weight) * distribution.covariance
    covariance += weight * np.outer(usual, usual) * baseline.correlation
    falls, rises = (
        now ** (1 - weight) * then**weight
        for now, then in zip(distribution.widths, baseline.widths, strict=True)
    )
    return replace(
        distribution,
        volatility=np.sqrt(covariance.diagonal()),
        copula=replace(distribution.copula, correlation=unit_diagonal(covariance)),
        widths=(falls, rises),
    )
