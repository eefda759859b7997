"""Equity between statements: what was last stated, with the gains and losses since."""

from collections.abc import Mapping
from dataclasses import replace

from msgspec import Struct

from tailwatch.books.book import Book, digest
from tailwatch_engine.risk.positions import Position


class KeptMarks(Struct, frozen=True):
    """A book's equity at these prices, when it held these sizes.

    A record of storage format 1 may have only `book` and `prices`.
    """

    book: str  # a digest of its holdings and free margin, as stated
    prices: dict[str, float]
    equity: float | None = None
    sizes: dict[str, tuple[float, float]] = {}  # a `Position`'s size and notional
    statement: str = ""  # the `equity_statement` that it began from
    usual_statement: str = ""  # that of the settings then


def carry_equity(
    book: Book, before: KeptMarks | None, prices: Mapping[str, float], usual_statement: str = ""
) -> tuple[Book, KeptMarks]:
    """The book with its equity and marks brought up to date, and the record for the next time.

    A position that changes is taken to trade at the latest of `prices`. Until there is one, its
    gain or loss is unknown, and so is equity.
    """
    assert book.equity is not None
    sizes: dict[str, tuple[float, float]] = {}
    for position in book.positions:
        size, notional = sizes.get(position.symbol, (0.0, 0.0))
        sizes[position.symbol] = size + position.size, notional + position.notional
    version = digest([replace(book, label="").version(()), book.free_margin])
    equity, marks, held = book.equity, dict(book.marks), dict(sizes)
    statement = book.equity_statement
    if before and before.equity is None:
        marks = dict(before.prices) if before.book == version else marks
    elif before and before.equity is not None and _stands(before, statement, usual_statement):
        equity, marks, held = before.equity, dict(before.prices), dict(before.sizes)
        statement = before.statement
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
        KeptMarks(version, marks, equity, held, statement, usual_statement),
    )


def _stands(before: KeptMarks, statement: str, usual_statement: str) -> bool:
    """A push without equity falls back on the settings' figure, which is no new statement."""
    return statement == before.statement or statement == usual_statement == before.usual_statement
