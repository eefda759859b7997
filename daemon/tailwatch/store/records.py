"""What was said, and when: forecasts at each close, the figures on show, and incidents."""

import logging
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from tailwatch.core.contracts import Contract
from tailwatch.core.encoding import encode
from tailwatch.core.profit import Profit
from tailwatch.store import codec
from tailwatch.store.damage import Damaged
from tailwatch.store.format import END_OF_TIME
from tailwatch.store.persistent_dict import decode
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import MINUTE, parse_time
from tailwatch_engine.portfolio.option import QuotedOption
from tailwatch_engine.portfolio.positions import Portfolio, Position

log = logging.getLogger(__name__)

_Record = TypeVar("_Record")
Skipped = list[str]  # why each record that was passed over cannot be read

POINTS_KEPT = 300  # for each horizon, whatever the retention
_RECORD_LASTS = 2 * MINUTE  # one is made every minute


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
    nu: dict[str, float] = {}
    delta: dict[str, float] = {}

    def succeeding(self, earlier: "Point | None", previous: "Point | None") -> "Point":
        """Merge this recomputed point with the `earlier` one. `previous` is one horizon older.

        A figure that was published never changes, and nor does the loss that followed it.
        """
        if not earlier:
            return self
        if self.recomputed:
            return earlier
        judged = previous.published if previous else []
        return replace(
            self,
            risk=self.risk | {n: v for n, v in earlier.risk.items() if n in earlier.published},
            losses=self.losses | {n: v for n, v in earlier.losses.items() if n in judged},
            rho=self.rho | earlier.rho if earlier.published else self.rho,
            nu=self.nu | earlier.nu if earlier.published else self.nu,
            delta=self.delta | earlier.delta if earlier.published else self.delta,
            published=list(dict.fromkeys([*earlier.published, *self.published])),
        )


class ShownRisk(Struct):
    portfolio: str
    horizon: int
    missing: str
    risk: list[Level]
    shares: dict[str, float] = {}  # the largest parts of its highest VaR, by symbol


class ShownPosition(Struct, array_like=True):
    key: str
    size: float
    entry_price: float | None

    def position(self, last_price: float | None = None) -> Position:
        return Contract.of(self.key).position(self.size, self.entry_price, None, last_price)


class ShownLimit(Struct):
    """`value` and `bound` are in the figure's unit, and `figure` is the value in words."""

    description: str
    value: float | None
    bound: float | None
    use: float | None
    figure: str
    name: str = ""  # as in events. Unlike its description, it does not change with its bound.


class ShownMargin(Struct):
    balance: float
    maintenance: float
    rate: float


class ShownCrash(Struct):
    name: str
    title: str
    loss: float
    liquidated: bool | None


class ShownBook(Struct):
    """What is unknown is None. A firm's positions are those of the books `within` it."""

    positions: list[ShownPosition] | None
    within: list[str]
    equity: float | None
    profit: Profit | None
    limits: list[ShownLimit]
    margin: ShownMargin | None
    liquidation_move: float | None  # the benchmark's nearest
    crashes: list[ShownCrash]  # the worst few
    in_doubt: bool


class Shown(Struct):
    """The live figures at one moment, with the dollars and prices by which they can be judged."""

    time: int
    risks: list[ShownRisk]
    exposures: dict[str, dict[str, float]]
    prices: dict[str, float]
    # Only before format 6: the `PortfolioRisk.positions` of those that had any, packed.
    positions: dict[str, bytes] = {}
    # The rest are empty before format 6.
    books: dict[str, ShownBook] = {}
    # Of each option that is held: the numbers of its `QuotedOption`.
    quotes: dict[str, list[float]] = {}
    benchmark: str = ""
    tails: dict[int, dict[str, tuple[float, float]]] = {}  # by horizon, as `Tails`
    calendar: list[tuple[int, str]] = []  # the events of the next two days
    source: str = ""

    def positions_of(self, name: str) -> list[tuple[str, ShownPosition]] | None:
        """Each with the book that holds it."""
        books = [(each, self.books[each].positions) for each in self.books[name].within or [name]]
        found = [(owner, position) for owner, held in books for position in held or ()]
        return None if any(held is None for _, held in books) else found

    def quoted_options(self) -> dict[str, QuotedOption]:
        options = ((key, Contract.of(key).option) for key in self.quotes)
        return {key: QuotedOption(each, *self.quotes[key]) for key, each in options if each}

    def valued_positions(self, name: str) -> tuple[Position, ...]:
        """As the engine had them. Empty if the book is linear, since `exposures` then serve."""
        if name not in self.books:
            return codec.unpack(self.positions[name]) if name in self.positions else ()
        held, quoted = self.positions_of(name) or (), self.quoted_options()
        found = tuple(
            Position(each.key, each.size, instrument=quoted[each.key])
            if each.key in quoted
            else each.position()
            for _, each in held
        )
        return () if Portfolio(name, found).is_linear else found


