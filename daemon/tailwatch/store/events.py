"""The record of events: what broke, what was changed, and what was done about it."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from msgspec import Struct

from tailwatch.core.encoding import encode
from tailwatch.store.format import END_OF_TIME, has_events
from tailwatch.store.persistent_dict import decode
from tailwatch.store.records import Skipped, readable
from tailwatch_engine.core.times import parse_time

Kind = Literal[
    "started",
    "limit_broken",
    "limit_mended",
    "limit_changed",
    "setting_changed",
    "book_pushed",
    "book_removed",
    "alarm_raised",
    "alarm_cleared",
    "hedge_proposed",
    "hedge_filled",
    "hedge_ended",
]


class Event(Struct, frozen=True):
    """`time` is the market's. `subject` is the limit, the setting, the alarm or the proposal's key.

    A change has its `old` and `new` value, which is null where there was none. For a limit that is
    its bound, and for a push the sizes that changed. A limit that is broken or mended has its
    figure's `value` and its `bound`. `note` is the limit's.
    """

    time: str
    kind: Kind
    portfolio: str | None
    summary: str
    subject: str | None = None
    old: Any = None
    new: Any = None
    value: float | None = None
    bound: float | None = None
    note: str | None = None


@dataclass(frozen=True)
class EventQuery:
    """From `start` until before `end`. With `most`, only that many of the latest."""

    start: int = 0
    end: int = END_OF_TIME
    kind: str | None = None
    portfolio: str | None = None
    most: int = -1


def parse_event(text: str) -> Event:
    return decode(text, Event)


def write_event(event: Event, identity: str | None, database: sqlite3.Connection) -> None:
    """One with an `identity` is stored once, however often it is seen."""
    database.execute(
        "INSERT OR IGNORE INTO events VALUES (?, ?, ?, ?, ?)",
        (parse_time(event.time), identity, event.kind, event.portfolio, encode(event).decode()),
    )


def read_events(
    database: sqlite3.Connection, asked: EventQuery, skipped: Skipped | None = None
) -> Iterator[Event]:
    """Oldest first."""
    query = """SELECT json FROM (
        SELECT time, rowid AS number, json FROM events WHERE time >= :start AND time < :end
        AND (:kind IS NULL OR kind = :kind) AND (:portfolio IS NULL OR portfolio = :portfolio)
        ORDER BY time DESC, rowid DESC LIMIT :most) ORDER BY time, number"""
    rows = database.execute(query, vars(asked)) if has_events(database) else ()
    return readable(rows, parse_event, skipped)


def prune_events(before: int, database: sqlite3.Connection) -> None:
    database.execute("DELETE FROM events WHERE time < ?", (before,))
