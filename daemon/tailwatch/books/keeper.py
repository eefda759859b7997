"""Every portfolio's latest book."""

import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from msgspec import Struct

from tailwatch.books.account import Follower
from tailwatch.books.book import Book, digest
from tailwatch.books.equity import KeptMarks as KeptMarks
from tailwatch.books.equity import carry_equity
from tailwatch.books.file import follow_file
from tailwatch.bybit.account import Account
from tailwatch.bybit.rest import Rest
from tailwatch.crew import Crew, Job
from tailwatch.settings import MOST_PORTFOLIOS, Settings
from tailwatch.settings.books import PortfolioSettings, PushedBook
from tailwatch.store.shelf import Shelf
from tailwatch_engine.errors import InputError
from tailwatch_engine.snapshot import Cause, Missing

_UNSTATED = PortfolioSettings()  # of a portfolio that only a push has named


def _equity_statement(portfolio: PortfolioSettings) -> str:
    return f"settings {portfolio.equity_usd}"


def book_in(portfolio: PortfolioSettings) -> Book:
    """What the settings alone say, before any file or account has been read."""
    book = Book(
        "settings",
        tuple(portfolio.positions or ()),
        portfolio.equity_usd,
        portfolio.maintenance_margin_usd,
        equity_statement=_equity_statement(portfolio),
    )
    if portfolio.file or portfolio.account:
        source = "file" if portfolio.file else "account"
        return replace(
            book, source=source, missing=Missing(Cause.LOADING, f"the {source} is being read")
        )
    if portfolio.positions is None:
        return replace(
            book,
            source="push",
            missing=Missing(Cause.NO_POSITIONS, "none have been pushed since the start"),
        )
    return book


class KeptPush(Struct, frozen=True):
    body: dict[str, Any]
    came: float  # by the wall clock
    replaces: str  # a digest of the settings' positions then; empty if they had no such portfolio


def _stated_in(settings: Settings, name: str) -> str:
    portfolio = settings.portfolios.get(name)
    return digest([h.model_dump() for h in portfolio.positions or ()]) if portfolio else ""


