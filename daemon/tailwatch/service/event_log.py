"""Finds the events in each report, by comparing it with what has been recorded."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from msgspec import Struct, structs

from tailwatch.books.book import Book
from tailwatch.core.allowance import Allowance
from tailwatch.core.wording import counted, dollars, some_of
from tailwatch.metrics.samples import VERSION
from tailwatch.report.limits import LimitUse
from tailwatch.report.proposals import LIFT, ProposalRecord
from tailwatch.report.report import Report
from tailwatch.service.setting_events import (
    LimitTerms,
    limit_changes,
    setting_changes,
    stored_settings,
)
from tailwatch.settings import Settings
from tailwatch.store.events import Event, write_event
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch.store.writer import Writer
from tailwatch_engine.alarms.incidents import Incident
from tailwatch_engine.core.times import MINUTE, format_time, parse_time

# A limit is mended once its use is under this, or has been under 1 for so many seconds.
_CLEARLY_MENDED, _MENDED_AFTER = 0.95, 30.0
_MOST_SIZES = 20  # in one event
_DESK = ""  # no portfolio has this name


class Recorded(Struct, frozen=True):
    """What the events so far say of one portfolio, or of the desk."""

    broken: tuple[str, ...] = ()
    push: str | None = None  # the statement of the latest
    sizes: dict[str, float] = {}
    settings: dict[str, Any] = {}
    limits: dict[str, dict[str, LimitTerms]] = {}


class EventLog:
    """An event and the state that follows it are stored together, so a restart repeats none."""

    def __init__(
        self, writer: Writer, recorded: PersistentDict[Recorded], clock: Callable[[], float]
    ) -> None:
        """`clock` is the one by which hedges are dated."""
        self._writer, self._recorded, self._clock = writer, recorded, clock
        self._settings: Settings | None = None
        self._last_over: dict[tuple[str, str], float] = {}  # monotonic, of each broken limit
        self._pushes: dict[str, Allowance] = {}
        self._seen: set[object] = set()  # the alarms and hedges, as they stood in the last report

    def record(self, report: Report, uses: Sequence[LimitUse]) -> None:
        if not report.now:
            return
        now, known = format_time(report.now), dict(self._recorded.values)
        events = list(self._of_settings(now, report.settings, uses, known))
        events += self._of_limits(now, uses, known)
        events += self._of_pushes(now, report.books, known)
        for event in events:
            self._writer.append(partial(write_event, event, None))
        self._recorded.keep({name: each for name, each in known.items() if each != Recorded()})
        self._record_alarms_and_hedges(report)

    def _of_settings(
        self, now: str, settings: Settings, uses: Sequence[LimitUse], known: dict[str, Recorded]
    ) -> Iterator[Event]:
        if settings is self._settings:
            return
        if not self._settings:
            yield Event(now, "started", None, f"Tailwatch {VERSION} started")
        self._settings, new = settings, Recorded(settings=stored_settings(settings))
        for use in uses:
            new.limits.setdefault(use.portfolio, {})[use.name] = LimitTerms.of(use)
        if old := known.get(_DESK):
            yield from limit_changes(now, old.limits, new.limits)
            yield from setting_changes(now, old.settings, new.settings)
        known[_DESK] = new

    def _of_limits(
        self, now: str, uses: Sequence[LimitUse], known: dict[str, Recorded]
    ) -> Iterator[Event]:
        """One whose figure is unknown stays as it was."""
        clock, last_over = time.monotonic(), {}
        for use in uses:
            key = use.portfolio, use.name
            is_broken = was = use.name in known.get(use.portfolio, Recorded()).broken
            over = clock if use.use is None or use.use > 1 else self._last_over.get(key, clock)
            if use.use is not None:
                lingers = use.use > _CLEARLY_MENDED and clock - over < _MENDED_AFTER
                is_broken = use.use > 1 or (was and lingers)
            if is_broken:
                last_over[key] = over
            if is_broken != was:
                yield Event(
                    now,
                    "limit_broken" if is_broken else "limit_mended",
                    use.portfolio,
                    use.summary,
                    use.name,
                    value=use.value,
                    bound=use.bound,
                    note=use.limit.note or None,
                )
        self._last_over = last_over
        for name in {*known, *(portfolio for portfolio, _ in last_over)}:
            broken = tuple(limit for portfolio, limit in last_over if portfolio == name)
            known[name] = structs.replace(known.get(name, Recorded()), broken=broken)

    def _of_pushes(
        self, now: str, books: Mapping[str, Book], known: dict[str, Recorded]
    ) -> Iterator[Event]:
        """A bot may push many times a second, so past a burst one event tells of a minute's."""
        pushed = {name: book for name, book in books.items() if book.source == "push"}
        self._pushes = {n: self._pushes.get(n) or Allowance(20, MINUTE) for n in pushed}
        for name, book in pushed.items():
            was, push = known.get(name, Recorded()), f"{book.label} {book.equity_statement}"
            is_news = (was.push, was.sizes) != (push, book.sizes) and not book.missing
            if is_news and self._pushes[name].take():
                yield _push_event(now, name, was.sizes, book.sizes)
                known[name] = structs.replace(was, push=push, sizes=book.sizes)
        for name in [n for n, each in known.items() if each.push is not None and n not in pushed]:
            yield Event(now, "book_removed", name, f"{name}: its pushed book is no longer in force")
            known[name] = structs.replace(known[name], push=None, sizes={})

    def _record_alarms_and_hedges(self, report: Report) -> None:
        found, seen, now = list[tuple[str, Event]](), set[object](), int(self._clock())
        for incident in report.snapshot.alarms.incidents:
            seen.add(state := (incident.id, incident.cleared_at))
            found += _alarm_events(incident, report) if state not in self._seen else ()
        for name, records in report.hedging.records.items():
            for each in records:
                seen.add(stage := (each.key, each.filled_at, each.ended_at))
                found += (
                    _hedge_events(name, each, report.now, now) if stage not in self._seen else ()
                )
        self._seen = seen
        for identity, event in found:
            self._writer.append(partial(write_event, event, f"{event.kind} {identity}"))


