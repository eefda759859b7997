"""The calendar of scheduled events: the built-in one, with a user's additions."""

import re
import unicodedata
from functools import cache
from pathlib import Path

from tailwatch.files import cells
from tailwatch.files.table import UNSTATED, Dialect, read_table
from tailwatch.files.text import SizeLimit
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import DAY
from tailwatch_engine.data.calendar import Calendar, Event

OFF, CANCELLED = "none", "cancelled"
MOST_KINDS = 20

_BUILT_IN = Path(__file__).with_name("us_releases.csv")
_LIMIT = SizeLimit(bytes=2**20, rows=5_000, columns=100)
_SPELLINGS = {
    "time": ("time", "timestamp", "datetime", "timeutc", "date"),
    "kind": ("kind", "event", "type", "name"),
}
_KIND = re.compile(r"\w[\w .&/()'-]{0,39}")
_DATE_ALONE = re.compile(r"(?!\d{9,}$)[^:T]*$")


def load_calendar(
    choice: str | Path | None, dialect: Dialect = UNSTATED, folder: Path = Path()
) -> Calendar:
    """A user's row of the kind "cancelled" removes the built-in events at its time."""
    if not choice:
        return Calendar.of(_built_in())
    if str(choice).lower() == OFF:
        return Calendar()
    added = _read_events(folder / choice, dialect, {each.time for each in _built_in()})
    cancelled = {each.time for each in added if each.kind == CANCELLED}
    events = [each for each in _built_in() if each.time not in cancelled]
    events += [each for each in added if each.kind != CANCELLED]
    if len(kinds := {each.kind for each in events}) > MOST_KINDS:
        raise InputError(
            f"{folder / choice}: with the built-in ones it has {len(kinds)} kinds of event, "
            f"and {MOST_KINDS} is the most"
        )
    return Calendar.of(events)


@cache
def _built_in() -> list[Event]:
    return _read_events(_BUILT_IN, UNSTATED, set())


def _read_events(path: Path, dialect: Dialect, cancellable: set[int]) -> list[Event]:
    table = read_table(path, [_SPELLINGS["kind"]], dialect, _LIMIT)
    columns = table.find(_SPELLINGS)
    # A heading may give the zone, as in "Time (UTC+8)".
    zoned = (c for c, name in enumerate(table.names) if name.lower().startswith(("time", "date")))
    if (column := columns.get("time", next(zoned, None))) is None:
        raise InputError(f"{path}: has no time column; it has {', '.join(table.names)}")
    events = []
    rows = cells.times(table, column), cells.written_times(table, column)
    for row, (time, text, kind) in enumerate(
        zip(*rows, table.column(columns["kind"]), strict=True)
    ):
        event = Event(round(time), " ".join(unicodedata.normalize("NFC", kind).lower().split()))
        if not event.time % DAY and _DATE_ALONE.match(text):
            raise table.error(row, f"{text!r} has no time of day; write 2027-01-13T13:30:00Z")
        if not _KIND.fullmatch(event.kind):
            raise table.error(row, f"{kind!r} is not a kind; give a name of up to 40 characters")
        if event.kind == CANCELLED and event.time not in cancellable:
            raise table.error(row, f"the built-in calendar has no event at {text} to cancel")
        events.append(event)
    return events
