"""A table of positions, as users keep it. Each row is used, or named."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tailwatch.core.contracts import Contract
from tailwatch.core.wording import counted, listed
from tailwatch.files import cells
from tailwatch.files.names import pair_in
from tailwatch.files.notes import Notes, Reading
from tailwatch.files.position_columns import (
    POSITION_KEYS,
    SNAPSHOT_TIMES,
    SPELLINGS,
    Columns,
    check_keys,
    find_roles,
    understand,
)
from tailwatch.files.position_rows import holdings_of, signed_sizes
from tailwatch.files.table import (
    COMMENT,
    TITLE,
    TOTAL,
    Dialect,
    NoColumnError,
    Table,
    plain,
    read_table,
    suggesting,
)
from tailwatch.files.text import SizeLimit
from tailwatch.files.unused_columns import check_unused
from tailwatch.settings.books import MOST_HOLDINGS, Holding
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time

History = dict[int | None, tuple[Holding, ...]]

ONE_BOOK = SizeLimit(bytes=16 * 2**20, rows=20_000, columns=500)
HISTORY_OF_BOOKS = SizeLimit(bytes=128 * 2**20, rows=1_000_000, columns=500)

_EXAMPLE = "symbol=NAME,size=NAME,side=NAME, or a columns table in the settings"


@dataclass(frozen=True)
class _Sheet:
    table: Table
    columns: Columns
    holdings: list[Holding]  # one for each row
    notes: Notes


def read_holdings(path: Path, columns: Mapping[str, str] | None = None) -> tuple[Holding, ...]:
    """As `load_book`, with the warnings logged."""
    return load_book(path, columns).unmended()


def load_book(path: Path, columns: Mapping[str, str] | None = None) -> Reading[tuple[Holding, ...]]:
    """One book. A history is refused, since its rows would add up to a book that nobody held."""
    sheet = _read_sheet(path, Dialect(columns=columns or {}), ONE_BOOK)
    if (row := _first_repeat(sheet)) is not None:
        name = sheet.table.names[sheet.columns.roles["time"]]
        raise sheet.table.error(
            row,
            f"{sheet.holdings[row].key} is here at two times, as in a history of books; keep only "
            f'the latest book or, if the rows add up, set columns = {{ ignore = "{name}" }}',
        )
    return Reading(_book(path, sheet.holdings), _summary(path, sheet, ""), sheet.notes)


def load_history(path: Path, dialect: Dialect) -> Reading[History]:
    sheet = _read_sheet(path, dialect, HISTORY_OF_BOOKS)
    if not _is_history(sheet):
        return Reading({None: _book(path, sheet.holdings)}, _summary(path, sheet, ""), sheet.notes)
    books: dict[int, list[Holding]] = {}
    with suggesting("time=NAME, or ignore=NAME for one that is not the time of a book"):
        times = cells.times(sheet.table, sheet.columns.roles["time"]).tolist()
    for time, holding in zip(times, sheet.holdings, strict=True):
        books.setdefault(math.floor(time), []).append(holding)
    if len(books) == len(times) and len({each.key for each in sheet.holdings}) > 1:
        name = sheet.table.names[sheet.columns.roles["time"]]
        sheet.notes.remarks.append(
            f"{path}: no two rows have the same time, so each is a whole book in its turn; "
            f"if they add up, give --columns ignore={name}"
        )
    history: History = {time: _book(path, books[time]) for time in sorted(books)}
    first, last = format_time(min(books)), format_time(max(books))
    span = f", in {counted(len(books), 'book')}, {first} to {last}"
    return Reading(history, _summary(path, sheet, span), sheet.notes)


def _is_history(sheet: _Sheet) -> bool:
    """In another program's dump, each row's time is when that position last changed."""
    table, column = sheet.table, sheet.columns.roles.get("time")
    if column is None or not (times := set(cells.written_times(table, column)) - {""}):
        return False
    is_stated = "time" in table.dialect.columns or plain(table.names[column]) in SNAPSHOT_TIMES
    if is_stated or _first_repeat(sheet) is not None:
        return True
    if len(times) == 1 and all(table.column(column)):
        return True
    sheet.notes.remarks.append(
        f"{table.path}: no position is here at two times, so its rows are one book; "
        f"if it is a history, give --columns time={table.names[column]}"
    )
    return False


def _first_repeat(sheet: _Sheet) -> int | None:
    """The first row whose position is also there at another time. In hedge mode each leg is one."""
    table, column = sheet.table, sheet.columns.roles.get("time")
    if column is None:
        return None
    mode = table.find({"index": ("positionidx", "infopositionidx"), "flag": ("hedged",)})
    legs = table.column(mode["index"]) if "index" in mode else [""] * len(table.rows)
    if "flag" in mode and "index" not in mode:
        flags = zip(table.column(mode["flag"]), sheet.holdings, strict=True)
        legs = [str(flag.lower() == "true" and held.size < 0) for flag, held in flags]
    first_times: dict[tuple[str, str], str] = {}
    for row, time in enumerate(cells.written_times(table, column)):
        if first_times.setdefault((sheet.holdings[row].key, legs[row]), time) != time:
            return row
    return None


def _summary(path: Path, sheet: _Sheet, span: str) -> str:
    longs = sum(holding.size > 0 for holding in sheet.holdings)
    shorts = sum(holding.size < 0 for holding in sheet.holdings)
    unused = [name for column in sheet.columns.unused if (name := sheet.table.names[column])]
    rest = f"; did not use {listed(unused)}" if unused else ""
    held, empty = counted(longs + shorts, "position"), len(sheet.holdings) - longs - shorts
    span = f", and {counted(empty, 'row')} of size 0{span}" if empty else span
    return f"read {held} from {path}: {longs:,} long and {shorts:,} short{span}{rest}"


def _book(path: Path, holdings: Collection[Holding]) -> tuple[Holding, ...]:
    if len(holdings) > MOST_HOLDINGS:
        raise InputError(f"{path}: has over {MOST_HOLDINGS:,} positions")
    return tuple(holdings)


def _read_sheet(path: Path, dialect: Dialect, limit: SizeLimit) -> _Sheet:
    given = dialect.columns
    check_keys(given, POSITION_KEYS)
    header = [[plain(given[r])] if r in given else SPELLINGS[r] for r in ("symbol", "size")]
    with suggesting(_EXAMPLE, NoColumnError):
        table = read_table(path, header, dialect, limit)
    with suggesting(_EXAMPLE):
        roles = find_roles(table)
    _check_rows(table, roles)
    table = table.without_totals(roles["symbol"])
    if "time" not in roles:
        ONE_BOOK.check(path, rows=len(table.rows))
    with suggesting(_EXAMPLE):
        # Semicolons come from places where a point marks thousands.
        sizes = cells.numbers(table, roles["size"], doubt_points=table.delimiter == ";").tolist()
        if _ends_in_a_sum(table.column(roles["symbol"]), sizes):
            table, sizes = table.without({len(sizes) - 1}, TOTAL), sizes[:-1]
        columns = understand(table, roles)
        sizes = signed_sizes(table, columns, sizes)
        holdings = holdings_of(table, columns, sizes)
        check_unused(table, columns, sizes, holdings)
    return _Sheet(table, columns, holdings, Notes(remarks=_remarks(table, columns, holdings)))


def _check_rows(table: Table, roles: dict[str, int]) -> None:
    """Refuse a file in which a position may be lost, or split over two cells."""
    for why, (line, row) in table.left_out:
        is_like_one = any(map(pair_in, row)) and any(map(cells.NUMBER.fullmatch, row))
        if is_like_one and why == TITLE and not row[0].startswith("#"):
            raise InputError(f"{table.path}, row {line}: is like a position, but is {TITLE}")
        if is_like_one and why == COMMENT and not table.rows:
            raise InputError(
                f"{table.path}, row {line}: every position starts with #, as a comment does; "
                "remove the #, or the rows if the book is flat"
            )
    width, usual = len(table.names), min(map(len, table.rows), default=0)
    for index, row in enumerate(table.rows):
        if len(row) > max(width, usual) and row[roles["size"] + 1].isdecimal():
            raise table.error(index, f"has {len(row)} cells where the others have {usual}")


def _remarks(table: Table, columns: Columns, holdings: Sequence[Holding]) -> list[str]:
    remarks = [*table.remarks, *(f"{table.path}: passed over its {t}" for t in table.others)]
    name = table.names[columns.roles["size"]]
    if plain(name) in ("amount", "position") and "size" not in table.dialect.columns:
        remarks.append(
            f"{table.path}: {name} is taken for the quantity held, and not for its value"
        )
    marked = [str(n) for n, row in zip(table.lines, table.rows, strict=True) if row[0][:1] == "#"]
    if 0 < len(marked) < len(table.rows):
        remarks.append(f"{table.path}: did not take row {listed(marked)} for a comment, despite #")
    stated = columns.categories or [""] * len(holdings)
    unstated = {held.key for held, category in zip(holdings, stated, strict=True) if not category}
    for key in sorted(unstated):
        symbol, category = (contract := Contract.of(key)).labels
        if contract.is_sized_in_dollars or (category == "linear" and symbol.endswith("USD")):
            unit = "dollars" if contract.is_sized_in_dollars else "the coin"
            remarks.append(
                f"{table.path}: {symbol} has no category, and is read as {category}, "
                f"with its size in {unit}"
            )
    return remarks


def _ends_in_a_sum(symbols: Sequence[str], sizes: Sequence[float]) -> bool:
    """Of the sizes or of another column, in a last row with no label."""
    if len(sizes) < 3 or symbols[-1]:
        return False
    return math.isnan(sizes[-1]) or math.isclose(sizes[-1], sum(sizes[:-1]))
