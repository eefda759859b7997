"""A portfolio that follows a Bybit account: its stream for speed, and REST for the truth."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

from pydantic import ValidationError

from tailwatch import backoff
from tailwatch.books.book import Book
from tailwatch.bybit import wire
from tailwatch.bybit.account import Account, Statement
from tailwatch.bybit.rest import RestError
from tailwatch.bybit.stream import Patience, Stream
from tailwatch.market.catalogue import DOLLARS
from tailwatch.settings.books import AccountSettings, Holding
from tailwatch_engine.snapshot import Cause, Missing

log = logging.getLogger(__name__)

_LEAST_BETWEEN_STATEMENTS = 1.0
_WHILE_THE_STREAM_IS_DOWN = 5.0
_REST_MAY_LAG, _REST_CATCHES_UP = 60.0, 10.0
_TICK = 0.1

_Slot = tuple[str, str, int]  # category, symbol, and which side in hedge mode


class Follower:
    def __init__(
        self,
        name: str,
        account: Account,
        settings: AccountSettings,
        ws_url: str,
        stale_after: float,
        changed: Callable[[], None],
    ) -> None:
        self._name, self._account, self._settings = name, account, settings
        self._stale_after, self._changed = stale_after, changed
        self._stream = Stream(
            f"{ws_url.rstrip('/')}/v5/private",
            ["position", "wallet"],
            self._receive,
            Patience(),
            account,
        )
        self._book = Book("account", missing=Missing(Cause.LOADING, "the account is being read"))
        self._statement: Statement | None = None
        self._pushed: dict[_Slot, tuple[float, wire.PositionRow]] = {}  # with when each came
        self._asked = 0.0  # when the latest statement was begun
        self._connection = -1  # the one that was subscribed then, if any
        self._due = asyncio.Event()

    @property
    def book(self) -> Book:
        """Stale once a statement is overdue, which is sooner if pushes may have been missed."""
        age = time.monotonic() - self._asked
        if (
            self._statement
            and age > self._stale_after + self._settings.reconcile_every * self._following()
        ):
            detail = (
                f"the positions are {age:.0f} s old: {self._book.fault or 'Bybit has not answered'}"
            )
            return replace(self._book, missing=Missing(Cause.STALE, detail))
        return self._book

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            await self._until_done(self._check_key)
            tasks.create_task(self._stream.run())
            while True:
                await self._until_done(self._reconcile)
                await asyncio.sleep(_LEAST_BETWEEN_STATEMENTS)
                while not (self._due.is_set() or self._statement_is_due()):  # noqa: ASYNC110
                    await asyncio.sleep(_TICK)
                self._due.clear()

    def _following(self) -> bool:
        """Whether the stream has been subscribed, without a break, since the last statement."""
        return self._stream.subscribed and self._connection == self._stream.reconnects

    def _statement_is_due(self) -> bool:
        if self._stream.subscribed and not self._following():
            return True
        wait = (
            self._settings.reconcile_every
            if self._following()
            else min(_WHILE_THE_STREAM_IS_DOWN, self._stale_after / 2)
        )
        return time.monotonic() - self._asked >= wait

    async def _until_done(self, step: Callable[[], Awaitable[None]]) -> None:
        for delay in backoff.delays():
            try:
                return await step()
            except RestError as error:
                log.warning("account %s: %s", self._name, error)
                missing = None if self._statement else Missing(Cause.NO_POSITIONS, str(error))
                self._book = replace(
                    self._book, fault=str(error), missing=missing or self._book.missing
                )
                await asyncio.sleep(delay)
        return None

    async def _check_key(self) -> None:
        if await self._account.can_trade():
            log.warning(
                "account %s: its key can trade; Tailwatch needs only a read-only one", self._name
            )

    async def _reconcile(self) -> None:
        asked = time.monotonic()
        connection = self._stream.reconnects if self._stream.subscribed else -1
        self._statement = await self._account.statement()
        self._asked, self._connection = asked, connection
        self._pushed = {
            slot: push for slot, push in self._pushed.items() if asked - push[0] < _REST_MAY_LAG
        }
        self._rebuild(fault="")

    def _receive(self, frame: wire.Data) -> None:
        if isinstance(frame, wire.AccountChange):
            for row in frame.positions:
                _, last = self._pushed.get(_slot(row), (0, row))
                self._pushed[_slot(row)] = (
                    time.monotonic(),
                    max(row, last, key=lambda r: r.updated_time),
                )
            self._due.set()
            self._rebuild(self._book.fault)

    def _rebuild(self, fault: str) -> None:
        if not self._statement:
            return
        rows = {_slot(row): row for row in self._statement.positions}
        for slot, (came, row) in self._pushed.items():
            # REST can lag in a crash. It lists no flat position, so its silence is no older news
            # unless it was asked first, or has not yet had time to catch up.
            listed = rows.get(slot)
            if (
                row.updated_time > listed.updated_time
                if listed
                else came > self._asked - _REST_CATCHES_UP
            ):
                rows[slot] = row
        try:
            self._book = replace(
                _book_of(list(rows.values()), self._statement.wallet, self._settings), fault=fault
            )
        except (ValidationError, ValueError) as error:
            detail = "a holding cannot be read: " + " ".join(str(error).split())[:200]
            self._book = Book("account", missing=Missing(Cause.UNPRICED, detail), fault=detail)
        self._changed()


def _slot(row: wire.PositionRow) -> _Slot:
    return row.category, row.symbol, row.position_idx


def _book_of(rows: list[wire.PositionRow], wallet: wire.Wallet, settings: AccountSettings) -> Book:
    marked = [
        (
            {
                "symbol": row.symbol,
                "category": row.category,
                "size": row.signed_size,
                "entry_price": wire.number(row.entry_price or row.avg_price) or None,
            },
            wire.number(row.mark_price),
        )
        for row in rows
        if row.signed_size
    ]
    for coin in wallet.coin:
        held = float(coin.wallet_balance) - (wire.number(coin.spot_borrow) or 0)
        equity = wire.number(coin.equity)
        if held and coin.coin not in (*DOLLARS, *settings.ignore_coins):
            mark = (wire.number(coin.usd_value) or 0) / equity if equity else None
            marked.append(({"symbol": f"{coin.coin}USDT", "category": "spot", "size": held}, mark))
    holdings = tuple(Holding.model_validate(fields) for fields, _ in marked)
    marks = {holding.key: mark for holding, (_, mark) in zip(holdings, marked, strict=True) if mark}
    # Under isolated margin Bybit leaves these totals blank, and they stay unknown.
    margin = wire.number(wallet.total_margin_balance)
    equity = wire.number(wallet.total_equity) if margin is None else margin
    return Book(
        "account",
        holdings,
        equity,
        None if margin is None else wire.number(wallet.total_maintenance_margin),
        marks,
    )
