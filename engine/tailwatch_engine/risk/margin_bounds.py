"""An account's margin as constraints on a trade."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.portfolio.positions import Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.hedge import Constraint, Lot
from tailwatch_engine.risk.liquidation import MedianMoves, liquidating_moves, lows_of, margin_rate
from tailwatch_engine.risk.measures import quantiles
from tailwatch_engine.risk.sampling import Sample

_BUMP = 1e-3  # of the book's gross dollars, for a central difference
_MOVES_EACH_WAY = 8


@dataclass(frozen=True, eq=False)
class MarginBound(Constraint):
    figure: Callable[[Floats], float]
    bump: float

    def value(self, trade: Floats) -> float:
        return self.figure(trade)

    def slope(self, trade: Floats) -> Floats:
        bumps = self.bump * np.eye(len(trade))
        return floats([self.figure(trade + b) - self.figure(trade - b) for b in bumps]) / (
            2 * self.bump
        )


class TradedMargin:
    """A valuation's account after any trade in the `tradable` positions, which it must hold."""

    def __init__(
        self, valuation: Valuation, tradable: Sequence[Position], lots: Sequence[Lot]
    ) -> None:
        self._valuation, self._tradable, self._lots = valuation, tradable, lots
        self._still, self._none = np.zeros((len(valuation.rows), 1)), np.zeros(len(lots))
        self._accounts = lru_cache(8 * len(lots) + 4)(self._traded)
        self._balance = max(self._now(self._none)[0], 1.0)

    def after(self, trade: Floats) -> MarginAccount:
        return self._accounts(tuple(trade.tolist()))

    def rate(self, trade: Floats) -> float:
        return margin_rate(*self._now(trade))

    def left(self, trade: Floats, repriced: Sample, level: float) -> float:
        """The free margin that is exceeded with a chance of `level`."""
        free = self._valuation.free_margins(repriced.moves, self.after(trade))
        return quantiles(np.array(free), repriced.weights, [1 - level])[0]

    def rate_bound(self, most: float) -> Constraint:
        return self._bound(self.rate, most)

    def left_bound(self, repriced: Sample, level: float, least: float) -> Constraint:
        """Its figure is 1 − (margin left − `least`) / margin balance."""
        return self._floor(lambda trade: self.left(trade, repriced, level) - least)

    def chance_bound(self, repriced: Sample, most: float) -> Constraint:
        """The chance is within `most` if margin is left at the lows with a chance of 1 − most/2.

        That margin has a slope for the search to follow, which the chance itself lacks.
        """
        return self.left_bound(lows_of(self._valuation, repriced), 1 - most / 2, 0.0)

    def guards(self, medians: MedianMoves, safe_move: float) -> list[Constraint]:
        """A trade needs no initial margin that is lacking, and brings liquidation no nearer.

        A liquidation that stays beyond `safe_move` of the benchmark does not count as near.
        """
        valuation = self._valuation
        reach = min([safe_move, *map(abs, liquidating_moves(valuation, medians).values())])
        moves = np.linspace(-reach, reach, 2 * _MOVES_EACH_WAY + 1)
        returns = valuation.returns(medians.at(np.log1p(moves)))

        def free(trade: Floats) -> float:
            return float(valuation.free_margins(returns, self.after(trade)).min())

        def available(trade: Floats) -> float:
            account = self.after(trade)
            return float(account.available(valuation.marks_after(account.symbols, self._still))[0])

        # Free margin that is under 0 already may fall no further. An account that lacks initial
        # margin may still close positions, and may open them with whatever that frees.
        least = min(free(self._none), 0.0)
        return [
            self._floor(lambda trade: free(trade) - least),
            self._floor(lambda trade: available(trade) - min(available(self._closing(trade)), 0)),
        ]

    def _closing(self, trade: Floats) -> Floats:
        """The trade, less what it opens in any contract."""
        closing, contracts = trade.copy(), self.after(self._none).contracts
        for place, (position, lot) in enumerate(zip(self._tradable, self._lots, strict=True)):
            if sizes := [each.size for each in contracts if each.symbol == position.symbol]:
                leg = lot.legs[bool(trade[place] > 0)]
                held = lot.dollars * sum(size for size in sizes if size * leg >= 0)
                closing[place] = np.median([0.0, -held, trade[place]])
        return closing

    def _floor(self, room: Callable[[Floats], float]) -> Constraint:
        return self._bound(lambda trade: 1 - room(trade) / self._balance)

    def _bound(self, figure: Callable[[Floats], float], most: float = 1.0) -> Constraint:
        bump = _BUMP * max(self._valuation.gross(), 1.0)
        return MarginBound(figure, bump, most=most)

    def _now(self, trade: Floats) -> tuple[float, float]:
        account = self.after(trade)
        margins = account.at(self._valuation.marks_after(account.symbols, self._still))
        return float(margins.balance[0]), float(margins.maintenance[0])

    def _traded(self, trade: tuple[float, ...]) -> MarginAccount:
        account = self._valuation.portfolio.margin
        for position, lot, dollars in zip(self._tradable, self._lots, trade, strict=True):
            if dollars:
                size, notional = (dollars / lot.dollars, 0) if lot.instrument else (0, dollars)
                order = Position(position.symbol, size, notional, instrument=lot.instrument)
                account = self._valuation.traded(account, [order], lot.legs[dollars > 0])
                if not account:
                    raise InputError(f"the margin terms of {position.symbol} are not known")
        assert account
        return account
