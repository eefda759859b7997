"""What resting orders would add to a loss.

A bid fills on the way down, so it is a sold put: at the price P it has lost coins · (limit − P).
An offer is a sold call in the same way. Every order that the price reaches fills whole.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.portfolio.positions import Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.measures import quantile_draws, quantiles
from tailwatch_engine.risk.paths import ValuedPath
from tailwatch_engine.risk.sampling import Sample


@dataclass(frozen=True)
class RestingOrders:
    """Those on one side of one instrument, in the order in which they would fill."""

    position: Position  # in that instrument, and of no size
    side: int  # 1 for bids, and −1 for offers
    limits: tuple[float, ...]
    coins: tuple[float, ...]  # positive
    leg: int = 0  # as in `MarginAccount.traded`


@dataclass(frozen=True)
class OrderLoss:
    """The further `loss` from the `filled` dollars of orders, beside the positions' own.

    `margin_taken` is the further free margin that they take, and `margin_left` is what remains.
    That is None where margin is not known, or no order rests.
    """

    loss: float
    filled: float
    margin_taken: float | None
    margin_left: float | None


NO_ORDERS = OrderLoss(0.0, 0.0, 0.0, None)


def sides_of(orders: Sequence[RestingOrders]) -> Mapping[str, int]:
    """By symbol: 1 if it has a bid, and otherwise −1."""
    return {each.position.symbol: each.side for each in sorted(orders, key=lambda x: x.side)}


def loss_in_scenario(
    orders: Sequence[RestingOrders], valuation: Valuation, repriced: Sample
) -> OrderLoss:
    """The medians over the draws. Margin is with the fills of the draw that has the median loss."""
    fills = _Fills(orders, valuation, repriced.moves, in_order=False)
    (draw,) = quantile_draws(fills.losses, repriced.weights, [0.5])
    taken = left = None
    if (after := fills.free_margins(draw, repriced.moves)) is not None:
        both = valuation.free_margins(repriced.moves), after
        own, with_them = (quantiles(floats(each), repriced.weights, [0.5])[0] for each in both)
        left = min(own, with_them)
        taken = own - left
    return OrderLoss(float(fills.losses[draw]), fills.dollars(draw), taken, left)


def loss_on_path(orders: Sequence[RestingOrders], path: ValuedPath) -> OrderLoss:
    """How much worse the worst point is with them. A gain from a rebound earns no credit."""
    fills = _Fills(orders, path.valuation, path.returns, in_order=True)
    point, own = int((path.losses + fills.losses).argmax()), path.worst
    further = max(float(path.losses[point] + fills.losses[point]) - own.loss, 0.0)
    taken = left = None
    after = fills.free_margins(point, path.returns[:, [point]])
    if after is not None and own.margin_left is not None:
        left = min(own.margin_left, float(after[0]))
        taken = own.margin_left - left
    return OrderLoss(further, fills.dollars(point), taken, left)


class _Fills:
    """In each scenario of some returns. If those are `in_order`, what has filled stays filled."""

    def __init__(
        self,
        orders: Sequence[RestingOrders],
        valuation: Valuation,
        returns: Floats,
        *,
        in_order: bool,
    ) -> None:
        self._valuation, self.losses = valuation, np.zeros(returns.shape[1])
        # For each ladder: how many of its orders have filled, and the running coins and cost.
        self._ladders: list[tuple[RestingOrders, Ints, Floats, Floats]] = []
        symbols = tuple(sides_of(orders))
        now = valuation.marks_after(symbols, np.zeros((len(returns), 1)))
        after = valuation.marks_after(symbols, returns)
        for each in orders:
            symbol, side = each.position.symbol, each.side
            # Times −side, any order fills as the price rises. None fills at worse than the mark.
            limits = np.maximum(-side * floats(each.limits), -side * now[symbol])
            prices = -side * after[symbol]
            count = limits.searchsorted(np.maximum.accumulate(prices) if in_order else prices)
            coins, cost = sums = np.zeros((2, len(limits) + 1))
            np.cumsum((each.coins, each.coins * limits), axis=1, out=sums[:, 1:])
            self.losses += coins[count] * prices - cost[count]
            self._ladders.append((each, count, coins, -side * cost))

    def dollars(self, scenario: int) -> float:
        return float(sum(cost[count[scenario]] for _, count, _, cost in self._ladders))

    def free_margins(self, scenario: int, returns: Floats) -> Floats | None:
        """In each of these `returns`, of the account that has had that scenario's fills."""
        valuation = self._valuation
        account: MarginAccount | None = valuation.portfolio.margin
        for each, count, coins, cost in self._ladders:
            if filled := count[scenario]:
                size, price = float(coins[filled]), float(cost[filled] / coins[filled])
                trade = replace(each.position, size=each.side * size, entry=price)
                account = valuation.traded(account, [trade], each.leg, price)
        is_known = account and {*account.symbols} <= {*valuation.rows}
        return valuation.free_margins(returns, account) if is_known else None
