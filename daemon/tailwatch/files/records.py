"""Delimited text, JSON, Parquet or Feather, as rows of text cells."""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailwatch.files.text import SizeLimit, decode
from tailwatch_engine.core.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",")
_LINES_SNIFFED = 50
_MOST_CELLS = 100_000_000
_MOST_WRAPPERS = 5

# Of one row. Lists would take twice as long, since the garbage collector keeps visiting them.
Cells = tuple[str, ...]


class NoTableError(InputError):
    """The file holds something else, as against a table of the right kind with a fault in it."""


@dataclass(frozen=True)
class Records:
    rows: list[tuple[int, Cells]]  # each with its number
    delimiter: str = ""  # none where the format has numbers of its own
    written: float | None = None  # when, if it is an exchange's reply that says so
    others: tuple[str, ...] = ()  # the names of the other tables in it


def parse_records(path: Path, raw: bytes, limit: SizeLimit) -> Records:
    kind = path.suffix.lower()
    if kind in (".parquet", ".feather"):
        return _arrow_records(path, raw, limit)
    if kind in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise InputError(f"{path}: is a workbook; save the sheet as CSV")
    # A spreadsheet may save a note in a Windows code page. That matters only in a cell we need.
    text = decode(path, raw, errors="replace")
    if re.match(r'\s*(\[\s*[\[\]{]|\{\s*["}])', text):
        return _json_records(path, text, limit)
    return _csv_records(path, text, limit)


