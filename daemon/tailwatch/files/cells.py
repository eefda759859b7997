"""Columns of text as numbers and times. What could be read two ways is refused."""

import contextlib
import re
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from tailwatch.files.table import Table, plain
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import DAY, MINUTE

NUMBER = re.compile(r"[-+$]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?")

_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", ".", "nd"}
# A space or an apostrophe within a number may only set off thousands: "2 5" is not 25.
_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:(?:[^\S\n]|['’])\d{3})+(?!\d)")
_DECORATION = re.compile(r"(?<![\d.,])(?:[^\S\n]|['’$])++|(?:[^\S\n]|['’$])++(?![\d.,])")
# Each of these matches a whole line. Keyed by whether the decimal mark is a comma.
_FORMS = {
    comma: re.compile(
        rf"[-+]?(?={mark}?\d)([1-9]\d{{0,2}}({group}\d{{3}})+|\d*)({mark}\d*)?([eE][-+]?\d+)?"
    )
    for comma, mark, group in ((True, ",", r"\."), (False, r"\.", ","))
}
_TWO_WAYS = re.compile(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$", re.MULTILINE)
_PROOFS = {
    comma: re.compile(
        rf"^[-+(−]?(?![1-9]\d{{0,2}}[.,]\d{{3}}[-)]?$)"
        rf"([1-9]\d{{0,2}}({group}\d{{3}})+({mark}\d+)?|\d*{mark}\d+)([eE][-+]?\d+)?[-)]?$",
        re.MULTILINE,
    )
    for comma, mark, group in ((True, ",", r"\."), (False, r"\.", ","))
}
_CELLS_SAMPLED = 200
_NUMERIC_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})\b")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_ZONE = re.compile(r"(?:UTC|GMT) ?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?\b", re.IGNORECASE)
_NAMED_ZONE = re.compile(r"(?<![A-Z])([ECMP][SD]?T|[CE]ES?T|[BIJK]ST|HKT|SGT|MSK|LOCAL)(?![A-Z])")
_TIME_FORMS = [
    date + clock
    for date in ("%Y-%m-%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y")
    for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
]
_YEAR_2200 = 7_258_118_400
# A spreadsheet counts days from the end of 1899. These are 1970, and 2100.
_SERIAL_EPOCH, _LAST_SERIAL = 25_569, 73_051


def numbers(table: Table, column: int, *, doubt_points: bool = False) -> Floats:
    """NaN for a blank. The whole file shows whether 1,500 or 1.500 has decimals or thousands.

    Where it does not, a point marks decimals, unless `doubt_points` has that refused too.
    """
    cells = table.column(column)
    doubted = table.dialect.decimal_comma or doubt_points or "_" in "".join(cells)
    if not (doubted or _may_group_by_points(table, cells)):
        with contextlib.suppress(ValueError):  # the rest is for untidy files
            return np.array(cells, dtype=float)
    cells = list(map(_bare, cells))
    decimal_comma = _has_decimal_commas(table, column, cells, doubt_points)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() in _BLANKS:
            continue
        if not _FORMS[decimal_comma].fullmatch(cell):
            mark = f" with a decimal {'comma' if decimal_comma else 'point'}"
            hint = mark if _FORMS[not decimal_comma].fullmatch(cell) else ""
            raise table.error(
                row, f"{table.names[column]} is {cell!r}, which is not a number{hint}"
            )
        values[row] = (
            cell.replace(".", "").replace(",", ".") if decimal_comma else cell.replace(",", "")
        )
    return values


def _bare(cell: str) -> str:
    """An accountant writes a negative number as (5) or 5-."""
    cell = _undecorated(cell).replace("−", "-")
    if cell.endswith((")", "-")):
        return re.sub(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$", r"-\1\2", cell)
    return cell


def _undecorated(text: str) -> str:
    return _DECORATION.sub("", _THOUSANDS.sub(lambda found: re.sub(r"\D", "", found[0]), text))


def _may_group_by_points(table: Table, cells: list[str]) -> bool:
    """A quick test, which spares tidy files the search of every cell."""
    if not table.delimiter or table.dialect.decimal_comma is not None:
        return False
    if table.delimiter == "," and _PROOFS[False].search("\n".join(cells[:_CELLS_SAMPLED])):
        return False
    if not _TWO_WAYS.search("\n".join(cells)):
        return False
    return "," in table.text or bool(re.search(r"\.\d{3}\.\d{3}", table.text))


def _marks_in(text: str) -> list[bool]:
    """Whether the decimal mark is a comma, by the numbers that show it. The earliest is first."""
    found = {
        comma: match.start() for comma, proof in _PROOFS.items() if (match := proof.search(text))
    }
    return sorted(found, key=found.__getitem__)


def _has_decimal_commas(table: Table, column: int, cells: list[str], doubt_points: bool) -> bool:
    if table.dialect.decimal_comma is not None:
        return table.dialect.decimal_comma
    text = "\n".join(cells)
    doubtful = [match[0] for match in _TWO_WAYS.finditer(text)]
    if not doubtful and True not in _marks_in(text):
        return False
    marks = _marks_in(_undecorated(table.text))
    if len(marks) == 1 or (marks and not doubtful):
        return marks[0]
    if not (marks or doubt_points or "," in text):
        return False
    example = next((cell for cell in doubtful if "," in cell), doubtful[0])
    whole, part = re.split("[.,]", example)
    raise table.error(
        cells.index(example),
        f"{table.names[column]} is {example!r}, which may have decimals or thousands"
        f"{', and the file has numbers of both kinds' if marks else ''}; write {whole}{part} "
        f"or {example}0, or give --decimal comma or --decimal point",
    )


def times(table: Table, column: int) -> Floats:
    """Epoch seconds, from epoch numbers in any usual unit, a spreadsheet's serials, or text.

    Serials and text are in UTC, unless they or the column's name give an offset.
    """
    cells = written_times(table, column)
    values = _counts(table, column, cells)
    if values is None:
        zone, known = _zone_of(table, column), dict[str, float]()
        written = _year_first(table, cells)
        for row, cell in enumerate(written):
            if cell not in known:  # a history of books says each time over and over
                known[cell] = _parse(table, column, row, cell, zone)
        values = np.array([known[cell] for cell in written])
    elif len(values) and _SERIAL_EPOCH < values[0] < _LAST_SERIAL:
        values = _from_serials(table, column, values)
    else:
        # Milliseconds, microseconds and nanoseconds are told apart by their size.
        values = values / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], values)
        values[values < 1e6] = np.nan  # a row number
    wild = ~(np.abs(values) < _YEAR_2200)
    if wild.any():
        raise table.error(int(wild.argmax()), _not_a_time(cells[wild.argmax()]))
    return floats(values)


