"""Delimited text, a JSON array of rows, Parquet or Feather, as named columns of text."""

import csv
import gc
import io
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tailwatch.files.text import read_text
from tailwatch_engine.core.errors import InputError

UNNAMED_COLUMNS = ("time", "open", "high", "low", "close", "volume")

_DELIMITERS = ("\t", ";", "|", ",")
_LINES_SNIFFED = 50
_MOST_CELLS = 100_000_000
_WORD = re.compile(r"[^\W_]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])$")  # which is no comment
_STARTS_LIKE_A_TIME = re.compile(
    r"\d{5,}|\d{1,4}[-/. ]\w{1,9}[-/. ]\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)


@dataclass(frozen=True)
class Dialect:
    """What the user says of the forms that could be read two ways. None leaves it to the file."""

    day_first: bool | None = None
    decimal_comma: bool | None = None


UNSTATED = Dialect()


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]  # of each row, from 1
    dialect: Dialect

    def column(self, index: int) -> list[str]:
        return [row[index].strip() if index < len(row) else "" for row in self.rows]

    def find(self, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column for each role that has one. Spellings are plain, and best first."""
        names = list(map(_plain, self.names))
        return {
            role: names.index(s)
            for role, each in spellings.items()
            for s in reversed(each)
            if s in names
        }

    def error(self, row: int, fault: str) -> InputError:
        return InputError(f"{self.path}, row {self.lines[row]}: {fault}")


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector while tables are alive. It would double the time to read one."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def read_table(path: Path, header: Sequence[str] = (), dialect: Dialect = UNSTATED) -> Table:
    """Title lines, rows with no letter or digit, and repeats of the header are passed over.

    The header is the row that has one of the names in `header` or, with none given, the one
    before the first row of a time and prices.
    """
    records = _records(path)
    records = [(line, row) for line, row in records if _WORD.search("".join(row))]
    width = Counter(len(row) for _, row in records).most_common(1)[0][0] if records else 0
    if header:
        named = (i for i, (_, row) in enumerate(records) if set(map(_plain, row)) & set(header))
        if (place := next(named, None)) is None:
            raise InputError(f"{path}: has no header with a {header[0]} column")
        first, head, width = place + 1, records[place][1], len(records[place][1])
    else:
        data = (i for i, (_, row) in enumerate(records) if len(row) >= width and _is_data(row))
        if (first := next(data, -1)) < 0 or width < 2:
            raise InputError(f"{path}: has no rows with a time and a price")
        while first > 1 and _is_damaged_data(records[first - 1][1], records[first - 2][1]):
            first -= 1
        head = records[first - 1][1] if first and sum(map(bool, records[first - 1][1])) > 1 else []
    if not head and width < len(UNNAMED_COLUMNS) - 1:
        raise InputError(f"{path}: has no header, so it must hold {', '.join(UNNAMED_COLUMNS)}")
    body = [(line, row) for line, row in records[first:] if row != head]
    names = [name.strip() for name in head] if head else list(UNNAMED_COLUMNS[:width])
    table = Table(path, names, [row for _, row in body], [line for line, _ in body], dialect)
    fewest, most = sorted((width, len(names)))
    for index, row in enumerate(table.rows):
        if len(row) < fewest or (len(row) > most and "".join(row[most:]).strip()):
            raise table.error(index, f"has {len(row)} cells where the others have {width}")
    if head and body and "".join(table.rows[0][len(names) :]).strip():
        raise table.error(0, f"has {width} cells under a header of {len(names)}")
    return table


def _records(path: Path) -> list[tuple[int, list[str]]]:
    """Each row's number, and its cells."""
    if path.suffix.lower() in (".parquet", ".feather"):
        return _arrow_records(path)
    text = read_text(path)
    if re.match(r"\s*\[\s*[\[\]]", text):
        return _json_records(path, text)
    return _csv_records(path, text, _sniff(text))


def _arrow_records(path: Path) -> list[tuple[int, list[str]]]:
    # Imported here: it is large, and the daemon never needs it.
    import pyarrow
    from pyarrow import dataset

    try:
        source = dataset.dataset(path, format=path.suffix.lower()[1:])
        if source.count_rows() * len(source.schema) > _MOST_CELLS:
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
    return list(enumerate([names, *map(list, zip(*columns, strict=True))]))


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _is_data(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    numeric = sum(
        bool(re.match(r"[-+$]?[\d.]", cell)) and not re.search("USD", cell) for cell in cells
    )
    return (
        len(cells) > 1
        and numeric > 0
        and any(map(_STARTS_LIKE_A_TIME.match, cells))
        and 2 * numeric >= len(cells)
    )


def _is_damaged_data(row: list[str], above: list[str]) -> bool:
    """A first row of data with a bad cell must not be taken for the header."""
    marked = (_STARTS_LIKE_A_TIME.match(cell) or _SPREADSHEET_ERROR.match(cell) for cell in row)
    return len(row) == len(above) and any(marked)


def _sniff(text: str) -> str:
    lines = [line for line in text[:100_000].split("\n") if line.strip()][:_LINES_SNIFFED]
    common = (d for d in _DELIMITERS if 2 * sum(d in line for line in lines) > len(lines))
    return next(common, ",")


def _csv_records(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [
            (reader.line_num, row)
            for row in reader
            if row and (not row[0].startswith(("#", "sep=")) or _SPREADSHEET_ERROR.match(row[0]))
        ]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None


def _json_records(path: Path, text: str) -> list[tuple[int, list[str]]]:
    try:
        rows = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    if not all(isinstance(row, list) for row in rows):
        raise InputError(f"{path}: is not an array of rows")
    return [
        (n, ["" if cell is None else str(cell) for cell in row]) for n, row in enumerate(rows, 1)
    ]
