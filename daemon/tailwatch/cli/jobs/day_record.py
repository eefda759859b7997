"""One day, and the quarter's forecasts before it, read from the store."""

import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tailwatch.api.past import PastEntry, judge_forecasts
from tailwatch.cli.views.day import QUARTER, DayRecord
from tailwatch.store import records
from tailwatch.store.events import EventQuery, read_events
from tailwatch.store.format import reading
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.core.times import DAY, MINUTE, format_time, parse_time, round_down
from tailwatch_engine.research.backtest.outcome import Outcome, outcome_of


def read_day(state: Path, time: int | None) -> DayRecord:
    """The day in UTC that holds `time`, or else the last on record."""
    with reading(state) as database:
        if not (span := records.shown_span(database)):
            raise InputError(f"{state}: nothing is recorded yet")
        start, skipped = round_down(span[1] if time is None else time, DAY), records.Skipped()
        if not (day := _summed_up(records.read_shown(database, start, start + DAY, skipped))):
            date, first, last = (format_time(each)[:10] for each in (start, *span))
            raise InputError(f"nothing is recorded for {date}; the record is of {first} to {last}")
        day.skipped = skipped
        day.events = list(read_events(database, EventQuery(start, start + DAY), skipped))
        for horizon in records.read_horizons(database):
            _add_forecasts(day, database, horizon, start)
    return day


def _summed_up(shown: Iterator[records.Shown]) -> DayRecord | None:
    day: DayRecord | None = None
    for record in shown:
        day = day or DayRecord(record)
        day.last, valued = record, {risk.portfolio for risk in record.risks if risk.risk}
        day.latest |= {r.portfolio: record for r in record.risks if r.portfolio not in day.latest}
        day.latest |= dict.fromkeys(valued, record)
        day.minutes |= {record.time // MINUTE} if valued else set()
        for name, book in record.books.items():
            for limit in book.limits:
                key = name, limit.name
                if limit.use is not None:
                    day.highest_use[key] = max(day.highest_use.get(key, limit.use), limit.use)
    return day


def _add_forecasts(day: DayRecord, database: sqlite3.Connection, horizon: int, start: int) -> None:
    """Only those whose horizon had ended by the end of the day."""
    end, published = start + DAY, dict[str, list[PastEntry]]()
    for entry in judge_forecasts(database, horizon, end - QUARTER, end - horizon + 1, day.skipped):
        if entry.published and entry.loss is not None and entry.portfolio in day.latest:
            published.setdefault(entry.portfolio, []).append(entry)
    for name, entries in published.items():
        day.outcomes[name, horizon] = _outcome(entries, horizon)
        day.forecasts[name, horizon] = [x for x in entries if parse_time(x.time) + horizon > start]


def _outcome(entries: Sequence[PastEntry], horizon: int) -> Outcome:
    """At the latest forecast's confidences."""
    confidences = [level.confidence for level in entries[-1].risk]
    alike = [x for x in entries if [level.confidence for level in x.risk] == confidences]
    return outcome_of(
        np.array([parse_time(each.time) for each in alike]),
        floats([each.loss for each in alike]),
        floats([[(level.var, level.cvar) for level in each.risk] for each in alike]).T,
        confidences,
        horizon,
    )
