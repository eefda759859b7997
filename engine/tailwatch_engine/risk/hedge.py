"""The cheapest trade that brings risk within bounds.

Rockafellar and Uryasev's (2000) linear programme has a variable for every draw. This is its
cutting-plane form (Künzi-Bay and Mayer 2006): each round adds the figure's tangent at the last
trade. For CVaR that is exact. A quantile need not be convex, so for VaR, stress and margin it is a
heuristic, and the trade that it finds is then judged by the true figure.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import optimize

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.portfolio.instrument import Instrument
from tailwatch_engine.risk.measures import quantile_draws, tail_moves
from tailwatch_engine.risk.sampling import Sample

_ROUNDS, _TOLERANCE = 60, 1e-5
_GUARD_TOLERANCE = 1e-3
_BAND = 0.25  # of the tail, on each side of a quantile, over which its slope is averaged
_MOST_ROUNDINGS = 64

# Costs are shares of the dollars traded. Funding that is received never makes a trade free, or the
# cheapest hedge would be the largest.
_USUAL_COST, _LEAST_COST = 1e-3, 1e-5
# The most that a bound's excess costs, and what a guard's does, as shares of the book.
_PRICE_OF_EXCESS, _PRICE_OF_DANGER = 1.0, 100.0
# A cost that grows with size is straight between these shares of the largest trade.
_SEGMENTS = np.append(0.0, 0.5 ** np.arange(9, -1, -1))

Cost = Callable[[float], float]  # dollars, from a signed amount


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint(ABC):
    """A figure that depends on a trade, and the most that it may be.

    A trade is dollars of notional in each instrument. `worth` is the most that is paid, in dollars,
    to lower the figure by 1.
    """

    most: float
    worth: float = math.inf

    @abstractmethod
    def value(self, trade: Floats) -> float: ...

    @abstractmethod
    def slope(self, trade: Floats) -> Floats: ...

    def use(self, trade: Floats) -> float:
        return self.value(trade) / self.most

    def scaled(self, share: float) -> Self:
        return replace(self, most=self.most * share)


@dataclass(frozen=True, eq=False)
class Bound(Constraint):
    """On a book's loss. `sample` has been repriced."""

    sample: Sample
    notionals: Floats
    columns: list[int]  # the rows of the instruments that may be traded
    level: float
    is_cvar: bool  # or else the quantile

    def value(self, trade: Floats) -> float:
        notionals, losses = self._after(trade)
        (draw,) = quantile_draws(losses, self.sample.weights, [self.level])
        if self.is_cvar:
            return -float(notionals @ tail_moves(self.sample, losses, draw, self.level))
        return float(losses[draw])

    def slope(self, trade: Floats) -> Floats:
        sample, losses, band = self.sample, self._after(trade)[1], _BAND * (1 - self.level)
        low, draw, high = quantile_draws(
            losses, sample.weights, [self.level + band * k for k in (-1, 0, 1)]
        )
        if self.is_cvar:
            return -tail_moves(sample, losses, draw, self.level)[self.columns]
        near = np.flatnonzero((losses >= losses[low]) & (losses <= losses[high]))
        weights = sample.weights[near] + 1e-300
        return floats(-sample.moves[self.columns][:, near] @ weights / weights.sum())

    def _after(self, trade: Floats) -> tuple[Floats, Floats]:
        notionals = self.notionals.copy()
        notionals[self.columns] += trade
        return notionals, self.sample.losses(notionals)


@dataclass(frozen=True)
class Lot:
    """What may be traded of one instrument, in its own units, and at what cost."""

    dollars: float  # of notional in one unit
    step: float
    least: float
    most_sold: float
    most_bought: float
    instrument: Instrument | None = None  # as in `Position`
    cost: Cost | None = field(default=None, kw_only=True)  # fees and slippage, of a quantity
    funding: float = field(default=0.0, kw_only=True)  # that a dollar held long pays in a day
    # In Bybit's hedge mode, the leg that a sale and a purchase trade: 1 long, and -1 short.
    legs: tuple[int, int] = field(default=(0, 0), kw_only=True)

    def cost_of(self, dollars: float) -> float:
        return self.cost(dollars / self.dollars) if self.cost else abs(dollars) * _USUAL_COST / 2

    def round_trip(self, dollars: float) -> float:
        """What it costs to trade this much, keep it for a day, and trade it back."""
        return 2 * self.cost_of(dollars) + self.funding * dollars if dollars else 0.0

    def neighbours(self, quantity: float) -> list[float]:
        """The allowed quantities on either side of this one, the larger first."""
        most = self.most_sold if quantity < 0 else self.most_bought
        first, last = math.ceil(self.least / self.step - 1e-9), math.floor(most / self.step + 1e-9)
        below = math.floor(abs(quantity) / self.step + 1e-6)
        steps = (
            {min(below, last), min(max(below + 1, first), last)}
            if abs(quantity) > 1e-9 * self.step
            else {0}
        )
        counts = {count if count >= max(first, 1) else 0 for count in steps}
        return [math.copysign(count * self.step, quantity) + 0.0 for count in sorted(counts)[::-1]]


def worst_use(bounds: Sequence[Constraint], trade: Floats) -> float:
    return max((bound.use(trade) for bound in bounds), default=0.0)


def is_safe(guards: Sequence[Constraint], trade: Floats) -> bool:
    return worst_use(guards, trade) <= 1 + _GUARD_TOLERANCE


