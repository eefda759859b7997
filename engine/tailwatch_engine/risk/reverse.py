"""Reverse stress: the likeliest moves that lose a given sum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.valuation import Valuation

_RADII = np.geomspace(0.01, 1e4, 60)
_STRIDE = 6
_MOST_POSITIONS = 10


@dataclass(frozen=True)
class ReverseStress:
    loss: float
    moves: Mapping[str, float]


def likeliest_moves(
    distribution: ReturnDistribution, valuation: Valuation, loss: float
) -> ReverseStress | None:
    """Minimise xᵀR⁻¹x, on which the t copula's latent density depends, among x that lose `loss`.

    This is the design point of Hasofer and Lind (1974). None if no moves lose that much.
    """
    copula = distribution.copula

    def moves(x: Floats) -> Floats:
        return distribution.moves(t_to_scores(x, copula.nu))

    if valuation.loss(np.zeros(len(valuation.factors))) >= loss:  # time alone loses it
        return ReverseStress(loss, dict.fromkeys(distribution.symbols, 0.0))
    rays = _rays(distribution, valuation)
    if not len(rays):
        return None
    points = _RADII[:, None, None] * rays

    def losses(index: int) -> Floats:
        return valuation.losses(moves(points[index] @ copula.factor.T).T)

    # A hedged book's loss need not grow all along a ray, so the radii are scanned, not halved.
    far = next(
        (i for i in range(_STRIDE - 1, len(_RADII), _STRIDE) if losses(i).max() >= loss), None
    )
    candidates = range(len(_RADII)) if far is None else range(far - _STRIDE + 1, far + 1)
    index = next((i for i in candidates if losses(i).max() >= loss), None)
    if index is None:
        return None
    radius = _RADII[index]

    def excess(white: Floats) -> float:
        return valuation.loss(moves(radius * copula.factor @ white)) / loss - 1

    def slope(white: Floats) -> Floats:
        x, nudge = radius * copula.factor @ white, 1e-4 * radius
        above, below = moves(np.array((x + nudge, x - nudge)))
        exposures = valuation.exposures_after((above + below) / 2)
        return floats((below - above) / (2 * nudge) * exposures @ copula.factor * radius / loss)

    best = optimize.minimize(
        lambda white: (white @ white / 2, white),  # its curvature is the one that SLSQP assumes
        points[index, losses(index).argmax()] / radius,
        jac=True,
        method="SLSQP",
        constraints={"type": "eq", "fun": excess, "jac": slope},
    ).x
    if abs(excess(best)) > 1e-3:
        return None
    found = moves(radius * copula.factor @ best)
    return ReverseStress(loss, dict(zip(distribution.symbols, found.tolist(), strict=True)))


def _rays(distribution: ReturnDistribution, valuation: Valuation) -> Floats:
    """Unit directions to start from: against the book, and against its riskiest positions.

    A non-linear instrument may lose whichever way its factors go, so both are tried.
    """
    exposures, factor = valuation.exposures, distribution.copula.factor
    risks = exposures * distribution.volatility
    riskiest = np.argsort(-np.abs(risks))[: min(_MOST_POSITIONS, np.count_nonzero(exposures))]
    against = -np.vstack((risks, np.diag(exposures)[riskiest]))
    needed = {f for each in valuation.portfolio.instruments.values() for f in each.factors}
    either_way = factor[[name in needed for name in valuation.factors]]
    rays = np.vstack(
        (against @ factor, np.linalg.solve(factor, against[0]), either_way, -either_way)
    )
    lengths = np.linalg.norm(rays, axis=1)
    return floats(rays[lengths > 0] / lengths[lengths > 0, None])
