"""What was said, and when: forecasts at each close, the figures on show, and incidents."""

import sqlite3
import zlib
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.encoding import encode
from tailwatch.store.format import END_OF_TIME, Damaged
from tailwatch.store.shelf import decode
from tailwatch_engine.times import parse_time

POINTS_KEPT = 300  # for each horizon, whatever the retention


class Level(Struct):
    confidence: float
    var: float
    cvar: float


class Point(Struct):
    """A forecast from closed bars alone. `losses` are those of the horizon that ended at `time`.

    `published` names the portfolios whose forecast was on show at its time. The others' were made
    afterwards, as after an outage. A `recomputed` point is from before the daemon first started,
    and uses a fit that has seen its outcome.
    """

    time: str
    recomputed: bool
    risk: dict[str, list[Level]]
    losses: dict[str, float]
    rho: dict[str, float]
    published: list[str]

    def succeeding(self, earlier: "Point | None") -> "Point":
        """A forecast that is made again was published if the same one was the first time."""
        if not earlier:
            return self
        if self.recomputed:
            return earlier
        same = [
            name for name in earlier.published if _agree(earlier.risk[name], self.risk.get(name))
        ]
        return replace(self, published=list(dict.fromkeys([*same, *self.published])))


def _agree(ours: list[Level], theirs: list[Level] | None) -> bool:
    return len(ours) == len(theirs or ()) and all(
        abs(a.var - b.var) <= 1e-6 * abs(a.var) for a, b in zip(ours, theirs or (), strict=True)
    )


class ShownRisk(Struct):
    portfolio: str
    horizon: int
    missing: str
    risk: list[Level]


class Shown(Struct):
    """The live figures at one moment, with the dollars and prices by which they can be judged."""

    time: int
    risks: list[ShownRisk]
    exposures: dict[str, dict[str, float]]
    prices: dict[str, float]


def write_point(horizon: int, point: Point, database: sqlite3.Connection) -> None:
    time = parse_time(point.time)
    point = point.succeeding(next(read_points(database, horizon, time, time + 1), None))
    database.execute(
        "REPLACE INTO forecasts VALUES (?, ?, ?)", (horizon, time, encode(point).decode())
    )


def read_horizons(database: sqlite3.Connection) -> list[int]:
    horizons = [0]
    query = "SELECT min(horizon) FROM forecasts WHERE horizon > ?"  # DISTINCT would read every row
    while horizon := database.execute(query, horizons[-1:]).fetchone()[0]:
        horizons.append(horizon)
    return horizons[1:]


def read_points(
    database: sqlite3.Connection, horizon: int, start: int = 0, end: int = END_OF_TIME
) -> Iterator[Point]:
    query = "SELECT json FROM forecasts WHERE horizon = ? AND time >= ? AND time < ? ORDER BY time"
    return (decode(text, Point) for (text,) in database.execute(query, (horizon, start, end)))


def read_latest_points(database: sqlite3.Connection, horizon: int) -> list[Point]:
    query = "SELECT json FROM forecasts WHERE horizon = ? ORDER BY time DESC LIMIT ?"
    rows = database.execute(query, (horizon, POINTS_KEPT)).fetchall()
    return [decode(text, Point) for (text,) in reversed(rows)]


def write_shown(shown: Shown, database: sqlite3.Connection) -> None:
    zipped = zlib.compress(encode(shown))
    database.execute("REPLACE INTO shown VALUES (?, ?)", (shown.time, zipped))


def read_shown(
    database: sqlite3.Connection, start: int = 0, end: int = END_OF_TIME
) -> Iterator[Shown]:
    query = "SELECT zipped_json FROM shown WHERE time >= ? AND time < ? ORDER BY time"
    for (zipped,) in database.execute(query, (start, end)):
        try:
            yield decode(zlib.decompress(zipped), Shown)
        except zlib.error as error:
            raise Damaged(f"a stored record is unreadable: {error}") from None


def write_alarm(
    time: int, name: str, cleared: int | None, entry: Struct, database: sqlite3.Connection
) -> None:
    database.execute(
        "REPLACE INTO alarms VALUES (?, ?, ?, ?)", (time, name, cleared, encode(entry).decode())
    )


def read_alarms(database: sqlite3.Connection, active_at: int | None = None) -> list[str]:
    """As JSON, oldest first."""
    query = """SELECT json FROM alarms
        WHERE :at IS NULL OR time <= :at AND coalesce(cleared > :at, 1) ORDER BY time, name"""
    return [text for (text,) in database.execute(query, {"at": active_at})]


def prune_records(now: int, retention: int, database: sqlite3.Connection) -> None:
    for horizon in read_horizons(database):
        before = now - max(retention, POINTS_KEPT * horizon)
        database.execute("DELETE FROM forecasts WHERE horizon = ? AND time < ?", (horizon, before))
    database.execute("DELETE FROM shown WHERE time < ?", (now - retention,))
    database.execute("DELETE FROM alarms WHERE cleared < ?", (now - retention,))
