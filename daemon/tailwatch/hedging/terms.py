"""What Bybit is asked just before a hedge is drafted: order books, lots and the position mode."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from tailwatch.books.registry import BookRegistry
from tailwatch.bybit.rest import RestError
from tailwatch.core.account_data import PositionRow
from tailwatch.core.contracts import Contract, ListedContract
from tailwatch.market.instruments import InstrumentList
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.costs import TradingTerms
from tailwatch.report.report import Report
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.margin.closing import OrderBook

log = logging.getLogger(__name__)

_DEADLINE = 2.0  # a hedge does not wait longer than this to learn its cost
_GOOD_FOR = 2.0

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class OrderTerms:
    """By instrument. One that is not in `instruments` cannot be traded."""

    instruments: Mapping[str, ListedContract]
    trading: TradingTerms
    rows: Mapping[str, Sequence[PositionRow]] = field(default_factory=dict)  # an account's


@dataclass(frozen=True)
class _Answers:
    keys: frozenset[str]
    books: Mapping[str, OrderBook]
    rows: Mapping[str, Sequence[PositionRow]]
    options: Mapping[str, ListedContract]
    until: float  # monotonic


class TermsReader:
    def __init__(
        self, instruments: InstrumentList, order_books: OrderBooks, books: BookRegistry
    ) -> None:
        self._instruments, self._order_books, self._books = instruments, order_books, books
        self._recent: dict[str, _Answers] = {}  # by portfolio

    def known(self, report: Report, keys: Collection[str]) -> OrderTerms:
        """With no request. It leaves out options, and whatever is no longer trading."""
        found = {}
        for key in (key for key in keys if not Contract.of(key).option):
            try:
                found[key] = self._instruments.instrument(key)
            except InputError as error:
                log.debug("%s cannot be traded: %s", key, error)
        return OrderTerms(found, report.trading)

    async def read(self, report: Report, name: str, keys: Collection[str]) -> OrderTerms:
        """A request that fails or is slow costs only its own answer."""
        self._recent = {
            n: each for n, each in self._recent.items() if each.until > time.monotonic()
        }
        answers = self._recent.get(name)
        if not (answers and answers.keys.issuperset(keys)):
            answers = self._recent[name] = await self._ask(name, keys)
        known = self.known(report, keys)
        return OrderTerms(
            {**known.instruments, **{k: info for k, info in answers.options.items() if k in keys}},
            replace(known.trading, order_books={**known.trading.order_books, **answers.books}),
            answers.rows,
        )

    async def _ask(self, name: str, keys: Collection[str]) -> _Answers:
        contracts = [key for key in keys if Contract.of(key).is_future]
        coins = {option.coin for key in keys if (option := Contract.of(key).option)}
        books, rows, chains = await asyncio.gather(
            _ask_each("order book", self._order_books.fetch, keys),
            _ask_each("position mode", partial(self._books.symbol_rows, name), contracts),
            _ask_each("list of options", self._instruments.options, coins),
        )
        options = {key: info for chain in chains.values() for key, info in chain.items()}
        return _Answers(frozenset(keys), books, rows, options, time.monotonic() + _GOOD_FOR)


async def _ask_each(
    what: str, ask: Callable[[str], Awaitable[_Answer]], keys: Collection[str]
) -> dict[str, _Answer]:
    found = {}

    async def ask_one(key: str) -> None:
        try:
            async with asyncio.timeout(_DEADLINE):
                found[key] = await ask(key)
        except (RestError, TimeoutError) as error:
            log.warning("the %s of %s is unknown: %s", what, key, str(error) or "no answer in time")

    await asyncio.gather(*map(ask_one, keys))
    return found
