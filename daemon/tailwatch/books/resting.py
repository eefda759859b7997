"""From accounts' open orders to the ladders that a move of the market would fill."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from tailwatch.books.book import Book
from tailwatch.books.orders import OpenOrders
from tailwatch.books.versions import Versions
from tailwatch.core.account_data import OrderRow
from tailwatch.core.contracts import Contract
from tailwatch.settings import Settings
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.risk.orders import RestingOrders


class Ladders:
    def __init__(self) -> None:
        self._versions = Versions[tuple[RestingOrders, ...]]()

    def of(
        self, orders: Mapping[str, OpenOrders], books: Mapping[str, Book], settings: Settings
    ) -> dict[str, tuple[RestingOrders, ...]]:
        """For each account whose orders are known, and each firm whose accounts' all are."""
        known = {n: rows for n, rows in orders.items() if not isinstance(rows, Missing)}
        found = self._versions.update(
            {name: (rows, books[name].holdings) for name, rows in known.items()},
            lambda name: tuple(_ladders(known[name], books[name])),
        )
        for firm in (name for name, book in books.items() if book.source == "members"):
            accounts = [name for name in settings.books_within(firm) if name in orders]
            if accounts and all(name in known for name in accounts):
                found[firm] = tuple(each for name in accounts for each in found[name])
        return found


def _ladders(rows: Sequence[OrderRow], book: Book) -> Iterator[RestingOrders]:
    def ladder(row: OrderRow) -> tuple[str, int, int]:
        return row.key, 1 if row.quantity > 0 else -1, row.leg

    priced = [(row, price) for row in rows if (price := row.fills_at)]
    priced.sort(key=lambda each: (ladder(each[0]), -ladder(each[0])[1] * each[1]))
    for (key, side, leg), group in groupby(priced, lambda each: ladder(each[0])):
        contract, limits, coins = Contract.of(key), [], []
        reducible = max(-side * book.leg_size(key, leg), 0.0)
        for row, price in group:
            size = min(abs(row.quantity), reducible) if row.may_only_reduce else abs(row.quantity)
            reducible = max(reducible - size, 0.0)
            if size:
                limits.append(price)
                coins.append(size * contract.unit.coins(price))
        if limits:
            position = contract.position(0.0, None, None, None)
            yield RestingOrders(position, side, tuple(limits), tuple(coins), leg)