def written_times(table: Table, column: int) -> list[str]:
    """A column of times as text. The date and the time of day may be two columns."""
    cells, both = table.column(column), table.find({"date": ("date",), "clock": ("time",)})
    if len(both) < 2 or column not in both.values():
        return cells
    dates, clocks = table.column(both["date"]), table.column(both["clock"])
    if not any(map(_CLOCK.fullmatch, clocks[:2])) or ":" in dates[0]:
        return cells
    return [f"{date} {clock}" for date, clock in zip(dates, clocks, strict=True)]


def _counts(table: Table, column: int, cells: list[str]) -> Floats | None:
    """The cells as numbers, or None if they are written as dates."""
    if all(re.fullmatch(r"(19|20)\d{6}", cell) for cell in cells):  # as in 20250622
        return None
    if rounded := [
        r for r, cell in enumerate(cells[:2]) if re.fullmatch(r"\d[.,]\d{1,6}E\+\d+", cell)
    ]:
        raise table.error(
            rounded[0],
            f"a spreadsheet has rounded the time to {cells[rounded[0]]}; "
            f"format {table.names[column]} as whole numbers, and save it again",
        )
    with contextlib.suppress(ValueError):
        return np.array(cells, dtype=float)
    if all(re.fullmatch(r"\d{5,}(,\d+)?", cell) for cell in cells):
        return np.array([cell.replace(",", ".") for cell in cells], dtype=float)
    return None


def _from_serials(table: Table, column: int, days: Floats) -> Floats:
    if plain(table.names[column]) in ("id", "index", "row", "no"):
        return np.full(len(days), np.nan)
    zone = _zone_of(table, column)
    if zone is None:
        raise table.error(0, _local_time(table, column))
    days = np.where((days > _SERIAL_EPOCH) & (days < _LAST_SERIAL), days, np.nan)
    seconds = (days - _SERIAL_EPOCH) * DAY - zone.utcoffset(None).total_seconds()
    # Saved with few decimals, 01:00 is 0.0417, which is three seconds late.
    decimals = next((n for n in range(3, 9) if (np.round(days, n) == days).all()), 9)
    minutes = np.round(seconds / MINUTE) * MINUTE
    on_minutes = (np.abs(minutes - seconds) <= DAY * 0.51 * 10.0**-decimals).all()
    return floats(minutes if on_minutes else np.round(seconds, 3 if decimals > 8 else 0))


def _zone_of(table: Table, column: int) -> timezone | None:
    """As in "Time (UTC+8)". None for a zone that is named without its offset."""
    name = table.names[column]
    if zone := _ZONE.search(name.replace("_", " ")):
        offset = timedelta(hours=int(zone[2]), minutes=int(zone[3] or 0))
        return timezone(offset if zone[1] == "+" else -offset)
    return None if _NAMED_ZONE.search(name.upper()) else UTC


def _local_time(table: Table, column: int) -> str:
    return (
        f"{table.names[column]} is a local time; give each time its offset, "
        "or name the column as in 'time (UTC+8)'"
    )


def _not_a_time(cell: str) -> str:
    return f"{cell!r} is not a time; write 2025-06-22T14:00:00Z, or epoch seconds or milliseconds"


def _year_first(table: Table, cells: list[str]) -> list[str]:
    """Rewrite 22/06/2025 or 06/22/2025, if the column as a whole shows which it is."""
    dates = {row: match for row, cell in enumerate(cells) if (match := _NUMERIC_DATE.match(cell))}
    if not dates:
        return cells
    day_first, month_first = (any(int(m[part]) > 12 for m in dates.values()) for part in (1, 2))
    if table.dialect.day_first is not None:
        day_first = table.dialect.day_first
    elif day_first == month_first:
        row = next(iter(dates))
        raise table.error(
            row,
            f"in {cells[row]!r} the day or the month may come first; "
            "give --dates day-first or --dates month-first",
        )
    return [_NUMERIC_DATE.sub(r"\3-\2-\1" if day_first else r"\3-\1-\2", cell) for cell in cells]


def _parse(table: Table, column: int, row: int, cell: str, zone: timezone | None) -> float:
    text = re.sub(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", cell)
    if text.endswith(("UTC", "GMT")):
        text, zone = text[:-3].strip(), UTC
    moment = _moment(text)
    if moment is None:
        raise table.error(row, _not_a_time(cell))
    if not (moment.tzinfo or zone):
        raise table.error(row, _local_time(table, column))
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def _moment(text: str) -> datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text)
    for form in _TIME_FORMS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, form)  # noqa: DTZ007, since the caller sets the zone
    return None
