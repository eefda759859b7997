"""What the daemon stores as it runs, and loads when it starts."""

import logging
import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from yarl import URL

from tailwatch.api.alarm_documents import IncidentEntry, incident_entry
from tailwatch.books.equity import StoredMarks
from tailwatch.books.pushed import StoredPush, doubt_pushes
from tailwatch.books.splits import HeldSizes
from tailwatch.core.symbols import is_surface
from tailwatch.hedging.life import Life
from tailwatch.market.feed import FeedBatch
from tailwatch.market.origin import is_same_market
from tailwatch.report.history import History, point_of
from tailwatch.report.report import Report
from tailwatch.service.crash_bars import StoredCrashes
from tailwatch.service.event_log import Recorded
from tailwatch.service.monitor_driver import Step
from tailwatch.service.profits import StoredProfit
from tailwatch.settings import EXAMPLE, Settings
from tailwatch.store import bar_blocks, bar_rows, bars, events, records
from tailwatch.store.checkpoints import Checkpoints, unpack_part
from tailwatch.store.damage import Damaged, checked_series, noticing_damage
from tailwatch.store.folder import StateFolder
from tailwatch.store.persistent_dict import PersistentDict, decode
from tailwatch.store.salvage import RowFilters
from tailwatch.store.writer import Writer
from tailwatch_engine.alarms.incidents import Incident
from tailwatch_engine.core.times import HOUR
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.breaks import Restatement
from tailwatch_engine.data.history import Series, with_slack
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers
from tailwatch_engine.monitor.checkpoint import Checkpoint

log = logging.getLogger(__name__)

_PUSH_WAIT = 8.0  # for a slow disk, before a push is answered as not stored
_PROPOSAL_WAIT = 30.0  # and before a proposal is said to be held up by it


@dataclass(frozen=True)
class RestoredState:
    """What the last process left."""

    bars: Mapping[Series, Bars] = field(default_factory=dict)  # of the series that are whole
    checkpoint: Checkpoint | None = None
    points: Mapping[int, list[records.Point]] = field(default_factory=dict)
    surfaces: Mapping[str, Bars] = field(default_factory=dict)  # of implied levels and skews


