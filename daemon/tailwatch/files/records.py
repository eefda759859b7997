"""Delimited text, JSON, Parquet or Feather, as rows of text cells."""

import csv
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailwatch.files.text import decode
from tailwatch_engine.core.errors import InputError

SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])$")  # which is no comment

_DELIMITERS = ("\t", ";", "|", ",")
_LINES_SNIFFED = 50
_MOST_CELLS = 100_000_000
_MOST_WRAPPERS = 3

# Of one row. Lists would take twice as long, since the garbage collector keeps visiting them.
Cells = tuple[str, ...]


class NoTableError(InputError):
    """The file holds something else, as against a table of the right kind with a fault in it."""


@dataclass(frozen=True)
class Records:
    rows: list[tuple[int, Cells]]  # each with its number
    delimiter: str = ""  # none where the format has numbers of its own
    written: float | None = None  # when, if it is an exchange's reply that says so


def parse_records(path: Path, raw: bytes) -> Records:
    kind = path.suffix.lower()
    if kind in (".parquet", ".feather"):
        return _arrow_records(path, raw)
    if kind in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise InputError(f"{path}: is a workbook; save the sheet as CSV")
    text = decode(path, raw)
    if re.match(r'\s*(\[\s*[\[\]{]|\{\s*["}])', text):
        return _json_records(path, text)
    return _csv_records(path, text)


def _csv_records(path: Path, text: str) -> Records:
    lines = [line for line in text[:100_000].split("\n") if line.strip()][:_LINES_SNIFFED]
    common = (d for d in _DELIMITERS if 2 * sum(d in line for line in lines) > len(lines))
    delimiter = next(common, ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            (reader.line_num, tuple(row))
            for row in reader
            if row and (not row[0].startswith(("#", "sep=")) or SPREADSHEET_ERROR.match(row[0]))
        ]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None
    return Records(rows, delimiter)


def _arrow_records(path: Path, raw: bytes) -> Records:
    # Imported here: it is large, and the daemon never needs it.
    import pyarrow
    from pyarrow import dataset

    is_parquet = path.suffix.lower() == ".parquet"
    form = dataset.ParquetFileFormat() if is_parquet else dataset.IpcFileFormat()
    try:
        source = form.make_fragment(pyarrow.py_buffer(raw))
        if source.count_rows() * len(source.physical_schema) > _MOST_CELLS:
            raise InputError(f"{path}: holds over {_MOST_CELLS:,} values")
        table = source.to_table()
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


def _json_records(path: Path, text: str) -> Records:
    try:
        one_a_line = path.suffix.lower() == ".jsonl" or re.match(r"\s*\{.*\}\s*\n\s*\{", text)
        lines = filter(str.strip, text.split("\n"))
        document = list(map(json.loads, lines)) if one_a_line else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    found = _tables_in(document, _MOST_WRAPPERS)
    if len(found) != 1:
        raise NoTableError(f"{path}: is not an array of rows, nor holds just one")
    names, rows = found[0]
    if names and len(names) * len(rows) > _MOST_CELLS:
        raise InputError(f"{path}: holds over {_MOST_CELLS:,} values")
    cells = (map(row.get, names) if isinstance(row, dict) else row for row in rows)
    texts = [tuple("" if cell is None else str(cell) for cell in row) for row in cells]
    written = document.get("time") if isinstance(document, dict) else None
    return Records(
        [(0, tuple(names)), *enumerate(texts, 1)],
        written=written / 1000 if isinstance(written, int) and written < 1e14 else None,
    )


def _tables_in(value: object, depth: int) -> list[tuple[list[str], list[Any]]]:
    """The names and rows of each table. An exchange wraps its own in "result" or "data"."""
    if isinstance(value, list):
        if all(isinstance(row, list) for row in value):
            return [([], value)]
        if all(isinstance(row, dict) for row in value):
            return [(list(dict.fromkeys(name for row in value for name in row)), value)]
    if not isinstance(value, dict) or not depth:
        return []
    found = [table for each in value.values() for table in _tables_in(each, depth - 1) if table[1]]
    if found:
        names = value.get("columns")
        return [(list(map(str, names)), found[0][1])] if isinstance(names, list) else found
    columns = {name: each for name, each in value.items() if isinstance(each, list)}
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        return [(list(columns), list(zip(*columns.values(), strict=True)))]
    return []
