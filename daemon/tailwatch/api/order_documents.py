"""The JSON of open orders, and of what they would add to a loss."""

from msgspec import Struct

from tailwatch.core.contracts import Contract
from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.risk.orders import OrderLoss

_MOST_LISTED = 200


class OrderEntry(Struct):
    """`qty` is what is left. A stop sells in a fall or buys in a rise, and earns no credit."""

    symbol: str
    category: str
    side: str
    qty: float
    price: float | None
    trigger_price: float | None
    is_stop: bool
    reduce_only: bool
    member: str | None


class OrdersEntry(Struct):
    """`listed` has up to 200 of the `count`, stops first. While they are `missing`, it has none."""

    listed: list[OrderEntry]
    count: int | None
    missing: Missing | None


class OrderLossEntry(Struct):
    """The further `loss` from the `filled_usd` of resting orders, beside the positions' own.

    `margin_taken` is the further free margin that they take, and `margin_left` is what remains.
    """

    loss: float | None = None
    filled_usd: float | None = None
    margin_taken: float | None = None
    margin_left: float | None = None
    missing: Missing | None = None


def orders_entry(report: Report, name: str) -> OrdersEntry | None:
    """None if it follows no account."""
    if isinstance(orders := report.orders_of(name), Missing):
        return OrdersEntry([], None, orders)
    rows = [(row, owner) for owner, each in orders.items() for row in each]
    listed = [
        OrderEntry(
            *Contract.of(row.key).labels,
            "Buy" if row.quantity > 0 else "Sell",
            abs(row.quantity),
            row.price,
            row.trigger,
            row.is_stop,
            row.may_only_reduce,
            None if owner == name else owner,
        )
        for row, owner in sorted(rows, key=lambda each: not each[0].is_stop)[:_MOST_LISTED]
    ]
    return OrdersEntry(listed, len(rows), None) if orders else None


def order_loss_entry(
    report: Report, name: str, found: OrderLoss | Missing | None
) -> OrderLossEntry | None:
    known = report.order_loss(name, found)
    if isinstance(known, OrderLoss):
        return OrderLossEntry(known.loss, known.filled, known.margin_taken, known.margin_left)
    return OrderLossEntry(missing=known) if known else None