class Journal:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._rest_url = settings, settings.bybit.rest_url
        host = URL(self._rest_url).host or ""
        self._folder = StateFolder(settings.state_dir, host, self._readable, self._other_market)
        self.writer = Writer(self._folder, bars.mark_all_incomplete)
        self.symbols = PersistentDict(self.writer, "symbols", int)
        self.pushed = PersistentDict(
            self.writer,
            "pushed",
            StoredPush,
            spare=settings.state_dir / "pushed.spare",
            flush_timeout=_PUSH_WAIT,
        )
        self.marks = PersistentDict(
            self.writer, "marks", StoredMarks, spare=settings.state_dir / "marks.spare"
        )
        self.hedges = PersistentDict(self.writer, "lives", Life, flush_timeout=_PROPOSAL_WAIT)
        self.missed_pushes: set[str] = set()  # the books whose latest push only the spare copy had
        self.sizes = PersistentDict(self.writer, "sizes", HeldSizes)
        self.restatements = PersistentDict(self.writer, "restatements", Restatement)
        self.risk_tiers = PersistentDict(self.writer, "risk_tiers", RiskTiers)
        self.collateral_tiers = PersistentDict(self.writer, "collateral_tiers", CollateralTiers)
        self.crashes = PersistentDict(self.writer, "crashes", StoredCrashes)
        self.profits = PersistentDict(self.writer, "profits", StoredProfit)
        self.recorded = PersistentDict(self.writer, "recorded", Recorded)
        self._dicts: list[PersistentDict[Any]] = [
            self.recorded,
            self.profits,
            self.symbols,
            self.pushed,
            self.marks,
            self.hedges,
            self.sizes,
            self.restatements,
            self.risk_tiers,
            self.collateral_tiers,
            self.crashes,
        ]
        self._checkpoints = Checkpoints(self.writer)
        self._whole: dict[Series, int] = {}
        self._incidents: dict[int, Incident] = {}
        self._pruned = 0

    def load(self, needed: Mapping[int, int]) -> RestoredState:
        """Fill the persistent dictionaries, and read this much history at each size of bar.

        A damaged file is rebuilt. One that cannot be opened gives a cold start and an alert.
        """
        try:
            try:
                with noticing_damage():
                    return self._load(self._folder.database(), needed)
            except Damaged as error:
                self._folder.set_aside(str(error))
            with noticing_damage():
                return self._load(self._folder.database(), needed)
        except (sqlite3.Error, OSError, Damaged) as error:
            log.error("cannot open %s: %s; starting cold", self._folder.file, error)
            self.writer.fault = str(error)
        is_new = _is_absent(self._folder.file)
        self._resume({stored.name: {} for stored in self._dicts} if is_new else {})
        return RestoredState()

    def _load(self, database: sqlite3.Connection, needed: Mapping[int, int]) -> RestoredState:
        contents = {stored.name: stored.read(database) for stored in self._dicts}
        whole = {}
        for series, span in bars.read_spans(database).items():
            symbol, bar = series
            if symbol in contents[self.symbols.name] and span >= needed.get(bar, span + 1):
                since = (bars.last_start(database, series) or 0) - with_slack(needed[bar])
                whole[series] = bars.read_bars(database, series, since)
        restored = RestoredState(
            {series: held for series, held in whole.items() if len(held)},
            self._checkpoints.read(database),
            {h: records.read_latest_points(database, h) for h in records.read_horizons(database)},
            {
                s[0]: bars.read_bars(database, s)
                for s in bars.read_spans(database)
                if is_surface(s[0])
            },
        )
        self._resume(contents)
        return restored

    def _resume(self, contents: Mapping[str, Mapping[str, Any]]) -> None:
        """`contents` are those of the dictionaries that could be read, by name."""
        had_spare = {stored: stored.resume(contents.get(stored.name)) for stored in self._dicts}
        came = {name: push.came for name, push in contents.get(self.pushed.name, {}).items()}
        self.missed_pushes = {
            n for n, push in self.pushed.values.items() if came.get(n) != push.came
        }
        if contents and self._folder.was_damaged and not had_spare[self.pushed]:
            doubt_pushes(self.pushed, self._settings)
        # The first release accepted pushes to the example portfolio. Keep such a push.
        names_no_portfolio = not self._settings.without_example().portfolios
        if names_no_portfolio and (kept := self.pushed.values.get(EXAMPLE)):
            self.pushed.keep({**self.pushed.values, EXAMPLE: replace(kept, replaces="")})

    def _readable(self) -> RowFilters:
        """What is carried over from a damaged file: every row that can be read."""
        dicts = {stored.name: stored for stored in self._dicts}
        return {
            "origin": lambda row: isinstance(row[0], str),
            "shelves": lambda row: row[0] in dicts and [dicts[row[0]].parse(*row[1:])],
            "series": checked_series,
            "bars": bar_rows.checked,
            "bar_blocks": bar_blocks.checked,
            "checkpoints": lambda row: [unpack_part(*row)],
            "forecasts": lambda row: isinstance(row[0], int) and records.parse_point(row[2]),
            "shown": lambda row: records.parse_shown(row[1]),
            "events": lambda row: isinstance(row[0], int) and events.parse_event(row[4]),
            "alarms": lambda row: decode(row[3], IncidentEntry),
        }

    def _other_market(self, database: sqlite3.Connection, host: str) -> RowFilters | None:
        """From another market's file, carry over only the pushed books, which hold no prices."""
        if is_same_market(host, self._rest_url, bars.latest_bars(database)):
            return None
        self.marks.discard_spare()
        readable = self._readable()["shelves"]
        return {"shelves": lambda row: row[0] == self.pushed.name and readable(row)}

    def record(self, batch: FeedBatch, step: Step, report: Report, history: History) -> None:
        """Store one refresh as one transaction, and add its forecasts to `history`."""
        self._record_bars(batch, report)
        on_show: dict[int, list[str]] = {h.horizon: [] for h in report.snapshot.horizons}
        for h, risk in report.risks():
            on_show[h.horizon] += [risk.portfolio] * bool(risk.measures)
        points = [(f.horizon, point_of(f, (), recomputed=True)) for f in step.backcasts]
        points += [(f.horizon, point_of(f, on_show[f.horizon])) for f in step.forecasts]
        history.keep_only(on_show)
        for horizon, point in points:
            history.add(horizon, point)
            self.writer.append(partial(records.write_point, horizon, point))
        if step.checkpoint:
            self._checkpoints.keep(step.checkpoint)
            self._record_incidents(report.snapshot.alarms.incidents)

    def record_shown(self, shown: records.Shown) -> None:
        self.writer.append(partial(records.write_shown, shown), 2_000 * len(shown.risks))

    def record_surfaces(self, closed: Iterable[tuple[str, Bars]]) -> None:
        for name, bar in closed:
            self.writer.append(partial(bars.write_bars, name, bar))

    def _record_bars(self, batch: FeedBatch, report: Report) -> None:
        needed = report.config.history_needed
        self._whole = {s: span for s, span in self._whole.items() if s in report.feed.series}
        for symbol, closed, _ in batch.bars:
            series, span = (symbol, closed.seconds), needed[closed.seconds]
            self.writer.append(partial(bars.write_bars, symbol, closed), closed.values.nbytes)
            # A series' first batch holds its whole history.
            if self._whole.get(series) != span:
                self._whole[series] = span
                self.writer.append(partial(bars.mark_whole, series, span))
            # Prune by a bar's time. A frame dated in the far future must not erase the past.
            if len(closed) and closed.end >= self._pruned + HOUR:
                now, retention = closed.end, report.settings.retention
                self._pruned = now
                self.writer.append(
                    partial(bars.prune_bars, now, retention, needed, report.config.symbols)
                )
                self.writer.append(partial(records.prune_records, now, retention))
                kept = max(retention, report.settings.event_retention)
                self.writer.append(partial(events.prune_events, now - kept))

    def _record_incidents(self, incidents: tuple[Incident, ...]) -> None:
        for incident in incidents:
            if self._incidents.get(incident.id) is not incident:
                first = incident.alarms[0]
                name = f"{first.kind} {first.horizon} {first.subject}"
                self.writer.append(
                    partial(
                        records.write_alarm,
                        first.time,
                        name,
                        incident.cleared_at,
                        incident_entry(incident),
                    )
                )
        self._incidents = {incident.id: incident for incident in incidents}


def _is_absent(file: Path) -> bool:
    """False too if that cannot be told, as in a folder that may not be read."""
    try:
        file.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False
