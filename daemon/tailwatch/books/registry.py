"""Every portfolio's latest book, from whichever source its settings name."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial

from tailwatch.books.account import AccountSync
from tailwatch.books.book import Book
from tailwatch.books.equity import EquityMarker
from tailwatch.books.executions import ExecutionSync
from tailwatch.books.file import FileSync
from tailwatch.books.firms import Firms
from tailwatch.books.orders import OpenOrders
from tailwatch.books.pushed import PushedBooks
from tailwatch.books.splits import SplitEvidence, SplitWatch
from tailwatch.books.stated import settings_statement, stated_book, withheld_book
from tailwatch.bybit.account import Account
from tailwatch.bybit.rest import Rest
from tailwatch.core.account_data import PositionRow
from tailwatch.core.contracts import USDT
from tailwatch.core.tasks import TaskSet
from tailwatch.settings import Settings
from tailwatch.settings.books import PortfolioSettings, PushedBook
from tailwatch_engine.core.guard import attempt
from tailwatch_engine.core.missing import Missing

_UNSTATED = PortfolioSettings()  # of a portfolio that only a push has named


class BookRegistry:
    def __init__(
        self,
        settings: Settings,
        rest: Rest,
        pushed: PushedBooks,
        equity: EquityMarker,
        splits: SplitWatch,
        tasks: TaskSet,
        changed: Callable[[], None],
        *,
        resumed: bool,
    ) -> None:
        """`resumed` says that an earlier process ran, whose accounts may have traded since."""
        self._rest, self._tasks, self._changed = rest, tasks, changed
        self._pushed, self._equity, self._splits = pushed, equity, splits
        self._files: dict[Hashable, FileSync] = {}  # by the file's path and columns
        self._accounts: dict[Hashable, AccountSync] = {}  # by the account's name and settings
        self._firms, self._resumed = Firms(), resumed
        self.configure(settings)
        self._resumed = True

    def configure(self, settings: Settings) -> None:
        """Files and accounts whose settings are unchanged are followed without a break."""
        self._settings, self._values_usdt = settings, USDT in settings.instruments
        self._pushed.configure(settings)
        self._stated = {name: stated_book(p) for name, p in settings.served.items()}
        portfolios = settings.served.values()
        files = {_file_identity(p): (p.file, p.columns) for p in portfolios if p.file}
        self._files = {
            key: self._files.get(key) or FileSync(path, self._changed, columns)
            for key, (path, columns) in files.items()
        }
        names = {self._identity(p.account): p.account for p in portfolios if p.account}
        self._accounts = {
            key: self._accounts.get(key) or self._follow(name) for key, name in names.items()
        }
        self._tasks.keep_running(
            {sync: sync.run for sync in self._accounts.values()}
            | {sync: sync.run for sync in self._files.values()}
        )

    async def push(self, name: str, pushed: PushedBook) -> bool:
        """False if it is in force, but not yet on the disk."""
        self._pushed.put(name, pushed, self._settings)
        self._changed()
        return await self._pushed.flushed()

    async def remove(self, name: str) -> bool:
        """Remove a pushed book and its carried equity. False if that is not yet on the disk.

        Raises `InputError` if no book of this name has been pushed.
        """
        self._pushed.remove(name)
        self._equity.forget(name)
        self._changed()
        return await self._pushed.flushed()

    def held(self) -> dict[str, Book]:
        """Every portfolio's `latest` book, with its usual fee."""
        books = {}
        for name in dict.fromkeys((*self._settings.served, *self._pushed.names)):
            portfolio, book = self._portfolio(name), attempt(partial(self.latest, name))
            books[name] = (
                withheld_book(stated_book(portfolio), book)
                if isinstance(book, Missing)
                else replace(book, usual_fee=portfolio.taker_fee)
            )
        return books

    def marked(
        self, held: Mapping[str, Book], prices: Mapping[str, float], market: SplitEvidence
    ) -> dict[str, Book]:
        """`prices` are the latest, and mark a stated equity so that it moves with the market."""
        books = self._splits.check(held, market)
        books = self._equity.mark(books, prices, lambda n: settings_statement(self._portfolio(n)))
        return self._firms.join(books, self._settings)

    def latest(self, name: str) -> Book:
        """The holdings as they are now, which the latest report may not show yet."""
        portfolio = self._portfolio(name)
        if portfolio.account:
            book = self._accounts[self._identity(portfolio.account)].book
            return book.with_usdt_held() if self._values_usdt else book
        stated = self._stated.get(name) or stated_book(portfolio)
        if portfolio.file:
            return replace(
                self._files[_file_identity(portfolio)].book,
                equity=stated.equity,
                maintenance_margin=stated.maintenance_margin,
                equity_statement=stated.equity_statement,
            )
        return stated if portfolio.members else self._pushed.book(name, stated, portfolio.max_age)

    async def confirm(self, name: str) -> bool:
        """Have an account read afresh. False if Bybit does not answer in time."""
        account = self._portfolio(name).account
        return await self._accounts[self._identity(account)].confirm() if account else True

    async def symbol_rows(self, name: str, key: str) -> list[PositionRow]:
        """Bybit's rows for one contract, held or not. A book that is no account has none."""
        account = self._portfolio(name).account
        return await self._accounts[self._identity(account)].symbol_rows(key) if account else []

    def want_cash_logs(self, since: Callable[[str], int]) -> None:
        """`since` gives the time from which each source's is needed."""
        for name, portfolio in self._settings.served.items():
            if portfolio.account:
                sync = self._accounts[self._identity(portfolio.account)]
                sync.cash_log.want(since(self._settings.source_of(name)))

    def orders(self) -> dict[str, OpenOrders]:
        """Of each portfolio that follows an account."""
        accounts = {name: p.account for name, p in self._settings.served.items() if p.account}
        return {n: self._accounts[self._identity(a)].orders.orders for n, a in accounts.items()}

    def executions(self, name: str) -> ExecutionSync | None:
        """None for a book that is no account."""
        account = self._portfolio(name).account
        return self._accounts[self._identity(account)].executions if account else None

    def key_expiries(self) -> dict[str, float]:
        """The seconds left to each account's key that expires."""
        accounts = self._accounts.values()
        return {a.name: left for a in accounts if (left := a.key_seconds_left) is not None}

    def _portfolio(self, name: str) -> PortfolioSettings:
        return self._settings.served.get(name, _UNSTATED)

    def _identity(self, account: str) -> Hashable:
        return account, self._settings.accounts[account]

    def _follow(self, name: str) -> AccountSync:
        account, bybit = self._settings.accounts[name], self._settings.bybit
        signer = Account(self._rest, account.api_key, account.api_secret)
        return AccountSync(name, signer, account, bybit, self._changed, resumed=self._resumed)


def _file_identity(portfolio: PortfolioSettings) -> Hashable:
    return portfolio.file, frozenset(portfolio.columns.items())
