"""A firm's book: its members' holdings together. It has no margin, which is never pooled."""

from collections.abc import Mapping

from tailwatch.books.book import Book
from tailwatch.books.stated import UNJOINED
from tailwatch.books.versions import Versions
from tailwatch.settings import Settings
from tailwatch_engine.core.missing import Missing, gravest


class Firms:
    def __init__(self) -> None:
        self._versions = Versions[Book]()

    def join(self, books: Mapping[str, Book], settings: Settings) -> dict[str, Book]:
        """The same books, with each firm's made from the others."""
        firms = (name for name, book in books.items() if book.missing is UNJOINED)
        parts = {firm: {n: books[n] for n in settings.books_within(firm)} for firm in firms}
        return {**books, **self._versions.update(parts, lambda firm: _joined(parts[firm]))}


def _joined(books: Mapping[str, Book]) -> Book:
    absent = (
        Missing(book.missing.cause, f"{name}: {book.missing.detail}")
        for name, book in books.items()
        if book.missing
    )
    if missing := gravest(absent):
        return Book("members", missing=missing)
    return Book(
        "members",
        tuple(holding for book in books.values() for holding in book.holdings),
        unsure="; ".join(f"{name}: {book.unsure}" for name, book in books.items() if book.unsure),
        last_prices={key: usd for book in books.values() for key, usd in book.last_prices.items()},
        owners=tuple(name for name, book in books.items() for _ in book.holdings),
    )