class _Programme:
    """Minimise the trade's cost, plus a price on each constraint's excess over a use of 1.

    Its variables are each segment of each instrument's purchases and sales, and then each excess.
    Dollars are measured as shares of `scale`.
    """

    def __init__(
        self,
        bounds: Sequence[Constraint],
        guards: Sequence[Constraint],
        reaches: tuple[Floats, Floats],
        costs: Sequence[Cost],
        scale: float,
    ) -> None:
        self.constraints, self._costs, self._scale = [*bounds, *guards], costs, scale
        self._prices = floats(
            [min(bound.worth * bound.most / scale, _PRICE_OF_EXCESS) for bound in bounds]
            + [_PRICE_OF_DANGER] * len(guards)
        )
        rates, widths, directions = [], [], []
        for side, reach in zip((-1, 1), reaches, strict=True):
            for column in np.flatnonzero(reach > 0).tolist():
                edges = reach[column] * _SEGMENTS
                rises = np.diff([costs[column](side * edge) for edge in edges]) / np.diff(edges)
                rates += list(np.maximum.accumulate(np.maximum(rises, _LEAST_COST)))
                widths += list(np.diff(edges) / scale)
                directions += [side * scale * np.eye(len(costs))[column]] * len(rises)
        self._directions = floats(directions).reshape(-1, len(costs))
        self._objective = np.append(rates, self._prices) / _USUAL_COST
        self._ranges = [(0.0, width) for width in (*widths, *[math.inf] * len(self._prices))]
        self._rows: list[Floats] = []
        self._sides: list[float] = []

    def uses(self, trade: Floats) -> Floats:
        return floats([each.use(trade) for each in self.constraints])

    def total(self, trade: Floats, uses: Floats) -> float:
        costs = zip(self._costs, trade.tolist(), strict=True)
        paid = sum(max(cost(dollars), _LEAST_COST * abs(dollars)) for cost, dollars in costs)
        return paid / self._scale + float(self._prices @ np.maximum(uses - 1 - _TOLERANCE, 0))

    def best(self) -> Floats:
        trade, excess = np.zeros(len(self._costs)), np.zeros(len(self._prices))
        best, least = trade, math.inf
        for _ in range(_ROUNDS):
            uses = self.uses(trade)
            if not len(cut := np.flatnonzero(uses > (1 + excess) * (1 + _TOLERANCE))):
                return best if least < 0.99 * self.total(trade, uses) else trade
            if (total := self.total(trade, uses)) < least:
                best, least = trade, total
            for index in cut:
                self._add_tangent(int(index), trade, uses[index])
            result = optimize.linprog(self._objective, self._rows, self._sides, bounds=self._ranges)
            if not result.success:
                raise FitError(f"no hedge was found: {result.message}")
            segments, excess = np.split(result.x, [len(self._directions)])
            trade = segments @ self._directions
        return best

    def _add_tangent(self, index: int, trade: Floats, use: float) -> None:
        constraint = self.constraints[index]
        slope = constraint.slope(trade) / constraint.most
        self._rows.append(np.append(self._directions @ slope, -np.eye(len(self._prices))[index]))
        self._sides.append(1 - use + float(slope @ trade))


def best_trade(bounds: Sequence[Bound], most_sold: Floats, most_bought: Floats) -> Floats:
    """The least dollars traded that meet every bound or, if none do, that come nearest."""
    costs = [lambda dollars: _USUAL_COST * abs(dollars)] * len(most_sold)
    scale = float(np.abs(bounds[0].notionals).sum()) or 1.0
    return _Programme(bounds, (), (most_sold, most_bought), costs, scale).best()


def best_order(
    bounds: Sequence[Constraint],
    lots: Sequence[Lot],
    gross: float,
    guards: Sequence[Constraint] = (),
) -> Floats:
    """The signed quantity of each instrument, in whole lots, for a book of `gross` dollars.

    It is the cheapest that meets every bound. Failing that it goes on for as long as a dollar of
    cost removes its `worth`. It never breaks a guard.
    """
    dollars, sold, bought = floats(
        [(lot.dollars, lot.most_sold, lot.most_bought) for lot in lots]
    ).T
    reaches, costs = (sold * dollars, bought * dollars), [lot.round_trip for lot in lots]
    programme = _Programme(bounds, guards, reaches, costs, gross or 1.0)
    ideal = programme.best() / dollars
    allowed = [lot.neighbours(q) for lot, q in zip(lots, ideal, strict=True)]
    choices, smallest = itertools.product(*allowed), [each[-1] for each in allowed]

    def rank(quantities: Floats) -> tuple[bool, bool, float]:
        uses = programme.uses(quantities * dollars)
        return (
            bool((uses[len(bounds) :] > 1 + _GUARD_TOLERANCE).any()),
            bool((uses[: len(bounds)] > 1 + _TOLERANCE).any()),
            programme.total(quantities * dollars, uses),
        )

    tried = (np.zeros(len(lots)), smallest, *itertools.islice(choices, _MOST_ROUNDINGS))
    return min(map(floats, tried), key=rank)


def least_cvar(
    sample: Sample, notionals: Floats, column: int, confidence: float
) -> tuple[float, float]:
    """The dollars to add in one symbol that leave the least CVaR, and that CVaR."""
    spreads = np.sqrt(sample.moves.astype(float) ** 2 @ sample.weights)
    reach = np.array([3 * np.abs(notionals) @ spreads / spreads[column]])
    # With a bound that cannot be met, the nearest trade is the one with the least CVaR.
    most = 1e-4 * reach[0] * spreads[column]
    bound = Bound(sample, notionals, [column], confidence, True, most=most)
    trade = best_trade([bound], reach, reach)
    return float(trade[0]), bound.value(trade)
