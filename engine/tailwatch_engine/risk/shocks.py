"""From a scenario's shocks on symbols to what they say of the risk factors.

The first shock on each coin conditions its price factor, and through that the whole market. A peg,
an implied factor, or a further symbol of a coin that is already shocked, is simply set. Such a move
may be hundreds of its own deviations, and a copula would read it as a crash of everything.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.risk.large_moves import for_shocks
from tailwatch_engine.risk.scenarios import Shock

_SIDES = {"=": 0, "<=": 1, ">=": -1}


@dataclass(frozen=True)
class ScoreShock:
    """A shock on one factor, as a normal score."""

    column: int
    score: float
    side: int  # 0 holds the score there, 1 keeps it below, −1 above


class ShockedFactors:
    def __init__(self, unstrained: ReturnDistribution, shocks: Sequence[Shock]) -> None:
        """A quantile is that of the `unstrained` distribution."""
        self._sides = {unstrained.symbols.index(s.symbol): _SIDES[s.relation] for s in shocks}
        self.stated: Floats = np.zeros(len(unstrained.symbols))  # zero for the other symbols
        for column, shock in zip(self._sides, shocks, strict=True):
            self.stated[column] = shock.value
            if shock.is_quantile:
                quantiles = unstrained.of_prices.moves(special.ndtri(np.array([shock.value])))
                self.stated[column] = quantiles[column]
        self._apart = [
            column for column in self._sides if column in (*unstrained.pegs, *unstrained.implied)
        ]
        self._first: dict[int, int] = {}  # by anchor, the column that speaks for its coin
        for column in sorted(self._sides, key=lambda c: c != unstrained.anchor(c)):
            if column not in self._apart:
                self._first.setdefault(unstrained.anchor(column), column)
        self._others = [c for c in self._sides if c not in (*self._apart, *self._first.values())]

    @property
    def fixed(self) -> list[int]:
        return [column for column, side in self._sides.items() if not side]

    @property
    def is_exact(self) -> bool:
        """Whether every shock is a fixed move, and none a bound."""
        return not any(self._sides.values())

    def conditioned(self, distribution: ReturnDistribution) -> ReturnDistribution:
        """The distribution as it is in moves of this size."""
        moves = self.stated[list(self._first.values())]
        return for_shocks(distribution, list(self._first), np.log1p(moves))

    def price_shocks(self, distribution: ReturnDistribution) -> list[ScoreShock]:
        """On price factors: fixed moves first, then bounds from the rarest."""
        scores = self._scores(distribution)
        shocks = [ScoreShock(a, scores[a], self._sides[first]) for a, first in self._first.items()]
        return sorted(shocks, key=lambda shock: (shock.side != 0, shock.side * shock.score))

    def set_shocks(self, distribution: ReturnDistribution) -> list[ScoreShock]:
        """On the factors that are simply set."""
        scores = self._scores(distribution)
        return [ScoreShock(c, scores[c], self._sides[c]) for c in (*self._apart, *self._others)]

    def symbol_moves(
        self, distribution: ReturnDistribution, moves: Floats, uniforms: Floats
    ) -> Floats:
        """From factor moves (factors, draws) that were drawn under `price_shocks`, in place."""
        for shock in self.set_shocks(distribution):
            if shock.side:
                tail = special.ndtr(shock.side * shock.score) * uniforms[:, shock.column]
                scores = shock.side * special.ndtri(tail)[:, None]
                moves[shock.column] = distribution.factor_moves(scores, [shock.column])[:, 0]
        exact = [c for c in self.fixed if c == distribution.anchor(c)]
        moves[exact] = self.stated[exact, None]
        distribution.add_anchors(moves)
        for anchor, first in self._first.items():
            if first != anchor and not self._sides[first]:
                kin = [c for c in range(len(moves)) if distribution.anchor(c) == anchor]
                moves[kin] += (
                    (1 + moves[kin]) * (self.stated[first] - moves[first]) / (1 + moves[first])
                )
        moves[self.fixed] = self.stated[self.fixed, None]
        return moves

    def _scores(self, distribution: ReturnDistribution) -> Floats:
        moves, structure = self.stated.copy(), distribution.structure
        for anchor, first in self._first.items():
            currency = structure.currencies[first] if structure else -1
            moves[anchor] = self.stated[first]
            if currency >= 0:
                moves[anchor] += self.stated[currency] * (1 + self.stated[first])
        return distribution.scores(moves)
