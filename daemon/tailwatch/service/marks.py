"""The prices that margin follows, from the tickers and the accounts' statements together."""

from collections.abc import Iterable, Mapping

from tailwatch.books.book import Book
from tailwatch.market.marks import Mark
from tailwatch_engine.data.price_filter import MOST_MARK_AGE


def mark_prices(marks: Mapping[str, Mark], books: Iterable[Book]) -> dict[str, float]:
    """A thin market's ticker may be quiet while its index moves. Then a later statement wins."""
    prices = {key: mark.price for key, mark in marks.items() if mark.price}
    for book in books:
        if book.account and not (book.missing or book.unsure):
            stated = book.account.statement.time / 1000 - MOST_MARK_AGE
            quiet = (key for key in book.last_prices if key in marks and marks[key].time < stated)
            prices |= {key: book.last_prices[key] for key in quiet}
    return prices
