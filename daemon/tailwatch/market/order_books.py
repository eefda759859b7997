"""The order books of the contracts that are held or asked about, read in turn over REST."""

import asyncio
import logging
import time
from collections.abc import Collection

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core.contracts import Contract
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.margin.closing import OrderBook

log = logging.getLogger(__name__)

_READ_EVERY, _RETRY_AFTER = 5.0, 15.0
# Order books take at most this share of the requests allowed, and this many a second.
_SHARE_OF_REQUESTS, _MOST_A_SECOND = 0.2, 10.0
_IDLE = 0.2
# What-ifs need no token, so they may add only this many, for so long, and few out of their turn.
_MOST_ASKED, _ASKED_FOR, _MOST_EARLY = 30, 600.0, 10


class OrderBooks:
    def __init__(self, rest: Rest, requests_per_second: float, stale_after: float) -> None:
        self._rest, self._stale_after = rest, stale_after
        self._spacing = 1 / min(_SHARE_OF_REQUESTS * requests_per_second, _MOST_A_SECOND)
        # Times are monotonic.
        self._due: dict[str, float] = {}
        self._books: dict[str, tuple[float, OrderBook]] = {}
        self._faults: dict[str, str] = {}
        self._asked: dict[str, float] = {}  # when each was last, oldest first
        self._read_early: list[float] = []

    async def ask(self, keys: Collection[str]) -> dict[str, OrderBook | Missing]:
        """For a what-if. One that is not held is read now, and then kept fresh for a while."""
        known = self.read()
        new = [key for key in keys if not isinstance(known.get(key), OrderBook)]
        earlier = [each for each in self._asked.items() if each[0] not in keys]
        self._asked = dict([*earlier, *((key, time.monotonic()) for key in keys)][-_MOST_ASKED:])
        unread = [key for key in new if key in self._asked and key not in self._faults]
        now = time.monotonic()
        self._read_early = [then for then in self._read_early if now - then < _READ_EVERY]
        unread = unread[: _MOST_EARLY - len(self._read_early)]
        self._read_early += [now] * len(unread)
        await asyncio.gather(*map(self._renew, unread))
        return self.read() if new else known

    def want(self, held: Collection[str]) -> None:
        since = time.monotonic() - _ASKED_FOR
        keys = [*held, *(key for key, asked in self._asked.items() if asked > since)]
        self._due = {key: self._due.get(key, 0.0) for key in keys}
        self._books = {key: each for key, each in self._books.items() if key in self._due}
        self._faults = {key: why for key, why in self._faults.items() if key in self._due}

    def read(self) -> dict[str, OrderBook | Missing]:
        """A book is stale once it has missed its turn by `stale_after`."""
        a_round = max(_READ_EVERY, 2 * self._spacing * len(self._due))
        oldest = time.monotonic() - a_round - self._stale_after
        found: dict[str, OrderBook | Missing] = {}
        for key in self._due:
            if key in self._books and self._books[key][0] > oldest:
                found[key] = self._books[key][1]
            elif key in self._faults or key in self._books:
                why = self._faults.get(key, "Bybit has not answered")
                found[key] = Missing(Cause.STALE, f"the order book of {key} is unknown: {why}")
            else:
                found[key] = Missing(Cause.LOADING, f"the order book of {key} is being read")
        return found

    async def run(self) -> None:
        while True:
            key, began = min(self._due, key=self._due.__getitem__, default=""), time.monotonic()
            if not key or self._due[key] > began:
                await asyncio.sleep(_IDLE)
                continue
            await self._renew(key)
            await asyncio.sleep(began + self._spacing - time.monotonic())

    async def _renew(self, key: str) -> None:
        began = time.monotonic()
        self._due[key] = began + _READ_EVERY
        try:
            self._books[key] = began, await self.fetch(key)
            self._faults.pop(key, None)
        except RestError as error:
            if key not in self._faults:
                log.warning("cannot read the order book of %s: %s", key, error)
            self._faults[key] = str(error)
            if key in self._due:
                self._due[key] = began + _RETRY_AFTER

    async def fetch(self, key: str) -> OrderBook:
        """Read one now, whether or not it is held."""
        book, age = await self._rest.order_book(key)
        # An option's book may really stand still for long.
        if age > self._stale_after and Contract.of(key).category != "option":
            raise RestError(f"Bybit's is {age:.0f} s old")
        if len(book.bids) and len(book.asks) and book.bids[0, 0] > book.asks[0, 0]:
            raise RestError("its best bid is over its best ask")
        return book
