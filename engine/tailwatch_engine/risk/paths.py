"""Prices through a period, and the worst that a portfolio meets on the way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.sampling import Sample
from tailwatch_engine.risk.scenarios import Shock

# The three points of each bar. The real order of its low and its high is not known.
AT_LOW, AT_HIGH, AT_CLOSE = range(3)


@dataclass(frozen=True, eq=False)
class PricePath:
    """Each symbol's move since the start, as a simple return, with the shape (bars, 3)."""

    edges: Ints  # the start of each bar, and the end of the last, in epoch seconds
    moves: Mapping[str, Floats]

    @property
    def times(self) -> Ints:
        """Of each point: the start of its bar."""
        return self.edges[:-1].repeat(3)

    def table(self, factors: Sequence[str]) -> Floats:
        """With the shape (factors, points). A factor that it lacks stands still."""
        table = np.zeros((len(factors), len(self.edges) - 1, 3))
        for row, factor in zip(table, factors, strict=True):
            row[:] = self.moves.get(factor, 0.0)
        return table.reshape(len(factors), 3 * (len(self.edges) - 1))

    @cached_property
    def end(self) -> tuple[Shock, ...]:
        return self.shocks(-1)

    def shocks(self, point: int) -> tuple[Shock, ...]:
        return tuple(Shock(symbol, float(each.flat[point])) for symbol, each in self.moves.items())


@dataclass(frozen=True)
class WorstPoint:
    """The largest loss, and the start of its bar.

    `margin_left` is the least free margin on the way. It is None if the margin is not known.
    """

    loss: float
    time: int
    margin_left: float | None
    liquidated: bool | None


@dataclass(frozen=True, eq=False)
class ValuedPath:
    """A portfolio at some points of a path. The last is its end."""

    valuation: Valuation
    times: Ints
    returns: Floats  # shape (the valuation's rows, points)

    @classmethod
    def of(cls, valuation: Valuation, path: PricePath) -> "ValuedPath":
        returns = valuation.returns(path.table(valuation.factors), in_order=True)
        return cls(valuation, path.times, returns)

    @cached_property
    def losses(self) -> Floats:
        return self.sample.losses(self.valuation.notionals) + 0.0

    @cached_property
    def margins_left(self) -> Floats | None:
        if self.valuation.free_margin is None:
            return None
        return self.valuation.free_margins(self.returns)

    @property
    def sample(self) -> Sample:
        """Its points, equally weighted, so that the worst is the quantile at 1."""
        return Sample.equally_weighted(self.returns)

    def parts(self, point: int | None = None) -> dict[str, float]:
        """Each symbol's loss at this point; by default at the worst."""
        column = self.losses.argmax() if point is None else point
        return self.valuation.loss_parts(self.returns[:, column])

    @property
    def worst(self) -> WorstPoint:
        point = int(self.losses.argmax())
        left = None if self.margins_left is None else float(self.margins_left.min())
        liquidated = None if left is None else left < 0
        return WorstPoint(float(self.losses[point]), int(self.times[point]), left, liquidated)


def coarsened(moves: Floats, firsts: Ints) -> Floats:
    """The moves of longer bars, each of which begins at one of these rows."""
    lows = np.minimum.reduceat(moves[:, AT_LOW], firsts)
    highs = np.maximum.reduceat(moves[:, AT_HIGH], firsts)
    return np.column_stack((lows, highs, moves[np.append(firsts[1:], 0) - 1, AT_CLOSE]))
