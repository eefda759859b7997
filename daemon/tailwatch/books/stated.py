"""The books that the settings alone give, and those that are withheld."""

from dataclasses import replace

from tailwatch.books.book import Book
from tailwatch.settings.books import PortfolioSettings
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import HOUR

# A change of the settings that is undone this soon was a slip, such as a half-written file.
UNDONE_WITHIN = HOUR
UNJOINED = Missing(Cause.LOADING, "its members are being read")


def settings_statement(portfolio: PortfolioSettings) -> str:
    """The `equity_statement` of equity that comes from the settings."""
    return f"settings {portfolio.equity_usd}"


def withheld_book(book: Book, why: Missing) -> Book:
    """With no number in it, since any of them may be what failed."""
    return Book(book.source, missing=why, fault=book.fault, unsure=book.unsure, forced=book.forced)


def stated_book(portfolio: PortfolioSettings) -> Book:
    """What the settings alone say, before any file or account has been read."""
    if portfolio.members:
        return Book("members", missing=UNJOINED)
    book = Book(
        "settings",
        tuple(portfolio.positions or ()),
        portfolio.equity_usd,
        portfolio.maintenance_margin_usd,
        equity_statement=settings_statement(portfolio),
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