def parse_point(text: str) -> Point:
    point = decode(text, Point)
    try:
        parse_time(point.time)
    except InputError as error:
        raise Damaged(f"a stored record is unreadable: {error}") from None
    return point


def parse_shown(zipped: bytes) -> Shown:
    try:
        return decode(zlib.decompress(zipped), Shown)
    except (zlib.error, TypeError) as error:
        raise Damaged(f"a stored record is unreadable: {error}") from None


def readable(
    rows: Iterable[tuple[Any]], parse: Callable[[Any], _Record], skipped: Skipped | None
) -> Iterator[_Record]:
    """One record that cannot be read does not hide the others. It is added to `skipped`."""
    for (stored,) in rows:
        try:
            yield parse(stored)
        except Damaged as error:
            log.error("%s; it is left out", error)
            if skipped is not None:
                skipped.append(str(error))


def write_point(horizon: int, point: Point, database: sqlite3.Connection) -> None:
    time = parse_time(point.time)
    query = "SELECT time, json FROM forecasts WHERE horizon = ? AND time IN (?, ?)"
    rows = database.execute(query, (horizon, time, time - horizon)).fetchall()
    stored = {when: parse_point(text) for when, text in rows}
    point = point.succeeding(stored.get(time), stored.get(time - horizon))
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
    database: sqlite3.Connection,
    horizon: int,
    start: int = 0,
    end: int = END_OF_TIME,
    skipped: Skipped | None = None,
) -> Iterator[Point]:
    query = "SELECT json FROM forecasts WHERE horizon = ? AND time >= ? AND time < ? ORDER BY time"
    return readable(database.execute(query, (horizon, start, end)), parse_point, skipped)


def read_latest_points(database: sqlite3.Connection, horizon: int) -> list[Point]:
    query = "SELECT json FROM forecasts WHERE horizon = ? ORDER BY time DESC LIMIT ?"
    rows = database.execute(query, (horizon, POINTS_KEPT)).fetchall()
    return [parse_point(text) for (text,) in reversed(rows)]


def write_shown(shown: Shown, database: sqlite3.Connection) -> None:
    """The latest record within a second wins. If the clock goes back, nothing is overwritten."""
    database.execute(
        """INSERT INTO shown VALUES (?, ?) ON CONFLICT (time) DO UPDATE
        SET zipped_json = excluded.zipped_json WHERE time = (SELECT max(time) FROM shown)""",
        (shown.time, zlib.compress(encode(shown))),
    )


def read_shown(
    database: sqlite3.Connection,
    start: int = 0,
    end: int = END_OF_TIME,
    skipped: Skipped | None = None,
) -> Iterator[Shown]:
    query = "SELECT zipped_json FROM shown WHERE time >= ? AND time < ? ORDER BY time"
    return readable(database.execute(query, (start, end)), parse_shown, skipped)


def shown_span(database: sqlite3.Connection) -> tuple[int, int] | None:
    """The times of the first record and the last."""
    query = "SELECT (SELECT min(time) FROM shown), (SELECT max(time) FROM shown)"
    first, last = database.execute(query).fetchone()
    return None if first is None else (first, last)


def read_last_shown(
    database: sqlite3.Connection, time: int, skipped: Skipped | None = None
) -> Shown | None:
    """The last record by this time, unless it is too old to say what was then on show."""
    query = "SELECT zipped_json FROM shown WHERE time BETWEEN ? AND ? ORDER BY time DESC"
    rows = database.execute(query, (time - _RECORD_LASTS, time))
    return next(readable(rows, parse_shown, skipped), None)


def write_alarm(
    time: int, name: str, cleared: int | None, entry: Struct, database: sqlite3.Connection
) -> None:
    database.execute(
        "REPLACE INTO alarms VALUES (?, ?, ?, ?)", (time, name, cleared, encode(entry).decode())
    )


def read_alarms(
    database: sqlite3.Connection,
    active_at: int | None = None,
    kind: type = dict[str, Any],
    skipped: Skipped | None = None,
) -> list[str]:
    """As JSON that can be read as a `kind`, oldest first."""
    query = """SELECT json FROM alarms
        WHERE :at IS NULL OR time <= :at AND coalesce(cleared > :at, 1) ORDER BY time, name"""

    def checked(text: str) -> str:
        decode(text, kind)
        return text

    return list(readable(database.execute(query, {"at": active_at}), checked, skipped))


def prune_records(now: int, retention: int, database: sqlite3.Connection) -> None:
    for horizon in read_horizons(database):
        before = now - max(retention, POINTS_KEPT * horizon)
        database.execute("DELETE FROM forecasts WHERE horizon = ? AND time < ?", (horizon, before))
    database.execute("DELETE FROM shown WHERE time < ?", (now - retention,))
    database.execute("DELETE FROM alarms WHERE cleared < ?", (now - retention,))
