"""The pairs signal: how unusual one symbol's move was, given the other's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter, shared_rows
from tailwatch_engine.core.student import scores_to_t, t_cdf
from tailwatch_engine.model.distribution import ReturnDistribution

HALF_LIFE = 24.0  # horizons


@dataclass(frozen=True)
class Divergence:
    """Of a pair's second symbol. High means that it has outrun the first."""

    probability: float  # of a move no higher than its last, given the first symbol's
    total: float  # the running sum of probability − ½
    z: float  # that sum, in its standard deviations if the model is right


class DivergenceFilter(Filter):
    """S ← d·S + (h − ½), with h = P(U₂ ≤ u₂ | U₁ = u₁) under the forecast's t copula.

    If the model is right the h are independent and uniform, so S has the variance V ← d²·V + 1/12.
    The decay d halves a term in `HALF_LIFE` horizons. A plain sum would wander without bound, and
    never forget when it was started.
    """

    STATE = ("probabilities", "totals", "variances")

    def __init__(self, pairs: Sequence[tuple[str, str]]) -> None:
        self.pairs, self._decay = tuple(pairs), 0.5 ** (1 / HALF_LIFE)
        self.probabilities: Floats = np.full(len(pairs), np.nan)
        self.totals: Floats = np.zeros(len(pairs))
        self.variances: Floats = np.zeros(len(pairs))

    def inherit(self, earlier: "DivergenceFilter") -> None:
        """Take over the sums of the pairs that both watch."""
        self.take_rows(earlier, *shared_rows(self.pairs, earlier.pairs))

    def update(self, distribution: ReturnDistribution, scores: Floats) -> None:
        """Take a horizon's forecast and the scores of its moves. A pair with a NaN is skipped."""
        columns = {symbol: column for column, symbol in enumerate(distribution.symbols)}
        both = np.array([[columns.get(s, -1) for s in pair] for pair in self.pairs], dtype=int)
        first, second = both.reshape(-1, 2).T
        nu, rho = distribution.copula.nu, distribution.copula.correlation[first, second]
        x = np.append(scores_to_t(scores, nu), np.nan)  # column −1 is any symbol not modelled
        variance = np.maximum(1 - rho**2, 1e-12) * (nu + x[first] ** 2) / (nu + 1)
        self.probabilities = t_cdf((x[second] - rho * x[first]) / np.sqrt(variance), nu + 1)
        seen = np.isfinite(self.probabilities)
        self.totals[seen] = self._decay * self.totals[seen] + self.probabilities[seen] - 0.5
        self.variances[seen] = self._decay**2 * self.variances[seen] + 1 / 12

    def read(self) -> dict[tuple[str, str], Divergence]:
        """The pairs that had both moves in the last horizon."""
        columns = self.probabilities.tolist(), self.totals.tolist(), self.variances.tolist()
        return {
            pair: Divergence(probability, total, total / math.sqrt(variance))
            for pair, probability, total, variance in zip(self.pairs, *columns, strict=True)
            if not math.isnan(probability)
        }
