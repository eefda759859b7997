"""Keeping news of a forced close, which may be over long before the next scrape."""

from dataclasses import replace

from tailwatch.report.report import Report

KEPT_FOR = 600.0  # seconds; long enough for whoever is paged to find it on the status page


class ForcedCloses:
    def __init__(self) -> None:
        self._last_seen: dict[tuple[str, str], tuple[str, float]] = {}  # by portfolio and contract

    def added_to(self, report: Report) -> Report:
        """The report, with each book's recent forced closes among its present ones."""
        for name, book in report.books.items():
            self._last_seen |= {(name, key): (how, report.made) for key, how in book.forced.items()}
        books = dict(report.books)
        for (name, key), (how, seen) in list(self._last_seen.items()):
            if name in books and report.made - seen <= KEPT_FOR:
                books[name] = replace(books[name], forced={**books[name].forced, key: how})
            else:
                del self._last_seen[name, key]
        return replace(report, books=books) if self._last_seen else report
