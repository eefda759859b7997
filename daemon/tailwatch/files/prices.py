"""DATA: a folder with a file for each symbol, or one wide file with a column of closes for each."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from tailwatch.core.symbols import choose_symbols, clean_symbol
from tailwatch.files import cells
from tailwatch.files.names import SUFFIX, symbol_of
from tailwatch.files.table import UNSTATED, Dialect, Table, read_table, without_collection
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.times import MINUTE, format_duration, format_time
from tailwatch_engine.data.bars import Bars, Trades, joined

# Each column's spellings, best first, with case, spaces and punctuation removed.
_SPELLINGS = {
    "time": (
        "timestamp",
        "opentime",
        "starttime",
        "start",
        "unix",
        "datetime",
        "date",
        "time",
        "timeutc",
        "dateutc",
        "ts",
        "t",
    ),
    "open": ("open", "openprice", "o"),
    "high": ("high", "highprice", "h"),
    "low": ("low", "lowprice", "l"),
    "close": ("close", "closeprice", "adjclose", "last", "price", "c"),
    "volume": ("volume", "vol", "v", "size"),
    "side": ("side",),  # only a dump of trades has one
}


@without_collection()
def read_prices(
    data: Path, symbols: Sequence[str] | None = None, dialect: Dialect = UNSTATED
) -> dict[str, Bars]:
    """The bars of `symbols`, or of every symbol there, all at the coarsest of their sizes."""
    if data.is_dir():
        files = _files_by_symbol(data)
        found = {
            s: _read_parts(files[s], dialect) for s in choose_symbols(data, list(files), symbols)
        }
    else:
        table = read_table(data, dialect=dialect)
        if "close" in _find_columns(table):
            found = {
                s: _read_symbol(table) for s in choose_symbols(data, [symbol_of(data)], symbols)
            }
        else:
            found = _read_wide(table, symbols)
    coarsest = max(bars.seconds for bars in found.values())
    with error_context(data):
        found = {symbol: bars.coarsen(coarsest) for symbol, bars in found.items()}
    for symbol, bars in found.items():
        if not len(bars):
            raise InputError(
                f"{data}: {symbol} has less than one bar of {format_duration(coarsest)}"
            )
    return found


@without_collection()
def read_one(
    data: Path, symbol: str | None = None, dialect: Dialect = UNSTATED
) -> tuple[str, Bars | Trades]:
    """One symbol, by default BTC or else the first. A dump of trades stays as trades."""
    files = _files_by_symbol(data) if data.is_dir() else {symbol_of(data): [data]}
    wanted = [symbol] if symbol else None
    if data.is_dir():
        tables = [read_table(p, dialect=dialect) for p in files[_first(data, list(files), wanted)]]
    else:
        tables = [read_table(data, dialect=dialect)]
        if "close" not in _find_columns(tables[0]):
            wide = _read_wide(tables[0], wanted)
            symbol = _first(data, list(wide), wanted)
            return symbol, wide[symbol]
    symbol, paths = _first(data, list(files), wanted), [table.path for table in tables]
    parts = [_read_records(table) for table in tables]
    dumps = [part for part in parts if isinstance(part, Trades)]
    if len(dumps) == len(parts):
        return symbol, _join_trades(paths, dumps)
    return symbol, _join_bars(paths, list(map(_as_bars, parts)))


def _first(data: Path, there: list[str], wanted: Sequence[str] | None) -> str:
    return min(
        choose_symbols(data, there, wanted), key=lambda symbol: not symbol.startswith("BTCUSD")
    )


def _join_trades(paths: list[Path], parts: list[Trades]) -> Trades:
    ordered = sorted(zip(paths, parts, strict=True), key=lambda each: each[1].microseconds[0])
    for (path, before), (other, after) in pairwise(ordered):
        if after.microseconds[0] <= before.microseconds[-1]:
            raise InputError(f"{path} and {other.name} hold trades of the same time")
    columns = zip(*((t.microseconds, t.prices, t.sizes) for _, t in ordered), strict=True)
    return Trades(*map(np.concatenate, columns))


def _files_by_symbol(folder: Path) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if SUFFIX.search(path.name) and not path.name.startswith(".") and path.is_file():
            files.setdefault(symbol_of(path), []).append(path)
    if not files:
        raise InputError(f"{folder}: holds no CSV, JSON, Parquet or Feather file")
    return files


def _read_parts(paths: list[Path], dialect: Dialect) -> Bars:
    return _join_bars(paths, [_read_symbol(read_table(path, dialect=dialect)) for path in paths])


def _join_bars(paths: list[Path], parts: list[Bars]) -> Bars:
    """Join one symbol's files, such as an exchange's monthly ones."""
    for (path, bars), (other_path, other) in combinations(zip(paths, parts, strict=True), 2):
        both = f"{path} and {other_path.name} are both {symbol_of(path)}"
        if bars.seconds != other.seconds:
            raise InputError(f"{both}, in bars of different sizes")
        times, ours, theirs = np.intersect1d(bars.starts, other.starts, return_indices=True)
        if len(clashes := times[bars.close[ours] != other.close[theirs]]):
            raise InputError(f"{both}, and differ at {format_time(clashes[0])}")
    return joined(parts)


def _find_columns(table: Table) -> dict[str, int]:
    return {"time": 0} | table.find(_SPELLINGS)


def _read_symbol(table: Table) -> Bars:
    return _as_bars(_read_records(table))


def _as_bars(records: Bars | Trades) -> Bars:
    return records.bars(MINUTE) if isinstance(records, Trades) else records


def _read_records(table: Table) -> Bars | Trades:
    columns = _find_columns(table)
    if "close" not in columns:
        raise InputError(f"{table.path}: has no close column; it has {', '.join(table.names)}")
    times = cells.times(table, columns.pop("time"))
    is_trades = columns.pop("side", None) is not None
    values = {role: (table.names[c], cells.numbers(table, c)) for role, c in columns.items()}
    return _from_trades(table, times, values) if is_trades else _assemble(table, times, values)


def _from_trades(table: Table, times: Floats, columns: dict[str, tuple[str, Floats]]) -> Trades:
    """Trades that share a time keep the file's order, whichever way it runs."""
    _check_positive(table, columns)
    prices = columns["close"][1]
    rows = np.flatnonzero(np.isfinite(prices))[:: 1 if times[0] <= times[-1] else -1]
    rows = rows[times[rows].argsort(kind="stable")]
    if not len(rows):
        raise InputError(f"{table.path}: has no trade with a price")
    sizes = columns["volume"][1] if "volume" in columns else np.full(len(prices), np.nan)
    return Trades(np.round(times[rows] * 1e6).astype(np.int64), prices[rows], sizes[rows])


