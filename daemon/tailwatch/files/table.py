"""A file's rows as named columns of text, less its titles and repeated headers."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, zip_longest
from pathlib import Path

from tailwatch.files.archives import Entry, read_only_file
from tailwatch.files.records import SPREADSHEET_ERROR, Cells, NoTableError, parse_records
from tailwatch_engine.core.errors import InputError

_MOST_HEADER_ROWS = 5
_WORD = re.compile(r"[^\W_]")
_STARTS_LIKE_A_TIME = re.compile(
    r"\d{5,}|\d[.,]\d+[eE]\+(09|1\d)|\d{1,4}[-/. ]\w{1,9}[-/. ]\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)
# A spreadsheet's summary, as in "Grand Total", "Total long" and "BTCUSDT Total".
_TOTAL = re.compile(
    r"(.*\s)?(sub-?)?(totals?|totale|totaal|summe|gesamt|gesamtergebnis|итого|всего|合计|总计|合計)"
    r"([\s:(].*)?|(?!(?-i:[A-Z]{3,4})$)(net|avg|mean|min|max):?"  # in capitals it may be a ticker
    r"|(sum|gross|average|median|minimum|maximum|count):?",
    re.IGNORECASE,
)

_Row = tuple[int, Cells]


@dataclass(frozen=True)
class Dialect:
    """What the user says of the forms that could be read two ways. None leaves it to the file."""

    day_first: bool | None = None
    decimal_comma: bool | None = None


UNSTATED = Dialect()


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]  # "column 1" and so on, if there is no header
    rows: list[Cells]
    lines: list[int]  # of each row, from 1
    dialect: Dialect
    headings: Sequence[list[str]] = ()  # every row of the header, each as long as `names`
    delimiter: str = ""
    written: float | None = None  # when, if the file says

    def column(self, index: int) -> list[str]:
        return [row[index].strip() if index < len(row) else "" for row in self.rows]

    def find(self, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column for each role that has one. Spellings are plain, and best first."""
        return find_columns(self.names, spellings)

    def select(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[r] for r in rows], lines=[self.lines[r] for r in rows])

    def without_totals(self, key: int) -> "Table":
        """Less the rows that say "Total" or the like, in column `key` or with that left blank."""
        totals = {
            row
            for row, cell in enumerate(self.column(key))
            if not cell[-1:].isdigit() and _is_total((cell,) if cell else self.rows[row])
        }
        return (
            self.select([r for r in range(len(self.rows)) if r not in totals]) if totals else self
        )

    @cached_property
    def text(self) -> str:
        """Every cell on a line of its own, to search them all at once."""
        return "\n".join(chain.from_iterable(self.rows))

    def error(self, row: int, fault: str) -> InputError:
        return InputError(f"{self.path}, row {self.lines[row]}: {fault}")


def plain(name: str) -> str:
    """Without case, spaces or punctuation."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def find_columns(names: Iterable[str], spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
    plains = list(map(plain, names))
    return {
        role: plains.index(s)
        for role, each in spellings.items()
        for s in reversed(each)
        if s in plains
    }


def read_table(path: Path, header: Sequence[str] = (), dialect: Dialect = UNSTATED) -> Table:
    """Title lines, rows with no letter or digit, and repeats of the header are passed over.

    The header starts at the row that has one of the names in `header` or, with none given, is
    what stands above the first row of a time and prices.
    """
    return parse_table(*read_only_file(Entry.on_disk(path)), header, dialect)


def parse_table(path: Path, raw: bytes, header: Sequence[str], dialect: Dialect) -> Table:
    parsed = parse_records(path, raw)
    records = [(line, row) for line, row in parsed.rows if _WORD.search("".join(row))]
    if header:
        first, heads = _named_header(path, records, header)
        width, names = len(heads[0]), stacked(heads)
    else:
        width = Counter(len(row) for _, row in records).most_common(1)[0][0] if records else 0
        first, heads = _header_above_data(path, records, width)
        names = stacked(heads[-1:]) or [f"column {n + 1}" for n in range(width)]
    if not parsed.delimiter and dialect.decimal_comma:
        dialect = replace(dialect, decimal_comma=None)
    body = [(line, row) for line, row in records[first:] if row not in heads]
    table = Table(
        path,
        names,
        [row for _, row in body],
        [line for line, _ in body],
        dialect,
        [stacked([row, [""] * len(names)])[: len(names)] for row in heads],
        parsed.delimiter,
        parsed.written,
    )
    fewest, most = sorted((width, len(names)))
    for index, row in enumerate(table.rows):
        ragged = len(row) < fewest or (len(row) > most and "".join(row[most:]).strip())
        if ragged and not (len(row) < fewest and _is_total(row)):
            raise table.error(index, f"has {len(row)} cells where the others have {width}")
    if heads and body and "".join(table.rows[0][len(names) :]).strip():
        raise table.error(0, f"has {width} cells under a header of {len(names)}")
    return table


def stacked(heads: Sequence[Sequence[str]]) -> list[str]:
    """Each column's name, read down the rows of a header."""
    return [" ".join(" ".join(cells).split()) for cells in zip_longest(*heads, fillvalue="")]


def _named_header(
    path: Path, records: list[_Row], header: Sequence[str]
) -> tuple[int, list[Cells]]:
    """Where the data start, and the header's rows. Those below the first hold units or the like."""
    named = (i for i, (_, row) in enumerate(records) if set(map(plain, row)) & set(header))
    if (place := next(named, None)) is None:
        raise InputError(f"{path}: has no header with a {header[0]} column")
    heads = [records[place][1]]
    key = find_columns(heads[0], {"key": header})["key"]
    for _, row in records[place + 1 : place + _MOST_HEADER_ROWS]:
        is_blank = len(row) == len(heads[0]) and not _WORD.search(row[key])
        if not is_blank or re.search(r"\d", "".join(row)) or _is_total(row):
            break
        heads.append(tuple(cell if _WORD.search(cell) or "$" in cell else "" for cell in row))
    return place + len(heads), heads


def _header_above_data(path: Path, records: list[_Row], width: int) -> tuple[int, list[Cells]]:
    data = (i for i, (_, row) in enumerate(records) if len(row) >= width and _is_data(row))
    if (first := next(data, -1)) < 0 or width < 2:
        raise NoTableError(f"{path}: has no rows with a time and a price")
    while first > 1 and _is_damaged_data(records[first - 1][1], records[first - 2][1]):
        first -= 1
    above = [row for _, row in records[max(first - _MOST_HEADER_ROWS, 0) : first]]
    named = [row for row in above if sum(map(bool, row)) > 1 and not _is_total(row)]
    heads = [row for row in above if named and len(row) == len(named[-1]) and not _is_total(row)]
    return first, heads


def _is_total(row: Cells) -> bool:
    return bool(_TOTAL.fullmatch(next(filter(None, map(str.strip, row)), "")))


def _is_data(row: Cells) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    numeric = sum(
        bool(re.match(r"[-+$€£]?[\d.]", cell)) and not re.search("USD", cell) for cell in cells
    )
    return (
        len(cells) > 1
        and numeric > 0
        and any(map(_STARTS_LIKE_A_TIME.match, cells))
        and 2 * numeric >= len(cells)
        and not _is_total(row)
    )


def _is_damaged_data(row: Cells, above: Cells) -> bool:
    """A first row of data with a bad cell must not be taken for the header."""
    marked = (_STARTS_LIKE_A_TIME.match(cell) or SPREADSHEET_ERROR.match(cell) for cell in row)
    return len(row) == len(above) and any(marked) and not _is_total(row)
