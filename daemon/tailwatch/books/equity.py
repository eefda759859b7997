"""Equity between statements: what was last stated, with the gains and losses since."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from msgspec import Struct

from tailwatch.books.book import Book, digest
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.portfolio.positions import Position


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


class EquityMarker:
    """Carries every book's equity from one refresh to the next, and across restarts."""

    def __init__(self, stored: PersistentDict[StoredMarks]) -> None:
        self._stored = stored
        self._of_accounts: dict[str, StoredMarks] = {}
        # Books that are wholly marked, and so depend on no later price: as given, and as marked.
        self._settled: dict[str, tuple[object, Book]] = {}

    def mark(
        self,
        books: Mapping[str, Book],
        prices: Mapping[str, float],
        usual_statement: Callable[[str], str],
    ) -> dict[str, Book]:
        """`usual_statement` gives the `equity_statement` of a portfolio's settings."""
        marked, before, marks = dict(books), {**self._stored.values, **self._of_accounts}, {}
        settled, self._settled = self._settled, {}
        for name, book in books.items():
            if (book.missing or (book.unsure and book.equity is None)) and name in before:
                marks[name] = before[name]
            elif book.equity is not None and not book.missing:
                usual, last = usual_statement(name), settled.get(name)
                if last and last[0] == (book, usual):
                    marked[name], marks[name], self._settled[name] = last[1], before[name], last
                    continue
                marked[name], marks[name] = carry_equity(book, before.get(name), prices, usual)
                is_whole = marked[name].equity is not None and marks[name].prices.keys() >= {
                    *book.keys
                }
                if is_whole and not book.recent_splits:
                    self._settled[name] = (book, usual), marked[name]
        # An account states its equity again at every start, so its marks need not be stored.
        self._of_accounts = {n: m for n, m in marks.items() if books[n].source == "account"}
        self._stored.keep({n: m for n, m in marks.items() if n not in self._of_accounts})
        return marked

    def forget(self, name: str) -> None:
        self._settled.pop(name, None)
        self._stored.remove(name)


def carry_equity(
    book: Book, before: StoredMarks | None, prices: Mapping[str, float], usual_statement: str = ""
) -> tuple[Book, StoredMarks]:
    """The book with its equity and marks brought up to date, and the record for the next time.

    A position that changes is taken to trade at the latest of `prices`. Until there is one, its
    gain or loss is unknown, and so is equity.
    """
    assert book.equity is not None
    sizes: dict[str, tuple[float, float]] = {}
    for position in book.positions:
        size, notional = sizes.get(position.symbol, (0.0, 0.0))
        sizes[position.symbol] = size + position.size, notional + position.notional
    version = digest([replace(book, label="").version(()), book.stated_free_margin])
    equity, marks, held = book.equity, dict(book.marks), dict(sizes)
    statement = book.equity_statement
    if before and before.equity is None:
        marks = dict(before.prices) if before.book == version else marks
    elif before and before.equity is not None and _stands(before, statement, usual_statement):
        equity, marks, held = before.equity, dict(before.prices), dict(before.sizes)
        statement = before.statement
    for key, ratio in book.recent_splits.items():
        if key in marks and key in prices and _is_in_old_units(marks[key], prices[key], ratio):
            size, notional = held.get(key, (0.0, 0.0))
            restated = sizes.get(key) == held.get(key)  # ahead of the price
            marks[key], held[key] = (
                marks[key] * ratio,
                (size if restated else size / ratio, notional),
            )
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


def _is_in_old_units(mark: float, price: float, ratio: float) -> bool:
    return abs(math.log(price / mark / ratio)) < abs(math.log(price / mark))


def _stands(before: StoredMarks, statement: str, usual_statement: str) -> bool:
    """A push without equity falls back on the settings' figure, which is no new statement."""
    return statement == before.statement or statement == usual_statement == before.usual_statement
