"""DATA: a folder with a file for each symbol, or one wide file with a column of closes for each."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tailwatch.market.files import cells
from tailwatch.market.files.table import Table, read_table
from tailwatch.suggest import did_you_mean
from tailwatch.symbols import clean_symbol
from tailwatch_engine.bars import Bars
from tailwatch_engine.errors import InputError, blaming
from tailwatch_engine.numeric import Floats, Ints
from tailwatch_engine.times import format_time

_SUFFIX = re.compile(r"\.(csv|tsv|txt|json)(\.gz)?$", re.IGNORECASE)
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
    "volume": ("volume", "vol", "v"),
}


def read_prices(data: Path, symbols: Sequence[str] | None = None) -> dict[str, Bars]:
    """The bars of `symbols`, or of every symbol there, all at the coarsest of their sizes."""
    if data.is_dir():
        files = _files_by_symbol(data)
        found = {s: _read_symbol(read_table(files[s])) for s in _choose(data, list(files), symbols)}
    else:
        table = read_table(data)
        if "close" in _find_columns(table):
            found = {s: _read_symbol(table) for s in _choose(data, [_symbol_of(data)], symbols)}
        else:
            found = _read_wide(table, symbols)
    coarsest = max(bars.seconds for bars in found.values())
    with blaming(data):
        return {symbol: bars.coarsen(coarsest) for symbol, bars in found.items()}


def _symbol_of(path: Path) -> str:
    return clean_symbol(_SUFFIX.sub("", path.name))


def _files_by_symbol(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        wanted = _SUFFIX.search(path.name) and not path.name.startswith(".") and path.is_file()
        if wanted and (other := files.setdefault(_symbol_of(path), path)) != path:
            raise InputError(f"{folder}: {other.name} and {path.name} are both {_symbol_of(path)}")
    if not files:
        raise InputError(f"{folder}: holds no .csv, .tsv, .txt or .json file")
    return files


def _choose(data: Path, there: list[str], wanted: Sequence[str] | None) -> Sequence[str]:
    for symbol in wanted or ():
        if symbol not in there:
            hint = did_you_mean(symbol, there) or f"; it has {', '.join(there[:12])}"
            raise InputError(f"{data}: has no prices of {symbol}{hint}")
    return wanted or there


def _find_columns(table: Table) -> dict[str, int]:
    if table.find({"side": ("side",)}):
        raise InputError(f"{table.path}: holds trades, not bars")
    return {"time": 0} | table.find(_SPELLINGS)


def _read_symbol(table: Table) -> Bars:
    columns = _find_columns(table)
    if "close" not in columns:
        raise InputError(f"{table.path}: has no close column; it has {', '.join(table.names)}")
    starts = cells.times(table, columns.pop("time"))
    return _assemble(
        table,
        starts,
        {role: (table.names[c], cells.numbers(table, c)) for role, c in columns.items()},
    )


def _read_wide(table: Table, symbols: Sequence[str] | None) -> dict[str, Bars]:
    time = _find_columns(table)["time"]
    names = [
        clean_symbol(name)
        if index != time and any(map(cells.NUMBER.fullmatch, table.column(index)))
        else ""
        for index, name in enumerate(table.names)
    ]
    starts, found = cells.times(table, time), {}
    for symbol in _choose(table.path, list(filter(None, names)), symbols):
        if names.count(symbol) > 1:
            raise InputError(f"{table.path}: has two columns of {symbol}")
        closes = cells.numbers(table, names.index(symbol))
        found[symbol] = _assemble(table, starts, {"close": (symbol, closes)})
    if not found:
        raise InputError(f"{table.path}: has no column of prices")
    return found


def _assemble(table: Table, starts: Ints, columns: dict[str, tuple[str, Floats]]) -> Bars:
    """Sort, and drop exact repeats and rows without a close. Name the row of anything worse."""
    close_name, close = columns["close"]
    values = {}
    for role, (name, column) in columns.items():
        wrong = np.isinf(column) | (column < 0 if role == "volume" else column <= 0)
        if wrong.any():
            raise table.error(
                int(wrong.argmax()), f"{name} is {column[wrong.argmax()]:g}, and must be positive"
            )
        values[role] = column if role == "volume" else np.where(np.isnan(column), close, column)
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
    with blaming(table.path):
        return Bars.of(int(steps[counts.argmax()]), starts[rows], **picked)
