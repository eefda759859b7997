"""What a book's derivatives cost to close now, and to keep for a day."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from tailwatch.books.book import Book
from tailwatch.core.contracts import Contract
from tailwatch.market.marks import Mark
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.margin.closing import OrderBook
from tailwatch_engine.margin.holdings import option_fee


@dataclass(frozen=True)
class CloseCost:
    """In dollars. `beyond_book` is what the order book cannot fill, so the true cost is higher."""

    slippage: float
    fees: float
    beyond_book: Mapping[str, float]

    @property
    def total(self) -> float:
        return self.slippage + self.fees


@dataclass(frozen=True)
class TradingTerms:
    """By instrument."""

    order_books: Mapping[str, OrderBook | Missing] = field(default_factory=dict)
    marks: Mapping[str, Mark] = field(default_factory=dict)  # those that are fresh
    funding_hours: Mapping[str, float] = field(default_factory=dict)  # as they are listed

    def close_cost(self, book: Book, time: float) -> CloseCost | Missing:
        """In hedge mode, or in a firm, longs and shorts are each closed apart."""
        sides: dict[tuple[str, bool], float] = defaultdict(float)
        derivatives = set(book.derivatives(time))
        for holding in book.holdings:
            if holding.size and holding.key in derivatives:
                is_long = holding.size > 0 and book.source in ("account", "members")
                sides[holding.key, is_long] += holding.size
        slippage, fees, beyond = 0.0, 0.0, dict[str, float]()
        for (key, _), size in (side for side in sides.items() if side[1]):
            if isinstance(cost := self.trade_cost(book, key, -size), Missing):
                return cost
            slippage, fees = slippage + cost.slippage, fees + cost.fees
            if cost.beyond_book:
                beyond[key] = beyond.get(key, 0.0) + cost.beyond_book[key]
        return CloseCost(slippage, fees, beyond)

    def trade_cost(self, book: Book, key: str, quantity: float) -> CloseCost | Missing:
        """Of one market order, at this book's fees."""
        depth = self.order_books.get(key, Missing(Cause.LOADING, f"{key} has no order book"))
        if isinstance(depth, Missing):
            return depth
        try:
            sweep = depth.sweep(quantity, self.marks.get(key, Mark()).price)
        except InputError as error:
            return Missing(Cause.UNPRICED, f"{key}: {error}")
        beyond = {key: sweep.beyond_book} if sweep.beyond_book else {}
        fee = book.taker_fee(key) * sweep.value
        if option := Contract.of(key).option:
            index = self.marks.get(option.underlying, Mark()).price or math.inf
            fee = option_fee(quantity, sweep.value / abs(quantity), index, book.taker_fee(key))
        return CloseCost(sweep.slippage, fee, beyond)

    def funding(self, sizes: Mapping[str, float]) -> float | Missing:
        """What is paid in 24 hours at present rates; negative if it is received."""
        total = 0.0
        for key, size in sizes.items():
            if not (size and (contract := Contract.of(key)).is_perpetual):
                continue
            mark = self.marks.get(key, Mark())
            hours = mark.funding_hours or self.funding_hours.get(key)
            if mark.funding_rate is None or not (hours and mark.price):
                return Missing(Cause.STALE, f"the funding rate of {key} is unknown")
            total += size * contract.unit_value(mark.price) * mark.funding_rate * 24 / hours
        return total
