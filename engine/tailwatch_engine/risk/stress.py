"""Conditional stress: the distribution of every move, given some of them.

Given k of its coordinates at squared distance d², a multivariate t is again t, with ν + k degrees
of freedom and its scale stretched by √((ν + d²)/(ν + k)) (Ding 2016). Fixed moves use that
directly. Bounded moves are drawn one after another from their truncated conditionals, and each
draw is weighted by the chance of the bounds (Genz and Bretz 2002), which conditions them jointly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import scores_to_t, t_cdf, t_quantile, t_to_scores
from tailwatch_engine.model.copulas import vine as vines
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.families.base import EDGE
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import quantiles
from tailwatch_engine.risk.sampling import Sample, moves_of_t
from tailwatch_engine.risk.scenarios import Scenario, Shock

_LEVELS = (0.05, 0.5, 0.95)
_SIDES = {"=": 0, "<=": 1, ">=": -1}
_MOST_CORRELATION_PUSH = 0.9999


@dataclass(frozen=True)
class MoveRange:
    p05: float
    median: float
    p95: float


@dataclass(frozen=True)
class StressLoss:
    median: float
    p95: float
    naive: float  # with the shocked symbols at their stated moves, and all others still


@dataclass(frozen=True)
class _Limit:
    column: int
    score: float
    side: int  # 0 holds the score there, 1 keeps it below, −1 above


class Stress:
    """One scenario applied to one forecast distribution."""

    def __init__(self, distribution: ReturnDistribution, scenario: Scenario, draws: Draws) -> None:
        self._unstrained, self._draws = distribution, draws
        self._stated = _stated_moves(distribution, scenario.shocks)
        self._distribution = _strained(distribution, scenario)
        self._limits = _limits(self._distribution, scenario.shocks, self._stated)
        self._sample: Sample | None = None

    @property
    def copula(self) -> Literal["vine", "t"]:
        """A vine serves only for the symbols that it was built to be given."""
        vine, shocked = self._distribution.vine, {limit.column for limit in self._limits}
        return "vine" if vine and shocked in (vine.structure.given, set()) else "t"

    @property
    def sample(self) -> Sample:
        if self._sample is None:
            draw = _draw_vine if self.copula == "vine" else _draw_t
            x, weights = draw(self._distribution, self._limits, self._draws)
            moves = moves_of_t(self._distribution, x)
            for limit in self._limits:
                if not limit.side:
                    moves[limit.column] = self._stated[limit.column]
            self._sample = Sample(moves, weights / weights.sum())
        return self._sample

    def moves(self) -> dict[str, MoveRange]:
        """The 5%, 50% and 95% quantiles of every symbol's move."""
        if self.copula == "t" and not any(limit.side for limit in self._limits):
            table = self._exact_quantiles().T.tolist()
        else:
            table = [quantiles(moves, self.sample.weights, _LEVELS) for moves in self.sample.moves]
        for limit in self._limits:
            if not limit.side:
                table[limit.column] = [float(self._stated[limit.column])] * len(_LEVELS)
        return {
            s: MoveRange(*row) for s, row in zip(self._distribution.symbols, table, strict=True)
        }

    def loss(self, valuation: Valuation) -> StressLoss:
        losses = valuation.losses(self.sample.moves)
        median, p95 = quantiles(losses, self.sample.weights, _LEVELS[1:])
        return StressLoss(median, p95, valuation.loss(self._stated))

    def likelihood(self) -> float | None:
        """The unstrained model's chance that every shocked symbol goes at least as far.

        None for a scenario that shocks nothing.
        """
        if not self._limits:
            return None
        scores = self._unstrained.scores(self._stated)
        beyond = [
            _Limit(x.column, scores[x.column], x.side or (1 if scores[x.column] < 0 else -1))
            for x in self._limits
        ]
        if len(beyond) == 1:
            return float(special.ndtr(beyond[0].side * beyond[0].score))
        if self.copula == "vine":
            return float(_draw_vine(self._unstrained, beyond, self._draws)[1].mean())
        # The rarest first: that makes the weights nearly even.
        beyond.sort(key=lambda limit: limit.side * limit.score)
        copula = self._unstrained.copula.select([limit.column for limit in beyond])
        return float(_draw_limited(copula, beyond, self._draws.uniforms)[1].mean())

    def _exact_quantiles(self) -> Floats:
        copula, order = _shocked_first(self._distribution.copula, self._limits)
        known = len(self._limits)
        white = _draw_limited(copula, self._limits, self._draws.uniforms[:1])[0][:, 0]
        stretch = np.sqrt((copula.nu + white @ white) / (copula.nu + known))
        spread = stretch * np.linalg.norm(copula.factor[:, known:], axis=1)
        levels = t_quantile(np.array(_LEVELS)[:, None], copula.nu + known)
        x = copula.factor[:, :known] @ white + spread * levels
        return self._distribution.moves(t_to_scores(x[:, np.argsort(order)], copula.nu))


