"""The smallest trade that brings risk within bounds.

Rockafellar and Uryasev's (2000) linear programme has a variable for every draw. This is its
cutting-plane form (Künzi-Bay and Mayer 2006): each round adds the figure's tangent at the last
trade. For CVaR that is exact. A quantile need not be convex, so for VaR and stress it is a
heuristic, and the trade that it finds is then judged by the true figure.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.portfolio.instrument import Instrument
from tailwatch_engine.risk.measures import quantile_draws, tail_moves
from tailwatch_engine.risk.sampling import Sample

_ROUNDS, _TOLERANCE = 60, 1e-5
_PRICE_OF_EXCESS = 1e3  # against the size of the trade, as a share of the book
_BAND = 0.25  # of the tail, on each side of a quantile, over which its slope is averaged


@dataclass(frozen=True, eq=False)
class Bound:
    """A figure of a book's loss, and the most that it may be.

    `sample` has been repriced, and trades are in dollars of notional.
    """

    sample: Sample
    notionals: Floats
    columns: list[int]  # the rows of the instruments that may be traded
    level: float
    is_cvar: bool  # or else the quantile
    most: float

    def figure(self, trade: Floats) -> tuple[float, Floats]:
        """Its value after the trade, and its slope in each instrument."""
        notionals, sample = self.notionals.copy(), self.sample
        notionals[self.columns] += trade
        losses, band = sample.losses(notionals), _BAND * (1 - self.level)
        low, draw, high = quantile_draws(
            losses, sample.weights, [self.level + band * k for k in (-1, 0, 1)]
        )
        if self.is_cvar:
            moves = tail_moves(sample, losses, draw, self.level)
            return -float(notionals @ moves), -moves[self.columns]
        near = np.flatnonzero((losses >= losses[low]) & (losses <= losses[high]))
        weights = sample.weights[near] + 1e-300
        return float(losses[draw]), -sample.moves[self.columns][:, near] @ weights / weights.sum()


@dataclass(frozen=True)
class Lot:
    """What may be traded of one instrument, in its own units."""

    dollars: float  # of notional in one unit
    step: float
    least: float
    most_sold: float
    most_bought: float
    instrument: Instrument | None = None  # as in `Position`

    def neighbours(self, quantity: float) -> set[float]:
        """The allowed quantities on either side of this one."""
        most = self.most_sold if quantity < 0 else self.most_bought
        first, last = math.ceil(self.least / self.step - 1e-9), math.floor(most / self.step + 1e-9)
        below = math.floor(abs(quantity) / self.step)
        steps = (
            {min(below, last), min(max(below + 1, first), last)}
            if abs(quantity) > 1e-9 * self.step
            else {0}
        )
        return {
            math.copysign(count * self.step, quantity) if count >= max(first, 1) else 0.0
            for count in steps
        }


def worst_use(bounds: Sequence[Bound], trade: Floats) -> float:
    return max(bound.figure(trade)[0] / bound.most for bound in bounds)


def best_trade(bounds: Sequence[Bound], most_sold: Floats, most_bought: Floats) -> Floats:
    """The least dollars traded that meet every bound or, if none do, that come nearest."""
    count, scale = len(most_sold), float(np.abs(bounds[0].notionals).sum()) or 1.0
    # The variables are buys and sells as shares of the book, and the excess over the bounds.
    cost = np.append(np.ones(2 * count), _PRICE_OF_EXCESS)
    ranges = [(0.0, most / scale) for most in (*most_bought, *most_sold)] + [(0.0, math.inf)]
    trade, excess, rows, sides = np.zeros(count), 0.0, [], []
    best, least_use = trade, math.inf
    for _ in range(_ROUNDS):
        use = 0.0
        for bound in bounds:
            value, slope = bound.figure(trade)
            use = max(use, value / bound.most)
            rows.append(np.append(np.append(slope, -slope) * scale / bound.most, -1.0))
            sides.append(1 - (value - slope @ trade) / bound.most)
        if use < least_use:
            best, least_use = trade, use
        if least_use <= (1 + excess) * (1 + _TOLERANCE):
            break
        result = optimize.linprog(cost, rows, sides, bounds=ranges)
        if not result.success:
            raise FitError(f"no hedge was found: {result.message}")
        trade, excess = (result.x[:count] - result.x[count:-1]) * scale, result.x[-1]
    return floats(best)


def best_order(bounds: Sequence[Bound], lots: Sequence[Lot]) -> Floats:
    """`best_trade` in whole lots: the signed quantity of each instrument."""
    dollars, sold, bought = floats(
        [(lot.dollars, lot.most_sold, lot.most_bought) for lot in lots]
    ).T
    ideal = best_trade(bounds, sold * dollars, bought * dollars) / dollars
    choices = itertools.product(*(lot.neighbours(q) for lot, q in zip(lots, ideal, strict=True)))

    def rank(quantities: Floats) -> tuple[float, float]:
        excess = max(worst_use(bounds, quantities * dollars), 1 + _TOLERANCE)
        return excess, float(np.abs(quantities) @ dollars)

    return min(map(floats, (*choices, np.zeros(len(lots)))), key=rank)


def least_cvar(
    sample: Sample, notionals: Floats, column: int, confidence: float
) -> tuple[float, float]:
    """The dollars to add in one symbol that leave the least CVaR, and that CVaR."""
    spreads = np.sqrt(sample.moves.astype(float) ** 2 @ sample.weights)
    reach = np.array([3 * np.abs(notionals) @ spreads / spreads[column]])
    # With a bound that cannot be met, the nearest trade is the one with the least CVaR.
    bound = Bound(sample, notionals, [column], confidence, True, 1e-4 * reach[0] * spreads[column])
    trade = best_trade([bound], reach, reach)
    return float(trade[0]), bound.figure(trade)[0]
