"""Each book's profit today, and its drawdown, carried from report to report and across restarts.

Both come from one running total. An account's is its equity less what was transferred in. Any other
book's is the gain on its positions, as equity is carried.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from msgspec import Struct, structs

from tailwatch.books.book import Book
from tailwatch.books.equity import StoredMarks, carry_equity
from tailwatch.books.transfers import CashTotals, TransferWatch
from tailwatch.books.versions import Versions
from tailwatch.core.profit import Profit
from tailwatch.report.report import Report
from tailwatch.settings import MOST_PORTFOLIOS
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.guard import attempt, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, MINUTE, round_down

PEAK_DAYS = 30
# An account's profit is unknown while this share of its equity is unexplained by its log.
_MOST_UNEXPLAINED = 0.001
_STORE_EVERY = 2.0  # seconds, while only a peak has changed


class StoredProfit(Struct, frozen=True):
    """`opening` is the running total at `since`, and `peaks` its highest on each day."""

    since: int = 0
    opening: float = 0.0
    peaks: dict[int, float] = {}
    cash: CashTotals = CashTotals()
    marks: StoredMarks | None = None

    def is_outdated(self, now: float) -> bool:
        """Too old to matter, or from the future, as when a replay starts again."""
        return bool(now and self.since) and not -DAY < now - self.since < (PEAK_DAYS + 1) * DAY


class Profits:
    """Records are kept by the source of the positions, so a new name keeps its profit."""

    def __init__(self, stored: PersistentDict[StoredProfit]) -> None:
        self._stored, self._stored_at = stored, 0.0
        self._records = dict(stored.values)
        self._versions = Versions[tuple[Book, StoredMarks] | Missing]()
        self._watches: dict[str, TransferWatch] = {}
        self._last: dict[str, tuple[float, float]] = {}  # the market's time, and the total then

    def logged_until(self, source: str) -> int:
        return self._records.get(source, StoredProfit()).cash.until

    def update(self, report: Report) -> dict[str, Profit | Missing]:
        """For the monitor's thread, while the event loop waits for it."""
        settings, now = report.settings, report.snapshot.time
        own = (name for name, book in report.books.items() if book.source != "members")
        names = {settings.source_of(name): name for name in own}
        self._records = {k: r for k, r in self._records.items() if not r.is_outdated(now)}
        carried = self._carried({key: report.books[n] for key, n in names.items()}, report.marks)
        by_source = {
            key: attempt(partial(self._of_book, report, name, key, carried.get(key)))
            for key, name in names.items()
        }
        found = {name: by_source.get(settings.source_of(name)) for name in report.books}
        for name in (name for name, each in found.items() if each is None):
            members = {n: settings.source_of(n) for n in settings.books_within(name)}
            key = f"members:{sorted(members.values())}"
            parts = {n: by_source[source] for n, source in members.items()}
            found[name] = by_source[key] = self._of_firm(key, parts, now)
        idle = [k for k, r in self._records.items() if k not in by_source]
        for key in idle[:-MOST_PORTFOLIOS]:
            del self._records[key]
        self._watches = {key: each for key, each in self._watches.items() if key in by_source}
        self._last = {key: each for key, each in self._last.items() if key in by_source}
        return {name: each for name, each in found.items() if each}

    def store(self) -> None:
        def without_peaks(records: Mapping[str, StoredProfit]) -> list[object]:
            return [(k, r.since, r.marks, r.cash.transfers) for k, r in records.items()]

        is_due = time.monotonic() - self._stored_at > _STORE_EVERY
        if is_due or without_peaks(self._records) != without_peaks(self._stored.values):
            self._stored.keep(self._records)
            self._stored_at = time.monotonic()

    def _carried(
        self, books: Mapping[str, Book], prices: Mapping[str, float]
    ) -> dict[str, tuple[Book, StoredMarks] | Missing]:
        """Each book that is no account, with an equity that began at 0."""
        before = {key: self._records.get(key, StoredProfit()).marks for key in books}
        priced = set(prices)
        inputs = {
            key: (book, before[key], priced, book.recent_splits and prices)
            for key, book in books.items()
            if book.source != "account" and not book.missing
        }

        def carry(key: str) -> tuple[Book, StoredMarks]:
            book = replace(books[key], equity=0.0, marks={}, equity_statement="profit")
            return carry_equity(book, before[key], prices)

        return self._versions.update(inputs, lambda key: attempt(partial(carry, key)))

    def _of_book(
        self,
        report: Report,
        name: str,
        source: str,
        carried: tuple[Book, StoredMarks] | Missing | None,
    ) -> Profit | Missing:
        book, now = report.books[name], report.snapshot.time
        if book.missing or not now:
            return book.missing or Missing(Cause.LOADING, "there are no prices yet")
        record = self._records.get(source, StoredProfit())
        if not isinstance(carried, tuple):
            return carried or self._of_account(report, name, source, record)
        marked, marks = carried
        total = finite(marked.equity_at(report.marks))
        self._records[source] = structs.replace(record, marks=marks)
        if total is None or not marks.prices.keys() >= {*book.keys}:
            return Missing(Cause.UNPRICED, "a position has no price")
        return self._profit(source, now, total)

    def _of_account(
        self, report: Report, name: str, source: str, record: StoredProfit
    ) -> Profit | Missing:
        book, now, equity = report.books[name], report.snapshot.time, report.equity(name)
        watch = self._watches.setdefault(source, TransferWatch())
        today = 1000 * max(record.since, round_down(int(now), DAY))
        cash = record.cash
        if record.since < round_down(int(now), DAY) and cash.until < today:
            cash = structs.replace(cash, fees=0.0, funding=0.0)
        try:
            final, every = watch.add(cash, book, report.marks, today)
        except InputError as error:
            return Missing(Cause.UNPRICED, str(error))
        self._records[source] = structs.replace(record, cash=final)
        if (why := _why_no_profit(book)) or equity is None:
            return why or Missing(Cause.STALE, "its equity is unknown")
        least = _MOST_UNEXPLAINED * abs(equity)
        if abs(apart := watch.unexplained(book, report.marks, int(1000 * now), least)) > least:
            return Missing(Cause.LOADING, "its wallet and its transaction log do not yet agree")
        profit = self._profit(source, now, finite(equity - every.transfers), abs(apart))
        return replace(profit, fees=every.fees, funding=every.funding)

    def _of_firm(
        self, key: str, parts: Mapping[str, Profit | Missing], now: float
    ) -> Profit | Missing:
        known = []
        for name, each in parts.items():
            if isinstance(each, Missing):
                return Missing(each.cause, f"{name}: {each.detail}")
            known.append(each)
        accounts = [each for each in known if each.fees is not None]
        return replace(
            self._profit(key, now, sum(each.total for each in known)),
            day=sum(each.day for each in known),
            since=max(each.since for each in known),
            fees=sum(each.fees or 0.0 for each in accounts) if accounts else None,
            funding=sum(each.funding or 0.0 for each in accounts) if accounts else None,
        )

    def _profit(self, key: str, now: float, total: float, doubt: float = 0.0) -> Profit:
        """No peak is raised by the `doubt`, since a wrong one would last."""
        record, today = self._records.get(key, StoredProfit()), round_down(int(now), DAY)
        if record.since < today:
            then, before = self._last.get(key, (0.0, total))
            is_unbroken = then > today - MINUTE
            since, opening = (today, before) if is_unbroken else (int(now), total)
            record = structs.replace(record, since=since, opening=opening)
            if not is_unbroken:
                record = structs.replace(
                    record, cash=CashTotals(record.cash.until, record.cash.transfers)
                )
        peaks = {day: peak for day, peak in record.peaks.items() if today - day < PEAK_DAYS * DAY}
        peaks[today] = max(peaks.get(today, -math.inf), total - doubt)
        self._records[key], self._last[key] = structs.replace(record, peaks=peaks), (now, total)
        drawdown = max(*peaks.values(), total) - total
        return Profit(total - record.opening, drawdown, record.since, total)


def _why_no_profit(book: Book) -> Missing | None:
    log = book.cash_log
    if log.fault:
        return Missing(Cause.STALE, f"its transaction log cannot be read: {log.fault}")
    if not log.since or log.is_behind:
        return Missing(Cause.LOADING, "its transaction log is being read")
    return Missing(Cause.STALE, book.unsure) if book.unsure else None
