"""The file's format: its tables, its version, and opening it safely."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from tailwatch.store import bar_blocks, bar_rows
from tailwatch.store.damage import Damaged, noticing_damage
from tailwatch.store.hedge_migration import join_proposals_and_ledgers
from tailwatch_engine.core.errors import InputError

FILE_NAME = "tailwatch.sqlite"
END_OF_TIME = 2**62

_APPLICATION_ID = int.from_bytes(b"TLWT")
_LONGEST_CHECK = 0.25  # seconds; damage that the check does not reach is found when it is read
_BUSY_WAIT = 2.0

# Times are the exchange's, in epoch seconds.
_FIRST_TABLES = (
    """CREATE TABLE bars (symbol TEXT, seconds INTEGER, start INTEGER,
        open REAL, high REAL, low REAL, close REAL, volume REAL,
        PRIMARY KEY (symbol, seconds, start)) WITHOUT ROWID""",
    # `span` is how far back from its last bar a series is known to be whole.
    """CREATE TABLE series (symbol TEXT, seconds INTEGER, span INTEGER,
        PRIMARY KEY (symbol, seconds)) WITHOUT ROWID""",
    "CREATE TABLE checkpoints (part TEXT PRIMARY KEY, packed BLOB)",
    """CREATE TABLE forecasts (horizon INTEGER, time INTEGER, json TEXT,
        PRIMARY KEY (horizon, time)) WITHOUT ROWID""",
    "CREATE TABLE shown (time INTEGER PRIMARY KEY, zipped_json BLOB)",
    """CREATE TABLE alarms (time INTEGER, name TEXT, cleared INTEGER, json TEXT,
        PRIMARY KEY (time, name))""",
    "CREATE TABLE shelves (shelf TEXT, name TEXT, json TEXT, PRIMARY KEY (shelf, name))",
    "CREATE TABLE origin (host TEXT)",
)


def _create(database: sqlite3.Connection) -> None:
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    for statement in _FIRST_TABLES:
        database.execute(statement)


def _allow_risk_factors(database: sqlite3.Connection) -> None:
    """No table changes. Checkpoints gain classes, which an older release would take for damage."""


def _allow_options(database: sqlite3.Connection) -> None:
    """No table changes. Checkpoints gain options, and bars gain implied levels and skews.

    A stored proposal may lift a hedge, which an older release would post as a hedge.
    """


def _keep_bars_in_blocks(database: sqlite3.Connection) -> None:
    database.execute(
        """CREATE TABLE bar_blocks (symbol TEXT, seconds INTEGER, first INTEGER,
            packed BLOB, checksum INTEGER, PRIMARY KEY (symbol, seconds, first))"""
    )
    for series in bar_rows.every_series(database):
        bar_blocks.write(database, series[0], bar_rows.read(database, series, 0, END_OF_TIME))
    database.execute("DROP TABLE bars")


def _record_events(database: sqlite3.Connection) -> None:
    """Also, what was shown gains limits, margin and positions."""
    database.execute(
        """CREATE TABLE events (time INTEGER, id TEXT UNIQUE, kind TEXT, portfolio TEXT,
            json TEXT)"""
    )
    database.execute("CREATE INDEX events_by_time ON events (time)")


# The nth takes format n to n + 1. Add to the end, and never change one that has been released.
MIGRATIONS: list[Callable[[sqlite3.Connection], None]] = [
    _create,
    _allow_risk_factors,
    _allow_options,
    _keep_bars_in_blocks,
    join_proposals_and_ledgers,
    _record_events,
]
_BLOCKS_SINCE, _EVENTS_SINCE = 4, 6


@contextmanager
def transaction(database: sqlite3.Connection) -> Iterator[None]:
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield


def connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, _BUSY_WAIT, isolation_level=None, check_same_thread=False, uri=True)


def readable_version(database: sqlite3.Connection) -> int | None:
    """None unless it is our file, in a format that this release knows."""
    owner, version = database.execute("PRAGMA application_id").fetchone()[0], _version(database)
    return version if owner == _APPLICATION_ID and 0 < version <= len(MIGRATIONS) else None


def has_bar_blocks(database: sqlite3.Connection) -> bool:
    """A file that is only read is not migrated, and so may still have a row for each bar."""
    return _version(database) >= _BLOCKS_SINCE


def has_events(database: sqlite3.Connection) -> bool:
    return _version(database) >= _EVENTS_SINCE


def open_to_write(path: Path, up_to: int | None = None) -> sqlite3.Connection:
    """Create it or bring it up to date. A newer format is refused before anything is written."""
    is_new = not path.exists()
    if not is_new and path.stat().st_size:
        with closing(open_to_read(path)) as reader:
            _check(reader)
    database = connect(path, "rwc")
    try:
        for setting in ("journal_mode = WAL", "synchronous = FULL", "journal_size_limit = 8000000"):
            database.execute(f"PRAGMA {setting}")
        for version in range(_version(database), up_to or len(MIGRATIONS)):
            with transaction(database):
                MIGRATIONS[version](database)
                database.execute(f"PRAGMA user_version = {version + 1}")
    except BaseException:
        database.close()
        if is_new and not path.stat().st_size:  # or it would later seem to have been cut short
            path.unlink()
        raise
    return database


def open_to_read(path: Path) -> sqlite3.Connection:
    """Only SQLite may open the file.

    Closing any other descriptor of it drops this process's locks. Another program would then take
    itself for the last user, and delete the write-ahead log while the daemon is using it.
    """
    path.stat()
    # Connecting creates files beside it, so first look for a newer format in the header. The header
    # may be half written, so only the connection that follows may report damage.
    with suppress(sqlite3.DatabaseError), closing(connect(path, "ro&immutable=1")) as header:
        if header.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID:
            _refuse_newer(path, _version(header))
    database = connect(path, "ro")
    try:
        owner = database.execute("PRAGMA application_id").fetchone()[0]
        if owner != _APPLICATION_ID and database.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise Damaged("it is another program's database")
        _refuse_newer(path, _version(database))
    except BaseException:
        database.close()
        raise
    return database


@contextmanager
def reading(place: Path) -> Iterator[sqlite3.Connection]:
    """One consistent view of a state folder or its file, whether or not a daemon is writing."""
    path = place / FILE_NAME if place.is_dir() else place
    try:
        with noticing_damage(), closing(open_to_read(path)) as database:
            if not _version(database):
                raise InputError(f"{path}: is empty; no daemon has stored anything there")
            database.execute("BEGIN")
            yield database
    except (Damaged, sqlite3.Error) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path}: does not exist; no daemon has stored anything there") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def is_state(place: Path) -> bool:
    return (place / FILE_NAME).is_file() or place.suffix == Path(FILE_NAME).suffix


def _version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _refuse_newer(path: Path, version: int) -> None:
    if version > len(MIGRATIONS):
        raise InputError(
            f"{path}: is in format {version}, from a newer Tailwatch; this one reads up to "
            f"{len(MIGRATIONS)}. It has not been touched: upgrade, or use another state_dir"
        )


def _check(database: sqlite3.Connection) -> None:
    deadline = time.monotonic() + _LONGEST_CHECK
    database.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
    try:
        verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_INTERRUPT:
            raise
    else:
        if verdict != "ok":
            raise Damaged(verdict.splitlines()[-1])
