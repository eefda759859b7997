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

    def moves_of_shocks(self, z: Floats) -> Floats:
        y = z * self.volatility * np.where(z < 0, *self.widths)
        return np.expm1(np.minimum(y, _KNEE)) + TEMPER_FROM * np.maximum(y - _KNEE, 0)

    def moves(self, scores: Floats) -> Floats:
        return self.moves_of_shocks(self.shocks.from_scores(scores))

    def scores(self, moves: Floats) -> Floats:
        bend = TEMPER_FROM - 1
        y = np.log1p(np.minimum(moves, bend)) + np.maximum(moves - bend, 0) / TEMPER_FROM
        return self.shocks.to_scores(floats(y / self.volatility / np.where(y < 0, *self.widths)))

    def evaluate(self, scores: Floats) -> tuple[Floats, float]:
        """One row's Rosenblatt transform under the copula, as scores, and its log-density."""
        if not self.vine:
            return self.copula.rosenblatt(scores), float(self.copula.log_density(scores))
        innovations, log_density = self.vine.evaluate(
            special.ndtr(scores)[None].clip(EDGE, 1 - EDGE)
        )
        return special.ndtri(innovations[0]), float(log_density[0])
