"""Reverse stress: the likeliest moves that lose a given sum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tailwatch_engine.numeric import Floats, floats
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.student import t_to_scores

_RADII = np.geomspace(0.01, 1e4, 60)
_STRIDE = 6
_MOST_POSITIONS = 10


@dataclass(frozen=True)
class ReverseStress:
    loss: float
    moves: Mapping[str, float]


def likeliest_moves(outlook: Outlook, exposures: Floats, loss: float) -> ReverseStress | None:
    """Minimise xᵀR⁻¹x, on which the t copula's latent density depends, among x that lose `loss`.

    This is the design point of Hasofer and Lind (1974). None if no moves lose that much.
    """
    copula = outlook.copula

    def moves(x: Floats) -> Floats:
        return outlook.moves(t_to_scores(x, copula.nu))

    # Start from the nearest of a few rays that gets there: the book's, and its riskiest positions'.
    risks = exposures * outlook.volatility
    riskiest = np.argsort(-np.abs(risks))[: min(_MOST_POSITIONS, np.count_nonzero(exposures))]
    rays = -np.vstack((risks, np.diag(exposures)[riskiest]))
    rays = np.vstack((rays @ copula.factor, np.linalg.solve(copula.factor, rays[0])))
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    if not lengths.all():
        return None
    points = _RADII[:, None, None] * rays / lengths

    def losses(index: int) -> Floats:
        return -moves(points[index] @ copula.factor.T) @ exposures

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
        return float(-moves(radius * copula.factor @ white) @ exposures / loss - 1)

    def slope(white: Floats) -> Floats:
        x, nudge = radius * copula.factor @ white, 1e-4 * radius
        above, below = moves(np.array((x + nudge, x - nudge)))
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
    return ReverseStress(loss, dict(zip(outlook.symbols, found.tolist(), strict=True)))
