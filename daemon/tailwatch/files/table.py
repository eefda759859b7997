"""A file's rows as named columns of text, with a record of the rows that are not data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, zip_longest
from pathlib import Path

from tailwatch.core.wording import listed
from tailwatch.files.archives import Entry, read_only_file
from tailwatch.files.records import Cells, NoTableError, parse_records
from tailwatch.files.text import ANY_FILE, UNREADABLE, SizeLimit
from tailwatch_engine.core.errors import InputError

TITLE, COMMENT, TOTAL = "above the header", "a comment", "a total"

_MOST_HEADER_ROWS, _MOST_TITLE_ROWS = 5, 1_000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])$")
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
    columns: Mapping[str, str] = field(default_factory=dict)  # the file's heading for each role


UNSTATED = Dialect()


class NoColumnError(InputError):
    """The file lacks a column that is needed, or that the user has named."""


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
    left_out: Sequence[tuple[str, _Row]] = ()  # each row that is not data, with what it is
    others: Sequence[str] = ()  # the file's other tables

    def column(self, index: int) -> list[str]:
        return [row[index].strip() if index < len(row) else "" for row in self.rows]

    def find(self, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column for each role that has one. Spellings are plain, and best first."""
        return find_columns(self.names, spellings)

    def require(self, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """As `find`, where every role must have a column."""
        columns = self.find(spellings)
        if lacking := next((role for role in spellings if role not in columns), None):
            raise InputError(
                f"{self.path}: has no {lacking} column; it has {', '.join(self.names)}"
            )
        return columns

    def named(self, roles: Iterable[str]) -> dict[str, int]:
        """The column for each of these roles that the user has given one."""
        given = self.dialect.columns
        return {role: self.column_called(given[role]) for role in roles if role in given}

    def column_called(self, name: str) -> int:
        """By its heading, or by its number from 1."""
        for form in (str.strip, plain):
            if form(name) in (forms := list(map(form, self.names))):
                return forms.index(form(name))
        if name in (numbers := [str(c + 1) for c in range(len(self.names))]):
            return numbers.index(name)
        raise NoColumnError(f"{self.path}: has no column {name}; it has {listed(self.names)}")

    def renamed(self, columns: Mapping[str, int]) -> "Table":
        names = {column: name for name, column in columns.items()}
        return replace(self, names=[names.get(c, name) for c, name in enumerate(self.names)])

    def select(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[r] for r in rows], lines=[self.lines[r] for r in rows])

    def without(self, rows: Set[int], why: str) -> "Table":
        if not rows:
            return self
        left_out = [*self.left_out, *((why, (self.lines[r], self.rows[r])) for r in sorted(rows))]
        kept = self.select([r for r in range(len(self.rows)) if r not in rows])
        return replace(kept, left_out=left_out)

    def without_totals(self, key: int) -> "Table":
        """Less the rows that say "Total" or the like, in column `key` or with that left blank."""
        totals = {
            row
            for row, cell in enumerate(self.column(key))
            if not cell[-1:].isdigit() and _is_total((cell,) if cell else self.rows[row])
        }
        return self.without(totals, TOTAL)

    @property
    def remarks(self) -> list[str]:
        """They name every row that was left out."""
        lines: dict[str, list[str]] = {}
        for why, (line, _) in self.left_out:
            lines.setdefault(why, []).append(str(line))
        return [
            f"{self.path}: passed over row{'s' * (len(each) > 1)} {listed(each)}: {why}"
            for why, each in lines.items()
        ]

    @cached_property
    def text(self) -> str:
        """Every cell on a line of its own, to search them all at once."""
        return "\n".join(chain.from_iterable(self.rows))

    def error(self, row: int, fault: str) -> InputError:
        if UNREADABLE in fault:
            fault += f"; {UNREADABLE} is not UTF-8 text, so save the file as UTF-8"
        return InputError(f"{self.path}, row {self.lines[row]}: {fault}")


@contextmanager
def suggesting(columns: str, kind: type[InputError] = InputError) -> Iterator[None]:
    """Let each refusal show how to name the columns, unless it already says what to give."""
    try:
        yield
    except kind as error:
        if "give --" in str(error):
            raise
        raise type(error)(f"{error}; to name the columns, give --columns {columns}") from None


def plain(name: str) -> str:
    """Without case, spaces or punctuation. A name with no Latin letter or digit stays whole."""
    return re.sub(r"[^a-z0-9]", "", name.lower()) or name.strip().lower()


