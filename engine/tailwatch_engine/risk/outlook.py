"""The joint distribution of the symbols' moves over one horizon, as forecast at one moment."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.copulas.elliptical import StudentCopula
from tailwatch_engine.copulas.families.base import EDGE
from tailwatch_engine.copulas.vine import Vine
from tailwatch_engine.margins.shocks import Shocks
from tailwatch_engine.numeric import Floats, floats

# With t tails in logs a rise has no finite mean, and a short position no CVaR. So past +25% the
# price grows along the tangent of the exponential.
TEMPER_FROM = 1.25
_KNEE = math.log(TEMPER_FROM)


def tempered_moves(log_returns: Floats) -> Floats:
    bent = np.minimum(log_returns, _KNEE)
    return np.asarray(np.expm1(bent) + TEMPER_FROM * (log_returns - bent))


@dataclass(frozen=True, eq=False)
class Usual:
    """What an outlook's volatility and correlation are on an ordinary day."""

    volatility: Floats
    spread: Floats  # the standard deviation of the volatility's log
    correlation: Floats


@dataclass(frozen=True, eq=False)
class Outlook:
    """Log-return = volatility · width · z, with z from `shocks`, joined by a copula.

    Arrays passed in have the symbols on their last axis. Moves are simple returns.
    """

    symbols: tuple[str, ...]
    volatility: Floats
    shocks: Shocks
    copula: StudentCopula
    widths: tuple[float, float] = (1.0, 1.0)  # of falls, and of rises
    vine: Vine | None = None  # when given, it replaces the t copula wherever it can

    def moves(self, scores: Floats) -> Floats:
        z = self.shocks.from_scores(scores)
        return tempered_moves(z * self.volatility * np.where(z < 0, *self.widths))

    def scores(self, moves: Floats) -> Floats:
        bend = TEMPER_FROM - 1
        y = np.log1p(np.minimum(moves, bend)) + np.maximum(moves - bend, 0) / TEMPER_FROM
        return self.shocks.to_scores(floats(y / self.volatility / np.where(y < 0, *self.widths)))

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


def _uniforms(scores: Floats) -> Floats:
    return floats(special.ndtr(scores)[None].clip(EDGE, 1 - EDGE))
