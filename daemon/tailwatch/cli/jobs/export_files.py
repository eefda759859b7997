"""The stored history as a folder of CSV files."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import astuple

from tailwatch.api.alarm_documents import IncidentEntry
from tailwatch.api.past import (
    PastEntry,
    finest_bars,
    judge_forecasts,
    judge_shown,
    prices_shown,
    stored_incidents,
)
from tailwatch.cli.output import make_folder, write_bars, write_csv
from tailwatch.core.contracts import Contract
from tailwatch.core.encoding import encode
from tailwatch.store import records
from tailwatch.store.bars import read_bars, read_spans
from tailwatch.store.events import Event, EventQuery, read_events
from tailwatch.store.format import END_OF_TIME, reading
from tailwatch_engine.core.times import format_duration

_RISK = "time,portfolio,horizon_seconds,published,missing,loss,confidence,var,cvar,breached"
_ALARMS = "incident,time,kind,subject,severity,horizon,changed_at,cleared_at,summary"


def write_history(state: Path, out: Path, skipped: records.Skipped) -> Counter[str]:
    """The number of rows in each file, or folder of bars. Unreadable records go in `skipped`."""
    counts: Counter[str] = Counter()

    def write(name: str, header: str, rows: Iterable[Sequence[object]]) -> None:
        def counted() -> Iterator[Sequence[object]]:
            for row in rows:
                counts[name] += 1
                yield [str(cell).lower() if isinstance(cell, bool) else cell for cell in row]

        counts[name] = 0
        write_csv(make_folder(out) / name, header, counted())

    with reading(state) as database:
        forecasts = (
            entry
            for horizon in records.read_horizons(database)
            for entry in judge_forecasts(database, horizon, 0, END_OF_TIME, skipped)
        )
        write("forecasts.csv", _RISK, _risk_rows(forecasts))
        prices = finest_bars(database, 0, END_OF_TIME)
        shown = (
            e
            for record in records.read_shown(database, skipped=skipped)
            for e in judge_shown(record, prices, partial(prices_shown, database))
        )
        write("shown.csv", _RISK, _risk_rows(shown))
        write("alarms.csv", _ALARMS, _alarm_rows(stored_incidents(database, None, skipped)))
        events = read_events(database, EventQuery(), skipped)
        write("events.csv", ",".join(Event.__struct_fields__), map(_event_row, events))
        for key, seconds in read_spans(database):
            (symbol, category), bars = Contract.of(key).labels, read_bars(database, (key, seconds))
            folder = f"{category}-{format_duration(seconds)}/"
            if len(bars):
                write_bars(make_folder(out / folder) / f"{symbol}.csv", bars)
                counts[folder] += len(bars)
    return counts


def _risk_rows(entries: Iterable[PastEntry]) -> Iterator[Sequence[object]]:
    for e in entries:
        for level in [astuple(level) for level in e.risk] or [(None,) * 4]:
            yield (e.time, e.portfolio, e.horizon_seconds, e.published, e.missing, e.loss, *level)


def _event_row(event: Event) -> Sequence[object]:
    return [encode(x).decode() if isinstance(x, dict | list) else x for x in astuple(event)]


def _alarm_rows(incidents: Iterable[IncidentEntry]) -> Iterator[Sequence[object]]:
    for incident in incidents:
        for f in (incident, *incident.joined):
            what = (f.time, f.kind, f.subject, f.severity, f.horizon, f.changed_at)
            yield (incident.id, *what, incident.cleared_at, f.summary)