def _push_event(now: str, name: str, old: Mapping[str, float], new: Mapping[str, float]) -> Event:
    keys = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    words = [f"{key} {old.get(key, 0):,.10g} → {new.get(key, 0):,.10g}" for key in keys]
    summary = f"{name}: a book of {counted(len(new), 'position')} was pushed"
    before, after = ({key: x.get(key, 0.0) for key in keys[:_MOST_SIZES]} for x in (old, new))
    changes = f", with {some_of(words)}" if words else ""
    return Event(now, "book_pushed", name, summary + changes, old=before, new=after)


def _alarm_events(incident: Incident, report: Report) -> Iterator[tuple[str, Event]]:
    first = incident.alarms[0]
    identity = f"{first.time} {first.kind} {first.horizon} {first.subject}"
    portfolio, kind = first.subject if first.subject in report.books else None, str(first.kind)
    yield identity, Event(format_time(first.time), "alarm_raised", portfolio, first.summary, kind)
    if cleared := incident.cleared_at:
        summary = f"{first.subject}: the alarm {kind} has cleared"
        yield identity, Event(format_time(cleared), "alarm_cleared", portfolio, summary, kind)


def _hedge_events(
    name: str, record: ProposalRecord, market_time: int, now: int
) -> Iterator[tuple[str, Event]]:
    def at(then: str) -> str:
        """On the market's clock, which is another one in a replay."""
        return format_time(market_time - max(now - parse_time(then), 0))

    what = f"{name}: the {'lift' if record.type == LIFT else 'hedge'}"
    what += f" {', '.join(map(str, record.orders))}" if record.orders else " with no order"
    why = record.why.removeprefix(f"{name}: ")
    key, proposed = record.key, f"{what} was proposed: {why}".removesuffix(": ")
    yield key, Event(at(record.proposed_at), "hedge_proposed", name, proposed, key)
    if record.filled_at:
        yield key, Event(at(record.filled_at), "hedge_filled", name, f"{what} had a fill", key)
    if record.ending and record.ended_at:
        summary, result = f"{what} ended, as {record.ending.replace('_', ' ')}", record.result_usd
        summary += "" if result is None else f", with a result of {dollars(result, 0)}"
        yield key, Event(at(record.ended_at), "hedge_ended", name, summary, key, value=result)
