"""Columns of text as numbers and times. What could be read two ways is refused."""

import contextlib
import re
from datetime import UTC, datetime

import numpy as np

from tailwatch.files.table import Table
from tailwatch_engine.core.numeric import Floats, floats

NUMBER = re.compile(r"[-+$]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?")

_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", ".", "nd"}
_NUMERIC_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})\b")
_TIME_FORMS = [
    date + clock
    for date in ("%Y-%m-%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y")
    for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
]
_YEAR_2200 = 7_258_118_400


def numbers(table: Table, column: int) -> Floats:
    """NaN for a blank. A comma is decimal if the file's other numbers show it to be."""
    cells = table.column(column)
    if not table.dialect.decimal_comma:
        with contextlib.suppress(ValueError):  # the rest is for untidy files
            return np.array(cells, dtype=float)
    cells = [re.sub(r"[\s'$]", "", cell).replace("−", "-") for cell in cells]
    commas = [row for row, cell in enumerate(cells) if "," in cell]
    decimal_comma = (
        _has_decimal_commas(table, commas[0], cells[commas[0]])
        if commas
        else table.dialect.decimal_comma
    )
    pattern = (
        r"[-+]?(\d{1,3}(\.\d{3})+|\d*)(,\d*)?"
        if decimal_comma
        else r"[-+]?(\d{1,3}(,\d{3})+|\d*)(\.\d*)?"
    )
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() in _BLANKS:
            continue
        if not (
            re.fullmatch(pattern + r"([eE][-+]?\d+)?", cell)
            and re.match(r"\D*\d", cell.lower().split("e")[0])
        ):
            raise table.error(row, f"{table.names[column]} is {cell!r}, which is not a number")
        values[row] = (
            cell.replace(".", "").replace(",", ".") if decimal_comma else cell.replace(",", "")
        )
    return values


def _has_decimal_commas(table: Table, row: int, example: str) -> bool:
    if table.dialect.decimal_comma is not None:
        return table.dialect.decimal_comma
    for cells in table.rows:
        for cell in cells:
            if re.fullmatch(
                r"\s*-?([\d. ]+,(\d{1,2}|\d{4,})|(0|\d{4,}),\d+)([eE][-+]?\d+)?\s*", cell
            ):
                return True
            if re.fullmatch(r"\s*[-$]?[\d, ]*\.(\d{1,2}|\d{4,})\s*|.*\d,\d{3}[.,]\d+\s*", cell):
                return False
    raise table.error(
        row,
        f"in {example!r} the comma may mark decimals or thousands; write no commas or, "
        "for prices, give --decimal comma or --decimal point",
    )


def times(table: Table, column: int) -> Floats:
    """Epoch seconds, from epoch numbers in any usual unit or from text, which is UTC by default."""
    cells = table.column(column)
    values = None
    if not all(re.fullmatch(r"(19|20)\d{6}", cell) for cell in cells):  # as in 20250622
        with contextlib.suppress(ValueError):  # they are text, then
            values = np.array(cells, dtype=float)
    if values is None:
        values = np.array(
            [_parse(table, row, cell) for row, cell in enumerate(_year_first(table, cells))]
        )
    else:
        # Milliseconds, microseconds and nanoseconds are told apart by their size.
        values = values / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], values)
        values[values < 1e6] = np.nan  # a row number, or a spreadsheet's count of days
    wild = ~(np.abs(values) < _YEAR_2200)
    if wild.any():
        raise table.error(int(wild.argmax()), _not_a_time(cells[wild.argmax()]))
    return floats(values)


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


def _parse(table: Table, row: int, cell: str) -> float:
    text = (
        re.sub(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", cell)
        .removesuffix("UTC")
        .removesuffix("GMT")
        .strip()
    )
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    for form in _TIME_FORMS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, form).replace(tzinfo=UTC).timestamp()
    raise table.error(row, _not_a_time(cell))
