"""Equity between statements: what was last stated, with the gains and losses since."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from msgspec import Struct, structs

from tailwatch.books.book import Book, digest
from tailwatch.books.stated import UNDONE_WITHIN
from tailwatch.books.versions import Versions
from tailwatch.settings import MOST_PORTFOLIOS
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.guard import finite
from tailwatch_engine.portfolio.positions import Position

_MOST_EARLIER = 4


class StoredMarks(Struct, frozen=True):
    """A book's equity at these prices, when it held these sizes.

    A record of storage format 1 may have only `book` and `prices`.
    """

    book: str  # a digest of its holdings and free margin, as stated
    prices: dict[str, float]
    equity: float | None = None
    sizes: dict[str, tuple[float, float]] = {}  # a `Position`'s size and notional
    statement: str = ""  # the `equity_statement` that it began from
    usual_statement: str = ""  # that of the settings then
    idle: float = 0.0  # the wall time since which no book has used it
    earlier: "tuple[StoredMarks, ...]" = ()  # from before the settings' equity lately changed

    def idled(self) -> "StoredMarks":
        return self if self.idle else structs.replace(self, idle=time.time())

    @property
    def is_long_idle(self) -> bool:
        return bool(self.idle) and time.time() - self.idle > UNDONE_WITHIN


class EquityMarker:
    """Carries every book's equity from one refresh to the next, and across restarts."""

    def __init__(self, stored: PersistentDict[StoredMarks]) -> None:
        self._stored = stored
        self._of_accounts: dict[str, StoredMarks] = {}
        self._versions = Versions[tuple[Book, StoredMarks | None]]()

    def mark(
        self,
        books: Mapping[str, Book],
        prices: Mapping[str, float],
        usual_statement: Callable[[str], str],
    ) -> dict[str, Book]:
        """An unchanged book is recognised here, and comes back as the same object as before.

        `usual_statement` gives the `equity_statement` of a portfolio's settings.
        """
        before = {
            name: (self._of_accounts if book.source == "account" else self._stored.values).get(name)
            for name, book in books.items()
        }
        # Once a record has stopped changing, only a first price or a split can change it again.
        priced = set(prices)
        inputs = {
            name: (book, before[name], usual_statement(name), priced, book.recent_splits and prices)
            for name, book in books.items()
        }
        carried = self._versions.update(
            inputs, lambda name: _carried(books[name], before[name], prices, usual_statement(name))
        )
        marks = {name: record for name, (_, record) in carried.items() if record}
        # An account states its equity again at every start, so its marks need not be stored.
        self._of_accounts = {n: m for n, m in marks.items() if books[n].source == "account"}
        stated = {n: m for n, m in marks.items() if n not in self._of_accounts}
        # A portfolio that is absent, or has no equity, may come back with the next reload.
        idle = [(n, m.idled()) for n, m in self._stored.values.items() if n not in stated]
        self._stored.keep(dict(idle[-MOST_PORTFOLIOS:]) | stated)
        return {name: book for name, (book, _) in carried.items()}

    def forget(self, name: str) -> None:
        self._stored.remove(name)


def _carried(
    book: Book, before: StoredMarks | None, prices: Mapping[str, float], usual: str
) -> tuple[Book, StoredMarks | None]:
    """As `carry_equity`, but it survives pushes without equity and brief errors in the settings.

    There is no record if the book has no equity, stated or carried.
    """
    if book.missing or (book.unsure and book.equity is None):
        return book, before
    earlier = [each for each in before.earlier if not each.is_long_idle] if before else []
    if before and before.usual_statement != usual:
        earlier.append(structs.replace(before.idled(), earlier=()))
        before = next((each for each in earlier if each.usual_statement == usual), before)
    if before and before.is_long_idle and before.sizes != _sizes(book):
        before = None  # nobody knows at what prices it traded meanwhile
    if book.equity is None:
        if not (book.source == "push" and before and before.statement != before.usual_statement):
            return book, None
        book = replace(book, equity=before.equity, equity_statement=before.statement)
    marked, record = carry_equity(book, before, prices, usual)
    finite((record.equity, record.sizes))
    if before and record.statement not in (usual, before.statement):  # a push has stated it anew
        earlier = []
    earlier = [each for each in earlier if each.usual_statement != usual]
    return marked, structs.replace(record, earlier=tuple(earlier[-_MOST_EARLIER:]))


def carry_equity(
    book: Book, before: StoredMarks | None, prices: Mapping[str, float], usual_statement: str = ""
) -> tuple[Book, StoredMarks]:
    """The book with its equity and marks brought up to date, and the record for the next time.

    A position that changes is taken to trade at the latest of `prices`. Until there is one, its
    gain or loss is unknown, and so is equity.
    """
    assert book.equity is not None
    sizes = _sizes(book)
    version = digest([replace(book, label="").version(()), book.stated_free_margin])
    equity, marks, held = book.equity, dict(book.marks), dict(sizes)
    statement = book.equity_statement
    if before and before.equity is None:
        marks = dict(before.prices) if before.book == version else marks
    elif before and before.equity is not None and _stands(before, statement, usual_statement):
        equity, marks, held = before.equity, dict(before.prices), dict(before.sizes)
        statement = before.statement
    for key, split in book.recent_splits.items():
        if key in marks and key in prices and split.explains_price(marks[key], prices[key]):
            size, notional = held.get(key, (0.0, 0.0))
            is_restated = sizes.get(key) == held.get(key)  # the size changed before the price did
            marks[key] = split.price(marks[key])
            held[key] = size if is_restated else split.size(size), notional
    for key in held.keys() | sizes.keys():
        if key in marks and held.get(key) != sizes.get(key):
            if key not in prices:
                continue
            equity += Position(key, *held.get(key, (0.0, 0.0)), marks.pop(key)).gain(prices[key])
        held.pop(key, None)
        if key in sizes:
            held[key] = sizes[key]
            if key in prices:
                marks.setdefault(key, prices[key])
    return (
        replace(book, equity=equity if held == sizes else None, marks=marks),
        StoredMarks(version, marks, equity, held, statement, usual_statement),
    )


def _sizes(book: Book) -> dict[str, tuple[float, float]]:
    sizes: dict[str, tuple[float, float]] = {}
    for position in book.positions:
        size, notional = sizes.get(position.symbol, (0.0, 0.0))
        sizes[position.symbol] = size + position.size, notional + position.notional
    return sizes


def _stands(before: StoredMarks, statement: str, usual_statement: str) -> bool:
    """A push without equity falls back on the settings' figure, which is no new statement."""
    return statement == before.statement or statement == usual_statement == before.usual_statement