def _read_wide(table: Table, symbols: Sequence[str] | None) -> dict[str, Bars]:
    time = _find_columns(table)["time"]
    names = [
        clean_symbol(name)
        if index != time and any(map(cells.NUMBER.fullmatch, table.column(index)))
        else ""
        for index, name in enumerate(table.names)
    ]
    starts, found = cells.times(table, time), {}
    for symbol in choose_symbols(table.path, list(filter(None, names)), symbols):
        if names.count(symbol) > 1:
            raise InputError(f"{table.path}: has two columns of {symbol}")
        closes = cells.numbers(table, names.index(symbol))
        found[symbol] = _assemble(table, starts, {"close": (symbol, closes)})
    if not found:
        raise InputError(f"{table.path}: has no column of prices")
    return found


def _check_positive(table: Table, columns: dict[str, tuple[str, Floats]]) -> None:
    for role, (name, column) in columns.items():
        wrong = np.isinf(column) | (column < 0 if role == "volume" else column <= 0)
        if wrong.any():
            raise table.error(
                int(wrong.argmax()), f"{name} is {column[wrong.argmax()]:g}, and must be positive"
            )


def _assemble(table: Table, times: Floats, columns: dict[str, tuple[str, Floats]]) -> Bars:
    """Sort, and drop exact repeats and rows without a close. Name the row of anything worse."""
    _check_positive(table, columns)
    (close_name, close), starts = columns["close"], np.round(times).astype(np.int64)
    values = {
        role: column if role == "volume" else np.where(np.isnan(column), close, column)
        for role, (_, column) in columns.items()
    }
    rows = np.flatnonzero(np.isfinite(close))
    rows = rows[starts[rows].argsort(kind="stable")]
    repeats = np.flatnonzero(np.diff(starts[rows]) == 0)
    for earlier, later in zip(rows[repeats], rows[repeats + 1], strict=True):
        if any(v[earlier] != v[later] for role, v in values.items() if role != "volume"):
            raise table.error(
                later,
                f"conflicts with row {table.lines[earlier]}, also for {format_time(starts[later])}",
            )
    rows = np.delete(rows, repeats + 1)
    if len(rows) < 2:
        raise InputError(f"{table.path}: {close_name} has fewer than two prices")
    steps, counts = np.unique(np.diff(starts[rows]), return_counts=True)
    picked = {role: column[rows] for role, column in values.items()}
    with error_context(table.path):
        return Bars.of(int(steps[counts.argmax()]), starts[rows], **picked)