def _csv_records(path: Path, text: str, limit: SizeLimit) -> Records:
    limit.check(path, rows=text.count("\n") - 1)
    lines = [line for line in text[:100_000].split("\n") if line.strip()][:_LINES_SNIFFED]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    common = (d for d in _DELIMITERS if 2 * sum(d in line for line in lines) > len(lines))
    delimiter = next(common, ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, Cells]] = []
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and (rows or row[1:]) and _hides_rows(row, delimiter):
                raise csv.Error(f"a quote is not closed, and hides rows up to {reader.line_num}")
            if row and not (line == 1 and row[0].startswith("sep=")):
                rows.append((line, tuple(row)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: {error}") from None
    limit.check(path, columns=max((len(row) for _, row in rows), default=0))
    return Records(rows, delimiter)


def _hides_rows(row: list[str], delimiter: str) -> bool:
    """A cell may run over several lines. If it took in a row, it has that row's delimiters."""
    fewest = max(len(row) - 1, 1)
    return any(cell.count(delimiter) >= fewest and re.search(r"\n.*\d", cell) for cell in row)


def _check_size(path: Path, limit: SizeLimit, rows: int, columns: int) -> None:
    limit.check(path, rows=rows, columns=columns)
    if rows * columns > _MOST_CELLS:
        raise InputError(f"{path}: holds over {_MOST_CELLS:,} values")


def _arrow_records(path: Path, raw: bytes, limit: SizeLimit) -> Records:
    # Imported here: it is large, and the daemon never needs it.
    import pyarrow
    from pyarrow import dataset

    is_parquet = path.suffix.lower() == ".parquet"
    form = dataset.ParquetFileFormat() if is_parquet else dataset.IpcFileFormat()
    try:
        source = form.make_fragment(pyarrow.py_buffer(raw))
        _check_size(path, limit, source.count_rows(), len(source.physical_schema))
        table = source.to_table().flatten()
        kinds = enumerate(table.schema.types)
        table = table.select([c for c, k in kinds if not k.num_fields and "binary" not in str(k)])
        columns = [
            column.cast(pyarrow.string()).fill_null("").to_pylist() for column in table.columns
        ]
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: cannot be read: {error}") from None
    # pandas saves an index that has no name under one of its own.
    names = [
        "datetime" if name.startswith("__index") and pyarrow.types.is_temporal(kind) else name
        for name, kind in zip(table.column_names, table.schema.types, strict=True)
    ]
    return Records(list(enumerate([tuple(names), *zip(*columns, strict=True)])))


def _json_records(path: Path, text: str, limit: SizeLimit) -> Records:
    try:
        one_a_line = path.suffix.lower() == ".jsonl" or re.match(r"\s*\{.*\}\s*\n\s*\{", text)
        lines = filter(str.strip, text.split("\n"))
        document = list(map(json.loads, lines)) if one_a_line else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    arrays = list(_arrays_in("", document, {}, _MOST_WRAPPERS))
    reply = document if isinstance(document, dict) else {}
    if document == [] or (reply.get("retCode") == 0 and [each.items for each in arrays] == [[]]):
        return Records([(0, ("symbol", "size"))])  # how a flat account is saved
    tables = [each for each in arrays if each.is_of(list) or each.is_of(dict)]
    chosen = [each for each in tables if each.name in ("prices", "positions")] or tables
    if len(chosen) > 1:
        raise NoTableError(f"{path}: holds several arrays of rows; save the one that is meant")
    names, rows = _rows_of(path, chosen[0], limit) if chosen else _from_columns(path, arrays)
    _check_size(path, limit, len(rows), len(names) or len(rows[0]))
    cells = (map(row.get, names) if isinstance(row, dict) else row for row in rows)
    texts = [tuple("" if cell is None else str(cell) for cell in row) for row in cells]
    written = reply.get("time")
    return Records(
        [(0, tuple(names)), *enumerate(texts, 1)],
        written=written / 1000 if isinstance(written, int) and written < 1e14 else None,
        others=tuple(each.name for each in tables if each is not chosen[0]),
    )


@dataclass(frozen=True)
class _Array:
    name: str
    items: list[Any]
    around: dict[str, Any]  # the object that holds it

    def is_of(self, kind: type) -> bool:
        return bool(self.items) and all(isinstance(item, kind) for item in self.items)


def _arrays_in(name: str, value: object, around: dict[str, Any], depth: int) -> Iterator[_Array]:
    """An exchange wraps its rows in "result" or "data". Yahoo wraps columns in arrays of one."""
    match value:
        case [dict(only)] if any(map(_is_column, only.values())):
            yield from _arrays_in(name, only, around, depth)
        case list():
            yield _Array(name, value, around)
        case dict() if depth:
            for key, each in value.items():
                if key != "meta":
                    yield from _arrays_in(key, each, value, depth - 1)


def _is_column(value: object) -> bool:
    return isinstance(value, list) and len(value) > 1 and isinstance(value[-1], int | float)


def _rows_of(path: Path, table: _Array, limit: SizeLimit) -> tuple[list[str], list[Any]]:
    limit.check(path, rows=len(table.items))
    if table.is_of(list):
        names = table.around.get("columns")
        if table.name == "prices" and len(table.items[0]) == 2:  # as CoinGecko replies
            names = ["time", "price"]
        return list(map(str, names)) if isinstance(names, list) else [], table.items
    # Bybit's reply says the category once, beside its rows.
    shared = {"category": table.around["category"]} if "category" in table.around else {}
    rows = [shared | _flattened(row, _MOST_WRAPPERS) for row in table.items]
    return list(dict.fromkeys(name for row in rows for name in row)), rows


def _flattened(row: dict[str, Any], depth: int) -> dict[str, Any]:
    """An object within a row gives columns such as quote.close."""
    flat: dict[str, Any] = {}
    for name, value in row.items():
        if isinstance(value, dict) and depth:
            flat |= {f"{name}.{key}": v for key, v in _flattened(value, depth - 1).items()}
        else:
            flat[name] = value
    return flat


def _from_columns(path: Path, arrays: list[_Array]) -> tuple[list[str], list[Any]]:
    columns = [each for each in arrays if each.items]
    if len(columns) < 2 or len({len(each.items) for each in columns}) > 1:
        raise NoTableError(f"{path}: is not an array of rows, nor holds one")
    return [each.name for each in columns], list(zip(*(c.items for c in columns), strict=True))
