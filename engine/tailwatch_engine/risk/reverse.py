"""Reverse stress: the likeliest moves that lose a given sum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import MAX_SCORE, t_to_scores
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.proxy import PROXY
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.large_moves import for_loss

_RADII = np.geomspace(0.01, 1e4, 60)
_STRIDE = 6
_NUDGE = 1e-4  # for a central difference
_MOST_POSITIONS = 10
_SCORE_STEP = 0.5
_SCORES = np.outer(np.arange(_SCORE_STEP, MAX_SCORE, _SCORE_STEP), [-1, 1]).ravel()  # nearest first


@dataclass(frozen=True)
class ReverseStress:
    loss: float
    moves: Mapping[str, float]


def likeliest_moves(
    distribution: ReturnDistribution, valuation: Valuation, loss: float
) -> ReverseStress | None:
    """The likelier of two ways to lose `loss`: prices move, or one spread or peg gives way.

    With heavy tails a large loss comes from one cause. None if no moves lose that much.
    """
    if valuation.loss(np.zeros(len(valuation.factors))) >= loss:  # time alone loses it
        return ReverseStress(loss, dict.fromkeys(distribution.symbols, 0.0))
    distribution = for_loss(distribution, distribution.factor_exposures(valuation.exposures), loss)
    apart = [*distribution.spreads, *distribution.pegs]
    held = distribution.factor_exposures(np.abs(valuation.exposures))
    prices = [column for column in range(len(distribution.symbols)) if column not in apart]
    best = _prices(distribution, valuation, loss, prices)
    for column in (column for column in apart if held[column]):
        within = best.distance if best else math.inf
        way = _one_factor(distribution, valuation, loss, column, within)
        best = way if way and way.distance < within else best
    if not best:
        return None
    moves = distribution.moves(best.scores)
    return ReverseStress(loss, dict(zip(distribution.symbols, moves.tolist(), strict=True)))


@dataclass(frozen=True)
class _Way:
    scores: Floats
    distance: float  # from the centre, as a score


def _one_factor(
    distribution: ReturnDistribution, valuation: Valuation, loss: float, column: int, within: float
) -> _Way | None:
    """It looks little further than the distance `within`."""
    only = np.arange(len(distribution.symbols)) == column

    def excess(scores: Floats) -> Floats:
        return valuation.losses(distribution.moves(scores[:, None] * only).T) - loss

    (enough,) = (excess(_SCORES[np.abs(_SCORES) <= within + _SCORE_STEP]) >= 0).nonzero()
    if not len(enough):
        return None
    score = _SCORES[enough[0]]
    if excess(np.zeros(1))[0] < 0:
        score = optimize.brentq(lambda trial: excess(floats([trial]))[0], 0, score)
    return _Way(score * only, abs(score))


def _prices(
    distribution: ReturnDistribution, valuation: Valuation, loss: float, columns: list[int]
) -> _Way | None:
    """Minimise xᵀR⁻¹x, on which a t copula's latent density depends, among x that lose `loss`.

    This is the design point of Hasofer and Lind (1974). It leaves out the copula's skew.
    """
    if not columns:
        return None
    nu = distribution.copula.nu
    factor = np.zeros((len(distribution.symbols), len(columns)))
    factor[columns] = distribution.copula.select(columns).factor

    def moves(x: Floats) -> Floats:
        return distribution.moves(t_to_scores(x, nu))

    rays = _rays(distribution, valuation, factor, columns)
    if not len(rays):
        return None
    points = _RADII[:, None, None] * rays

    @cache
    def losses(index: int) -> Floats:
        return valuation.losses(moves(points[index] @ factor.T).T)

    # A hedged book's loss need not grow all along a ray, so the radii are scanned, not halved.
    far = next(
        (i for i in range(_STRIDE - 1, len(_RADII), _STRIDE) if losses(i).max() >= loss), None
    )
    candidates = range(len(_RADII)) if far is None else range(far - _STRIDE + 1, far + 1)
    index = next((i for i in candidates if losses(i).max() >= loss), None)
    if index is None:
        return None
    radius, nudges = _RADII[index], _NUDGE * np.eye(len(columns))

    def excess(white: Floats) -> float:
        return valuation.loss(moves(radius * factor @ white)) / loss - 1

    def slope(white: Floats) -> Floats:
        around = radius * np.vstack((white + nudges, white - nudges)) @ factor.T
        above, below = np.split(valuation.losses(moves(around).T), 2)
        return floats((above - below) / (2 * _NUDGE * loss))

    best = optimize.minimize(
        lambda white: (white @ white / 2, white),  # its curvature is the one that SLSQP assumes
        points[index, losses(index).argmax()] / radius,
        jac=True,
        method="SLSQP",
        constraints={"type": "eq", "fun": excess, "jac": slope},
    ).x
    if abs(excess(best)) > 1e-3:
        return None
    distance = float(t_to_scores(radius * float(np.linalg.norm(best)), nu))
    return _Way(t_to_scores(radius * factor @ best, nu), distance)


def _rays(
    distribution: ReturnDistribution, valuation: Valuation, factor: Floats, columns: list[int]
) -> Floats:
    """Unit directions to start from: against the book, and against its riskiest positions.

    A proxy or a non-linear instrument may lose whichever way its factors go, so both are tried.
    """
    exposures, lower = distribution.factor_exposures(valuation.exposures)[columns], factor[columns]
    risks = exposures * distribution.volatility[columns]
    riskiest = np.argsort(-np.abs(risks))[: min(_MOST_POSITIONS, np.count_nonzero(exposures))]
    against = -np.vstack((risks, np.diag(exposures)[riskiest]))
    needed = {PROXY}.union(*(each.factors for each in valuation.portfolio.instruments.values()))
    either_way = factor[
        [distribution.anchor(c) for c, name in enumerate(valuation.factors) if name in needed]
    ]
    rays = np.vstack((against @ lower, np.linalg.solve(lower, against[0]), either_way, -either_way))
    lengths = np.linalg.norm(rays, axis=1)
    return floats(rays[lengths > 0] / lengths[lengths > 0, None])