def find_columns(names: Iterable[str], spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
    plains = list(map(plain, names))
    return {
        role: plains.index(s)
        for role, each in spellings.items()
        for s in reversed(each)
        if s in plains
    }


def read_table(
    path: Path, header: Sequence[Sequence[str]], dialect: Dialect, limit: SizeLimit = ANY_FILE
) -> Table:
    """Rows with no letter or digit are passed over, as are titles, comments and repeated headers.

    `header` has the spellings of the key column, and of any others that show which row is the
    header. With none, the header is what stands above the first row of a time and prices.
    """
    return parse_table(*read_only_file(Entry.on_disk(path, limit)), header, dialect, limit)


def parse_table(
    path: Path, raw: bytes, header: Sequence[Sequence[str]], dialect: Dialect, limit: SizeLimit
) -> Table:
    parsed = parse_records(path, raw, limit)
    records = [(line, row) for line, row in parsed.rows if _WORD.search("".join(row))]
    if header:
        heads, body, left_out = _under_named_header(path, records, header)
        width, names = len(heads[0]), stacked(heads)
    else:
        heads, body, left_out, width = _under_any_header(path, records)
        names = stacked(heads[-1:]) or [f"column {n + 1}" for n in range(width)]
    if not parsed.delimiter and dialect.decimal_comma:
        dialect = replace(dialect, decimal_comma=None)
    table = Table(
        path,
        names,
        [row for _, row in body],
        [line for line, _ in body],
        dialect,
        [stacked([row, [""] * len(names)])[: len(names)] for row in heads],
        parsed.delimiter,
        parsed.written,
        left_out,
        parsed.others,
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


def _under_named_header(
    path: Path, records: list[_Row], header: Sequence[Sequence[str]]
) -> tuple[list[Cells], list[_Row], list[tuple[str, _Row]]]:
    """The header's rows, the data and the rest. Below the first, a header has units or the like."""
    ranks = [
        (sum(found.isdisjoint(each) for each in header), _is_marked(row), place)
        for place, (_, row) in enumerate(records[:_MOST_TITLE_ROWS])
        if (found := set(map(plain, row))).intersection(header[0])
    ]
    if not ranks:
        first = f"; its first row has {listed(records[0][1])}" if records else ""
        raise NoColumnError(f"{path}: has no header with a {header[0][0]} column{first}")
    place = min(ranks)[-1]
    heads = [records[place][1]]
    key, width = find_columns(heads[0], {"key": header[0]})["key"], len(heads[0])
    for _, row in records[place + 1 : place + _MOST_HEADER_ROWS]:
        is_blank = len(row) == width and not _WORD.search(row[key])
        if not is_blank or re.search(r"\d", "".join(row)) or _is_total(row) or _is_marked(row):
            break
        heads.append(tuple(cell if _WORD.search(cell) or "$" in cell else "" for cell in row))
    body, left_out = [], [(TITLE, record) for record in records[:place]]
    for line, row in records[place + len(heads) :]:
        if row in heads:
            left_out.append(("the header again", (line, row)))
        elif _is_comment(row, key, width):
            left_out.append((COMMENT, (line, row)))
        else:
            body.append((line, row))
    return heads, body, left_out


def _is_marked(row: Cells) -> bool:
    return row[0].startswith("#") and not _SPREADSHEET_ERROR.match(row[0])


def _is_comment(row: Cells, key: int, width: int) -> bool:
    """A row may also start with a ticket's number, such as #1041."""
    if not _is_marked(row):
        return False
    has_number = any(re.fullmatch(r"[^a-zA-Z]*\d[^a-zA-Z]*", cell) for cell in row[1:])
    return key == 0 or (" " in row[0] and not (len(row) == width and has_number))


def _under_any_header(
    path: Path, records: list[_Row]
) -> tuple[list[Cells], list[_Row], list[tuple[str, _Row]], int]:
    """The header's rows, the data, the comments among them, and the width of the data."""
    comments: list[_Row] = []
    if any(_is_data(row) for _, row in records if not _is_marked(row)):
        comments = [record for record in records if _is_marked(record[1])]
        records = [record for record in records if not _is_marked(record[1])]
        while re.fullmatch(r"[^\W\d]\S*( \S+){2,}", records[-1][1][0]):  # a site's credit line
            if _is_data(records[-1][1]) or _is_total(records[-1][1]):
                break
            comments.append(records.pop())
    width = Counter(len(row) for _, row in records).most_common(1)[0][0] if records else 0
    first, heads = _header_above_data(path, records, width)
    above = [row for line, row in comments if line < records[first][0]]
    if not heads:  # NumPy saves a header as a comment
        heads = [row for row in above if len(row) == width and "close" in map(plain, row)][-1:]
    body = [(line, row) for line, row in records[first:] if row not in heads]
    return heads, body, [(COMMENT, each) for each in comments[len(above) :]], width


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
    marked = (_STARTS_LIKE_A_TIME.match(cell) or _SPREADSHEET_ERROR.match(cell) for cell in row)
    return len(row) == len(above) and any(marked) and not _is_total(row)