def _stated_moves(distribution: ReturnDistribution, shocks: Sequence[Shock]) -> Floats:
    """Each shock as a move, with zero for the other symbols."""
    moves = np.zeros(len(distribution.symbols))
    for shock in shocks:
        column = distribution.symbols.index(shock.symbol)
        moves[column] = (
            distribution.moves(special.ndtri(np.array([shock.value])))[column]
            if shock.is_quantile
            else shock.value
        )
    return moves


def _strained(distribution: ReturnDistribution, scenario: Scenario) -> ReturnDistribution:
    if scenario.volatility != 1:  # otherwise keep the same object, whose table is cached
        distribution = replace(
            distribution, volatility=distribution.volatility * scenario.volatility
        )
    if not scenario.correlation:
        return distribution
    push = min(scenario.correlation, _MOST_CORRELATION_PUSH)
    pushed = StudentCopula(
        (1 - push) * distribution.copula.correlation + push, distribution.copula.nu
    )
    return replace(distribution, copula=pushed, vine=None)


def _limits(
    distribution: ReturnDistribution, shocks: Sequence[Shock], moves: Floats
) -> list[_Limit]:
    """Fixed moves first, then bounds from the rarest."""
    scores = distribution.scores(moves)
    columns = (distribution.symbols.index(shock.symbol) for shock in shocks)
    limits = [
        _Limit(c, scores[c], _SIDES[s.relation]) for c, s in zip(columns, shocks, strict=True)
    ]
    return sorted(limits, key=lambda limit: (limit.side != 0, limit.side * limit.score))


def _shocked_first(copula: StudentCopula, limits: list[_Limit]) -> tuple[StudentCopula, list[int]]:
    order = [limit.column for limit in limits]
    order += [column for column in range(len(copula.correlation)) if column not in order]
    return copula.select(order), order


def _draw_limited(
    copula: StudentCopula, limits: list[_Limit], uniforms: Floats
) -> tuple[Floats, Floats]:
    """The uncorrelated t coordinates of the copula's first columns, and each draw's weight."""
    white, weights = np.zeros((len(limits), len(uniforms))), np.ones(len(uniforms))
    edges = scores_to_t(floats([limit.score for limit in limits]), copula.nu)
    for j, limit in enumerate(limits):
        white[j] = (edges[j] - copula.factor[j, :j] @ white[:j]) / copula.factor[j, j]
        if limit.side:
            freedom = copula.nu + j
            stretch = limit.side * np.sqrt((copula.nu + (white[:j] ** 2).sum(axis=0)) / freedom)
            chance = t_cdf(white[j] / stretch, freedom)
            white[j] = stretch * t_quantile(uniforms[:, j] * chance, freedom)
            weights *= chance
    return white, weights


def _draw_t(
    distribution: ReturnDistribution, limits: list[_Limit], draws: Draws
) -> tuple[Floats, Floats]:
    copula, order = _shocked_first(distribution.copula, limits)
    known = len(limits)
    white, weights = _draw_limited(copula, limits, draws.uniforms)
    factor = copula.factor[np.argsort(order)].astype(np.float32)
    coordinates = np.empty((len(order), len(weights)), np.float32)
    coordinates[:known] = white
    if known < len(order):
        stretch = np.sqrt((copula.nu + (white**2).sum(axis=0)) / (copula.nu + known))
        free = draws.spherical(copula.nu + known, known)
        np.multiply(free, stretch.astype(np.float32), out=coordinates[known:])
        weights = weights * draws.weights
    return factor @ coordinates, weights


def _draw_vine(
    distribution: ReturnDistribution, limits: list[_Limit], draws: Draws
) -> tuple[Floats, Floats]:
    assert distribution.vine
    relations, edges = (
        np.full(len(distribution.symbols), vines.FREE),
        np.zeros(len(distribution.symbols)),
    )
    for limit in limits:
        relations[limit.column] = (vines.AT_LEAST, vines.EXACTLY, vines.AT_MOST)[limit.side + 1]
        edges[limit.column] = np.clip(special.ndtr(limit.score), EDGE, 1 - EDGE)
    u, weights = distribution.vine.sample(draws.uniforms, relations, edges)
    return t_quantile(u.T, distribution.copula.nu), np.maximum(weights, 1e-300)
