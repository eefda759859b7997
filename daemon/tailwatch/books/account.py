"""Following a Bybit account: when to ask REST, and handing both sources to the reconciler."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace

from tailwatch.books.book import Book
from tailwatch.books.cash_log import CashLogSync
from tailwatch.books.executions import ExecutionSync
from tailwatch.books.margin.model import AccountTerms
from tailwatch.books.orders import OrderSync
from tailwatch.books.readings import REST_TRAILS
from tailwatch.books.reconciler import Reconciler
from tailwatch.bybit.account import CLOCK_SLACK, Account
from tailwatch.bybit.rest import TIMEOUT, RestError
from tailwatch.bybit.stream import Stream, StreamTimeouts
from tailwatch.core import backoff
from tailwatch.core.account_data import AccountChange, Execution, OrderChange, PositionRow
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import Update
from tailwatch.settings.books import AccountSettings
from tailwatch.settings.sections import BybitSettings
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, HOUR
from tailwatch_engine.margin.accounts import PortfolioMargin

log = logging.getLogger(__name__)

KEY_WARNING_PERIOD = 14 * DAY
PRIVATE_TOPICS = ("position", "wallet", "execution", "order")

# Seconds between statements: for a hedge, while a push is unconfirmed, and while otherwise unsure.
# The last serves too while our margin drifts from Bybit's.
_TO_CONFIRM, _WHILE_UNCONFIRMED, _WHILE_UNSURE = 0.25, 1.0, 5.0
_CHECK_THE_KEY_EVERY, _RETRY_THE_KEY_WITHIN = HOUR, 300.0
_RETRY_THE_RATES_AFTER = 60.0
_TICK = 0.1
# A dead socket brings no push, and looks like a quiet account until a ping goes unanswered.
_STREAM_TIMEOUTS = StreamTimeouts(ping_every=5.0)


async def read_rates(account: Account, before: AccountTerms) -> tuple[AccountTerms, str]:
    """The terms with fresh fees and loan rates, and the first failure.

    The last rates that were read stand. Until there are any, the base rates stand in.
    """
    fees, fee_fault, loan_fault = dict(before.taker_fees), "", ""
    for category in ("linear", "inverse", "spot", "option"):
        try:
            rates = await account.taker_fees(category)
        except RestError as error:
            fee_fault = fee_fault or str(error)
        else:
            fees |= {Contract(s, category).key if s else category: r for s, r in rates.items()}
    try:
        loans = await account.loan_rates()
    except RestError as error:
        loans, loan_fault = dict(before.loan_rates), str(error)
    terms = AccountTerms(before.margin_mode, fees, loans, "" if fees else fee_fault, loan_fault)
    return terms, fee_fault or loan_fault


class AccountSync:
    def __init__(
        self,
        name: str,
        account: Account,
        settings: AccountSettings,
        bybit: BybitSettings,
        changed: Callable[[], None],
        *,
        resumed: bool,
    ) -> None:
        self.name, self._account, self._settings = name, account, settings
        self._stale_after, self._changed = bybit.stale_after, changed
        self._stream = Stream(
            bybit.private_stream, PRIVATE_TOPICS, self._receive, _STREAM_TIMEOUTS, account
        )
        self.executions = ExecutionSync(name, account, settings, self._listed)
        self.cash_log = CashLogSync(name, account, settings, self._rebuild)
        self.orders = OrderSync(name, account, settings, lambda: self._stream.subscribed)
        self._reconciler = Reconciler(settings, resumed=resumed)
        self._book = Book("account", missing=Missing(Cause.LOADING, "the account is being read"))
        self._fault = ""
        # The stream's counts of lost connections and frames, while it is subscribed.
        self._connection: tuple[int, int] | None = None
        self._is_legacy: bool | None = None
        self._terms, self._mode_fault = AccountTerms(), False
        self._mode_check: asyncio.Task[None] | None = None
        # The rest are monotonic times.
        self._asked = -math.inf  # for the latest statement that was answered
        self._confirm_from = -math.inf
        self._first_news = math.inf  # of a push or a connection, since that statement
        self._key_expires: float | None = None

    @property
    def book(self) -> Book:
        """Stale once a statement is overdue, which is sooner if pushes may have been missed."""
        self._note_breaks()
        age = time.monotonic() - self._asked
        allowed = self._stale_after + self._settings.reconcile_every * bool(self._connection)
        if allowed < age < math.inf:
            detail = f"the positions are {age:.0f} s old: {self._fault or 'Bybit has not answered'}"
            return replace(self._book, missing=Missing(Cause.STALE, detail))
        return self._book

    @property
    def key_seconds_left(self) -> float | None:
        return self._key_expires and self._key_expires - time.monotonic()

    async def confirm(self) -> bool:
        """Get a fresh reply from both REST and the stream.

        False if either does not come in time.
        """
        began = self._confirm_from = time.monotonic()
        self._stream.ping_now()
        while min(self._asked, self._stream.heard) < began:
            if time.monotonic() - began > TIMEOUT:
                return False
            await asyncio.sleep(_TICK / 5)
        return True

    async def symbol_rows(self, key: str) -> list[PositionRow]:
        return await self._account.symbol_rows(key)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            await self._check_the_mode()  # this also learns Bybit's clock, to sign the login by
            tasks.create_task(self._stream.run())
            tasks.create_task(self.executions.run())
            tasks.create_task(self.cash_log.run())
            tasks.create_task(self.orders.run())
            tasks.create_task(self._check_the_key())
            tasks.create_task(self._check_the_rates())
            delays = backoff.delays(longest=_WHILE_UNSURE)
            while True:
                if await self._reconcile(tasks):
                    delays = backoff.delays(longest=_WHILE_UNSURE)
                    while not self._statement_is_due():  # noqa: ASYNC110
                        await asyncio.sleep(_TICK)
                else:
                    await asyncio.sleep(next(delays))

    def _statement_is_due(self) -> bool:
        self._note_breaks()
        now, wait = time.monotonic(), float(self._settings.reconcile_every)
        if self._confirm_from > self._asked:
            return now - self._asked >= _TO_CONFIRM
        if self._first_news <= now < self._first_news + REST_TRAILS:
            return False
        if self._first_news < now or self._reconciler.awaits_rest:
            wait = _WHILE_UNCONFIRMED
        elif self._book.unsure or self._margin_drifts:
            wait = min(wait, _WHILE_UNSURE, self._stale_after / 2)
        return now - self._asked >= wait

    @property
    def _margin_drifts(self) -> bool:
        """Portfolio margin and spot orders' haircut move with prices, which we do not model."""
        coins = self._book.account.coins if self._book.account else ()
        return self._reconciler.mode.named is PortfolioMargin or any(c.locked for c in coins)

    async def _reconcile(self, tasks: asyncio.TaskGroup) -> bool:
        """Nothing announces a change of margin mode, so it is asked for with each statement."""
        self._note_breaks()
        asked, self._first_news = time.monotonic(), math.inf
        # It may end after the statement, which must not wait for it.
        if self._mode_check is None or self._mode_check.done():
            self._mode_check = tasks.create_task(self._check_the_mode())
        try:
            statement = await self._account.statement(self._is_legacy)
        except RestError as error:
            log.warning("account %s: %s", self.name, error)
            self._fault = str(error)
        else:
            self._note_breaks()
            self._reconciler.stated(statement, asked)
            self._asked, self._fault = asked, ""
        self._rebuild()
        return not self._fault

    async def _check_the_mode(self) -> None:
        try:
            mode, is_legacy = await self._account.mode()
        except RestError as error:
            level, self._mode_fault = logging.DEBUG if self._mode_fault else logging.WARNING, True
            log.log(level, "account %s: its mode cannot be read: %s", self.name, error)
        else:
            if self._is_legacy != is_legacy:
                self._first_news = min(self._first_news, time.monotonic())
            self._is_legacy, self._mode_fault = is_legacy, False
            if self._reconciler.mode.named != mode:
                self._reconciler.mode.name(mode, time.monotonic())
                self._rebuild()

    async def _check_the_rates(self) -> None:
        while True:
            self._terms, failed = await read_rates(self._account, self._terms)
            self._rebuild()
            await asyncio.sleep(_RETRY_THE_RATES_AFTER if failed else _CHECK_THE_KEY_EVERY)

    async def _check_the_key(self) -> None:
        delays, warned = backoff.delays(longest=_RETRY_THE_KEY_WITHIN), False
        while True:
            try:
                rights = await self._account.key_rights()
            except RestError as error:
                log.warning("account %s: its key cannot be checked: %s", self.name, error)
                await asyncio.sleep(next(delays))
                continue
            if rights.can_trade and not warned:
                log.warning(
                    "account %s: its key can trade; Tailwatch needs only a read-only one", self.name
                )
            left, warned = rights.seconds_left, rights.can_trade
            self._key_expires = left and time.monotonic() + left
            if left and left < KEY_WARNING_PERIOD:
                log.warning("account %s: its key expires in %.1f days", self.name, left / DAY)
            await asyncio.sleep(_CHECK_THE_KEY_EVERY)

    def _receive(self, frame: Update) -> None:
        if isinstance(frame, OrderChange):
            self.orders.pushed(frame.orders)
        elif isinstance(frame, AccountChange):
            self._note_breaks()
            now = time.monotonic()
            self._reconciler.pushed(frame, now)
            self.cash_log.read_soon()
            self.executions.pushed(frame.executions)
            self._first_news = min(self._first_news, now)
            self._rebuild()

    def _listed(self, rows: list[Execution]) -> None:
        """REST may list an execution before the positions show it, just as the stream may."""
        now = self._account.now()
        rows = [row for row in rows if row.time <= now + CLOCK_SLACK]
        self._reconciler.pushed(AccountChange(now, executions=rows), time.monotonic())
        self._rebuild()

    def _note_breaks(self) -> None:
        stream = self._stream
        # The positions can be sure without the stream's executions and orders, which REST gives.
        is_subscribed = stream.answered and stream.refused.keys() <= {"execution", "order"}
        connection = (stream.reconnects, stream.bad_frames) if is_subscribed else None
        if connection == self._connection:
            return
        if self._connection:
            self._reconciler.stream_broke()
        if connection:
            self._reconciler.stream_subscribed(now := time.monotonic())
            self.executions.read_soon()
            self._first_news = min(self._first_news, now)
        self.orders.read_soon()
        self._connection = connection
        self._rebuild()

    def _rebuild(self) -> None:
        try:
            book = self._reconciler.book()
        except ValueError as error:
            detail = "a holding cannot be read: " + " ".join(str(error).split())[:200]
            book = Book("account", missing=Missing(Cause.UNPRICED, detail), fault=detail)
        if not book and self._fault:
            book = Book("account", missing=Missing(Cause.NO_POSITIONS, self._fault))
        if book:
            self._book = replace(
                book,
                fault=self._fault or book.fault,
                terms=replace(self._terms, margin_mode=self._reconciler.mode.named),
                executions=self.executions.logs,
                cash_log=self.cash_log.log,
            )
            self._changed()
