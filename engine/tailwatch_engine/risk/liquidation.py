"""How far a portfolio is from liquidation: now, in a scenario, and in probability."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import IsolatedMargin, MarginAccount
from tailwatch_engine.margin.sums import MarkTable
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.sampling import Sample

# A falling mark overshoots and comes back, as forced selling runs its course: its low goes this
# many times as far as a continuous path's would. A rising one hardly does. The measurement is
# in docs/reference/measurements.md.
OVERSHOOT_OF_FALLS = 1.07
# The rate that is given once the balance is all but gone, since the true one has no bound.
MOST_RATE = 100.0

_DRAWS = 4_096
# The log-moves of the benchmark among which a liquidation is sought: from −99% to +1,000%.
_FALLS, _RISES = (
    np.append(0.0, np.geomspace(1e-3, 1, 120)) * np.log(last) for last in (0.01, 11.0)
)


@dataclass(frozen=True)
class IsolatedPosition:
    symbol: str
    size: float
    mark: float
    liquidation_price: float | None


@dataclass(frozen=True)
class Margin:
    """An account at present marks, in dollars. A `rate` of 1 is liquidation.

    Under isolated margin these are of the position nearest to it.
    """

    mode: str
    balance: float
    maintenance: float
    free: float
    rate: float
    isolated: tuple[IsolatedPosition, ...] = ()


@dataclass(frozen=True)
class Liquidation:
    free_margin: float  # the margin balance less maintenance margin, at present marks
    chance: float  # of touching zero within the horizon
    # The benchmark's moves that liquidate, "down" and "up". One that does not exist is left out.
    moves: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MedianMoves:
    """Each factor's conditional median, as the benchmark moves."""

    given: Floats  # the benchmark's moves, ascending
    medians: Floats  # shape (factors, given)

    def at(self, log_moves: Floats) -> Floats:
        """Straight in logs between the moves given, and in proportion beyond them."""
        given, medians = np.log1p(self.given), np.log1p(np.maximum(self.medians, -0.999))
        nearest = log_moves.clip(given[0], given[-1])
        beyond = np.divide(log_moves, nearest, out=np.ones_like(nearest), where=nearest != 0)
        weights = floats([np.interp(nearest, given, knot) for knot in np.eye(len(given))])
        return floats(np.expm1(medians @ weights * beyond))


def margin_rate(balance: float, needed: float) -> float:
    return min(needed / balance, MOST_RATE) if balance > 0 else MOST_RATE * (needed > balance)


def margin_at(account: MarginAccount, marks: Mapping[str, float]) -> Margin:
    now = floats([marks[symbol] for symbol in account.symbols])
    margins = account.at(MarkTable(account.symbols, now[:, None]))
    balance, needed = float(margins.balance[0]), float(margins.maintenance[0])
    rate = margin_rate(balance, needed)
    isolated = tuple(
        IsolatedPosition(each.symbol, each.size, marks[each.symbol], each.liquidation_price)
        for each in account.contracts
        if each.size and isinstance(account, IsolatedMargin)
    )
    return Margin(account.MODE, balance, needed, balance - needed, rate, isolated)


def liquidation(valuation: Valuation, repriced: Sample, medians: MedianMoves | None) -> Liquidation:
    """The chance is twice that of ending the horizon with no free margin, once falls overshoot.

    Without the overshoot that is the reflection principle, which is exact for a continuous path
    with no drift, whatever its volatility.
    """
    free = valuation.free_margin
    assert free is not None
    if free < 0:
        return Liquidation(free, 1.0, {"down": 0.0, "up": 0.0})
    lows = lows_of(valuation, repriced)
    chance = min(2 * float(lows.weights @ (valuation.free_margins(lows.moves) < 0)), 1.0)
    return Liquidation(free, chance, liquidating_moves(valuation, medians) if medians else {})


def lows_of(valuation: Valuation, repriced: Sample) -> Sample:
    """The scenarios, with each fall's overshoot."""
    sample = repriced.first(_DRAWS)
    fell = sample.moves[valuation.underlyings] < 0
    return Sample(sample.moves + (OVERSHOOT_OF_FALLS - 1) * sample.moves * fell, sample.weights)


def liquidating_moves(valuation: Valuation, medians: MedianMoves) -> dict[str, float]:
    found = {
        direction: _first_crossing(valuation, medians, grid)
        for direction, grid in (("down", _FALLS), ("up", _RISES))
    }
    return {direction: move for direction, move in found.items() if move is not None}


def _first_crossing(valuation: Valuation, medians: MedianMoves, grid: Floats) -> float | None:
    free = valuation.free_margins(valuation.returns(medians.at(grid)))
    if not (free < 0).any():
        return None
    after = int((free < 0).argmax())
    pair = [after, max(after - 1, 0)]
    return float(np.interp(0.0, free[pair], np.expm1(grid[pair])))
