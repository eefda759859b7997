"""The joint distribution of the symbols' moves over one horizon, as forecast at one moment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import scores_to_t
from tailwatch_engine.model.copulas.elliptical import (
    StudentCopula,
    spherical_to_scores,
    t_copula_log_density,
)
from tailwatch_engine.model.copulas.families.base import EDGE
from tailwatch_engine.model.copulas.vine import Vine
from tailwatch_engine.model.marginals.innovations import Innovations

# With t tails in logs a rise has no finite mean, and a short position no CVaR. So past +25% the
# price grows along the tangent of the exponential.
TEMPER_FROM = 1.25
_KNEE = math.log(TEMPER_FROM)


def tempered_moves(log_returns: Floats) -> Floats:
    bent = np.minimum(log_returns, _KNEE)
    return np.asarray(np.expm1(bent) + TEMPER_FROM * (log_returns - bent))


@dataclass(frozen=True, eq=False)
class Baseline:
    """The volatility and correlation of an ordinary day, against which a surge is measured."""

    volatility: Floats
    spread: Floats  # the standard deviation of the volatility's log
    correlation: Floats


@dataclass(frozen=True, eq=False)
class ReturnDistribution:
    """Log-return = volatility · width · z, with z from `innovations`, joined by a copula.

    Arrays passed in have the symbols on their last axis. Moves are simple returns.
    """

    symbols: tuple[str, ...]
    volatility: Floats
    innovations: Innovations
    copula: StudentCopula
    widths: tuple[float, float] = (1.0, 1.0)  # of falls, and of rises
    vine: Vine | None = None  # when given, it replaces the t copula wherever it can

    def moves(self, scores: Floats) -> Floats:
        z = self.innovations.from_scores(scores)
        return tempered_moves(z * self.volatility * np.where(z < 0, *self.widths))

    def scores(self, moves: Floats) -> Floats:
        return _scores(self.innovations, self.volatility, *self.widths, moves)

    def rosenblatt(self, scores: Floats) -> Floats:
        """One row's Rosenblatt transform under the copula, as scores."""
        if not self.vine:
            return self.copula.rosenblatt(scores)
        return np.asarray(special.ndtri(self.vine.evaluate(_uniforms(scores))[0][0]))

    def log_density(self, scores: Floats) -> float:
        """One row's, under the copula."""
        if not self.vine:
            return float(self.copula.log_density(scores))
        return float(self.vine.evaluate(_uniforms(scores))[1][0])


def score_outcomes(
    distributions: Sequence[ReturnDistribution], moves: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each row's `scores`, `rosenblatt` and `log_density` under its own distribution.

    Those of one fit differ only in volatility, widths and correlation, and are taken together.
    """
    parts, first = [], 0
    for (_, nu, has_vine), run in groupby(
        distributions, lambda o: (o.innovations, o.copula.nu, bool(o.vine))
    ):
        block = list(run)
        widths = np.array([distribution.widths for distribution in block]).T[:, :, None]
        volatility = np.array([distribution.volatility for distribution in block])
        scores = _scores(
            block[0].innovations,
            volatility,
            widths[0],
            widths[1],
            moves[first : first + len(block)],
        )
        first += len(block)
        if has_vine:
            rows = [
                (o.rosenblatt(row), o.log_density(row))
                for o, row in zip(block, scores, strict=True)
            ]
            parts.append((scores, *map(floats, zip(*rows, strict=True))))
            continue
        factors, x = np.array([o.copula.factor for o in block]), scores_to_t(scores, nu)
        white = np.linalg.solve(factors, x[:, :, None])[:, :, 0]
        log_determinant = 2 * np.log(factors.diagonal(0, 1, 2)).sum(axis=1)
        log_density = t_copula_log_density(x, (white**2).sum(axis=1), log_determinant, nu)
        parts.append((scores, spherical_to_scores(white, nu), log_density))
    scores, innovations, log_density = map(np.concatenate, zip(*parts, strict=True))
    return scores, innovations, log_density


def _scores(
    innovations: Innovations,
    volatility: Floats,
    falls: Floats | float,
    rises: Floats | float,
    moves: Floats,
) -> Floats:
    bent = np.minimum(moves, TEMPER_FROM - 1)
    y = np.log1p(bent) + (moves - bent) / TEMPER_FROM
    return innovations.to_scores(y / volatility / np.where(y < 0, falls, rises))


def _uniforms(scores: Floats) -> Floats:
    return floats(special.ndtr(scores)[None].clip(EDGE, 1 - EDGE))
