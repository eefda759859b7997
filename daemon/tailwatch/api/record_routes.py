"""The routes that read the stored record: look-backs, events, and why VaR has moved."""

import sqlite3
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar, get_args

from aiohttp import web
from msgspec import Struct

from tailwatch.api.explain import ExplainDocument, explain_document
from tailwatch.api.past import PastDocument, past_document
from tailwatch.api.responses import check_portfolio, refusal
from tailwatch.core.wording import listed
from tailwatch.report.report import Report
from tailwatch.store import records
from tailwatch.store.events import Event, EventQuery, Kind, read_events
from tailwatch.store.format import END_OF_TIME, reading
from tailwatch_engine.core.errors import InputError, TailwatchError
from tailwatch_engine.core.times import (
    MINUTE,
    distance_from_an_hour,
    format_duration,
    format_time,
    parse_duration,
    parse_time,
)

Query = Mapping[str, str]

USUAL_EVENTS, MOST_EVENTS = 1_000, 10_000
EXPLAIN_NEEDS = ("portfolio", "since")
_CLOCK_SLACK = MINUTE  # by which an asker's clock may be ahead of the market's

_Value = TypeVar("_Value")


class EventsDocument(Struct):
    """Oldest first. If there are `more`, these are the latest. `skipped` could not be read."""

    events: list[Event]
    more: bool
    skipped: int


def past(report: Report, query: Query) -> PastDocument:
    time = _past_time(report, query, "time")
    return _read(report.settings.state_dir, lambda database: past_document(database, time))


def events(report: Report, query: Query) -> EventsDocument:
    most, kind = _parameter(query, "limit", _count, USUAL_EVENTS), query.get("kind")
    if kind not in (None, *get_args(Kind)):
        raise refusal(web.HTTPBadRequest, f"kind: the kinds are {listed(get_args(Kind))}")
    start = _parameter(query, "since", parse_time, 0)
    end = _parameter(query, "until", parse_time, END_OF_TIME)
    asked, skipped = EventQuery(start, end, kind, query.get("portfolio"), most + 1), list[str]()
    found = _read(report.settings.state_dir, lambda db: list(read_events(db, asked, skipped)))
    return EventsDocument(found[-most:], len(found) > most, len(skipped))


def explain(report: Report, query: Query) -> ExplainDocument:
    if absent := [name for name in EXPLAIN_NEEDS if name not in query]:
        raise refusal(web.HTTPBadRequest, f"{absent[0]}: it is needed")
    check_portfolio(report, name := query["portfolio"])
    horizons, since = report.config.horizons, _past_time(report, query, "since")
    horizon = _parameter(query, "horizon", parse_duration, min(horizons, key=distance_from_an_hour))
    if horizon not in horizons:
        named = listed([format_duration(each) for each in horizons])
        raise refusal(web.HTTPBadRequest, f"horizon: the horizons are {named}")

    def last_before(database: sqlite3.Connection) -> records.Shown | None:
        """A record of that very second may already have the change, so it is only a stand-in."""
        before = records.read_last_shown(database, since - 1)
        own = name, horizon
        has_it = before and any(r.risk for r in before.risks if (r.portfolio, r.horizon) == own)
        return before if has_it else records.read_last_shown(database, since)

    record = _read(report.settings.state_dir, last_before)
    if not record:
        raise refusal(web.HTTPNotFound, f"nothing is recorded as shown at {format_time(since)}")
    try:
        return explain_document(report, name, horizon, record)
    except TailwatchError as error:
        raise refusal(web.HTTPUnprocessableEntity, str(error)) from None


def _parameter(query: Query, name: str, parse: Callable[[str], int], usual: int) -> int:
    try:
        return parse(query[name]) if name in query else usual
    except InputError as error:
        raise refusal(web.HTTPBadRequest, f"{name}: {error}") from None


def _count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and 0 < int(text) <= MOST_EVENTS):
        raise InputError(f"it is a whole number from 1 to {MOST_EVENTS:,}")
    return int(text)


def _past_time(report: Report, query: Query, name: str) -> int:
    time = _parameter(query, name, parse_time, report.now)
    if report.now and time > report.now + _CLOCK_SLACK:
        now = format_time(report.now)
        raise refusal(web.HTTPBadRequest, f"{name}: it is in the future, as the time is {now}")
    return time


def _read(state_dir: Path, read: Callable[[sqlite3.Connection], _Value]) -> _Value:
    try:
        with reading(state_dir) as database:
            return read(database)
    except InputError as error:
        raise refusal(web.HTTPServiceUnavailable, str(error)) from None
