"""What Bybit is asked just before a hedge is drafted: order books, limits and position modes."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from tailwatch.books.registry import BookRegistry
from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core.account_data import PositionRow
from tailwatch.core.contracts import Contract, ListedContract
from tailwatch.market.instruments import InstrumentList
from tailwatch.market.margin_tiers import TierSync
from tailwatch.market.order_books import OrderBooks
from tailwatch.report.costs import TradingTerms
from tailwatch.report.report import Report
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.margin.tiers import RiskTiers

log = logging.getLogger(__name__)

_DEADLINE = 2.0  # a hedge does not wait longer than this to learn its cost
_GOOD_FOR = 2.0

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class OrderTerms:
    """By instrument. One that is not in `instruments` cannot be traded."""

    instruments: Mapping[str, ListedContract]
    trading: TradingTerms
    tiers: Mapping[str, RiskTiers]
    rows: Mapping[str, Sequence[PositionRow]] = field(default_factory=dict)  # an account's
    bands: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # as in `price_band`


class TermsReader:
    def __init__(
        self,
        rest: Rest,
        instruments: InstrumentList,
        order_books: OrderBooks,
        tiers: TierSync,
        books: BookRegistry,
    ) -> None:
        self._rest, self._instruments, self._order_books = rest, instruments, order_books
        self._tiers, self._books = tiers, books
        self._recent: dict[tuple[str, ...], tuple[float, OrderTerms]] = {}  # with when it was read

    def known(self, report: Report, keys: Collection[str]) -> OrderTerms:
        """With no request. It leaves out options, and whatever is no longer trading."""
        found = {}
        for key in (key for key in keys if not Contract.of(key).option):
            try:
                found[key] = self._instruments.instrument(key)
            except InputError as error:
                log.debug("%s cannot be traded: %s", key, error)
        return OrderTerms(found, report.trading, self._tiers.tiers.risk)

    async def read(self, report: Report, name: str, keys: Collection[str]) -> OrderTerms:
        """A request that fails or is slow costs only its own answer."""
        oldest = time.monotonic() - _GOOD_FOR
        self._recent = {asked: each for asked, each in self._recent.items() if each[0] > oldest}
        if recent := self._recent.get((name, *keys)):
            return recent[1]
        contracts = list(map(Contract.of, keys))
        futures = [each.key for each in contracts if each.is_future]
        coins = {each.coin for each in contracts if each.option}
        books, bands, rows, chains = await asyncio.gather(
            _ask_each("order book", self._order_books.fetch, keys),
            _ask_each(
                "price limit", self._rest.price_band, [c.key for c in contracts if not c.option]
            ),
            _ask_each("position mode", partial(self._books.symbol_rows, name), futures),
            _ask_each("list of options", self._instruments.options, coins),
        )
        options = {k: info for chain in chains.values() for k, info in chain.items() if k in keys}
        known = self.known(report, keys)
        trading = replace(known.trading, order_books={**known.trading.order_books, **books})
        terms = OrderTerms({**known.instruments, **options}, trading, known.tiers, rows, bands)
        self._recent[name, *keys] = time.monotonic(), terms
        return terms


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