class Keeper:
    def __init__(
        self,
        settings: Settings,
        rest: Rest,
        pushes: Shelf[KeptPush],
        marks: Shelf[KeptMarks],
        crew: Crew,
        changed: Callable[[], None],
        *,
        resumed: bool,
    ) -> None:
        """`resumed` says that an earlier process ran, whose accounts may have traded since."""
        self._settings, self._rest, self._crew, self._changed = settings, rest, crew, changed
        self._pushes, self._marks = pushes, marks
        self._filed: dict[Hashable, Book] = {}  # by path
        self._pushed = {  # with the monotonic time at which each came
            name: (
                time.monotonic() - max(time.time() - kept.came, 0),
                PushedBook.model_validate(kept.body),
            )
            for name, kept in pushes.values.items()
        }
        self._followers: dict[Hashable, Follower] = {}  # by the account's name and settings
        self._account_marks: dict[str, KeptMarks] = {}
        self._resumed = resumed
        self.configure(settings)
        self._resumed = True

    def configure(self, settings: Settings) -> None:
        """Files and accounts whose settings are unchanged are followed without a break."""
        # Positions that are edited or removed in the settings overrule an earlier push.
        self._pushes.keep(
            {
                name: KeptPush(kept.body, kept.came, _stated_in(settings, name))
                for name, kept in self._pushes.values.items()
                if kept.replaces in ("", _stated_in(settings, name))
                and name not in settings.elsewhere
            }
        )
        self._pushed = {n: push for n, push in self._pushed.items() if n in self._pushes.values}
        self._settings = settings
        served = settings.served
        self._stated = {name: book_in(portfolio) for name, portfolio in served.items()}
        portfolios = served.values()
        self._filed = {p.file: self._filed.get(p.file, book_in(p)) for p in portfolios if p.file}
        names = {self._identity(p.account): p.account for p in portfolios if p.account}
        self._followers = {
            key: self._followers.get(key) or self._follow(name) for key, name in names.items()
        }
        jobs: dict[Hashable, Job] = {key: follower.run for key, follower in self._followers.items()}
        for path in filter(None, (p.file for p in portfolios)):
            jobs[path] = partial(
                follow_file, path, self._filed[path], partial(self._file_read, path)
            )
        self._crew.employ(jobs)

    async def push(self, name: str, pushed: PushedBook) -> bool:
        """False if it is in force, but not yet on the disk."""
        portfolio = self._settings.portfolios.get(name)
        if shard := self._settings.elsewhere.get(name):
            raise InputError(f"{name} is served by shard {shard}")
        if portfolio and (portfolio.file or portfolio.account):
            raise InputError(f"{name} follows {'a file' if portfolio.file else 'an account'}")
        if len({name, *self._settings.portfolios, *self._pushed}) > MOST_PORTFOLIOS:
            raise InputError(f"there are already {MOST_PORTFOLIOS} portfolios")
        self._pushed[name] = time.monotonic(), pushed
        kept = KeptPush(pushed.model_dump(), time.time(), _stated_in(self._settings, name))
        self._pushes.keep({**self._pushes.values, name: kept})
        self._changed()
        return await self._pushes.flushed()

    def books(self, prices: Mapping[str, float]) -> dict[str, Book]:
        """`prices` are the latest, and mark a stated equity so that it moves with the market."""
        portfolios = self._settings.served
        books, before, marks = {}, {**self._marks.values, **self._account_marks}, {}
        for name in dict.fromkeys([*portfolios, *self._pushed]):
            portfolio = portfolios.get(name, _UNSTATED)
            book = self._book(name, portfolio)
            if book.missing and name in before:
                marks[name] = before[name]
            elif book.equity is not None and not book.missing:
                usual = _equity_statement(portfolio)
                book, marks[name] = carry_equity(book, before.get(name), prices, usual)
            books[name] = book
        # An account states its equity again at every start, so its marks need not be stored.
        self._account_marks = {n: m for n, m in marks.items() if books[n].source == "account"}
        self._marks.keep({n: m for n, m in marks.items() if n not in self._account_marks})
        return books

    def latest(self, name: str) -> Book:
        """The holdings as they are now, which the latest report may not show yet."""
        return self._book(name, self._settings.served.get(name, _UNSTATED))

    async def confirm(self, name: str) -> bool:
        """Have an account read afresh. False if Bybit does not answer in time."""
        account = self._settings.served.get(name, _UNSTATED).account
        return await self._followers[self._identity(account)].confirm() if account else True

    def key_expiries(self) -> dict[str, float]:
        """The seconds left to each account's key that expires."""
        followers = self._followers.values()
        return {f.name: left for f in followers if (left := f.key_seconds_left) is not None}

    def _book(self, name: str, portfolio: PortfolioSettings) -> Book:
        if portfolio.account:
            return self._followers[self._identity(portfolio.account)].book
        book = self._stated.get(name) or book_in(portfolio)
        if portfolio.file:
            return replace(
                self._filed[portfolio.file],
                equity=book.equity,
                maintenance_margin=book.maintenance_margin,
                equity_statement=book.equity_statement,
            )
        if name not in self._pushed:
            return book
        came, pushed = self._pushed[name]
        stale = portfolio.max_age is not None and time.monotonic() - came > portfolio.max_age
        margin = (
            book.maintenance_margin
            if pushed.maintenance_margin_usd is None
            else pushed.maintenance_margin_usd
        )
        missing = (
            Missing(Cause.STALE, f"no positions have been pushed for {portfolio.max_age} s")
            if stale
            else None
        )
        return Book(
            "push",
            tuple(pushed.positions),
            pushed.equity_usd or book.equity,
            margin,
            label=pushed.version,
            missing=missing,
            equity_statement=pushed.digest if pushed.equity_usd else book.equity_statement,
        )

    def _identity(self, account: str) -> Hashable:
        return account, self._settings.accounts[account]

    def _follow(self, name: str) -> Follower:
        account, bybit = self._settings.accounts[name], self._settings.bybit
        signer = Account(self._rest, account.api_key, account.api_secret)
        return Follower(name, signer, account, bybit, self._changed, resumed=self._resumed)

    def _file_read(self, path: Hashable, book: Book) -> None:
        self._filed[path] = book
        self._changed()
