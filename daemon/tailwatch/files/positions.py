"""A table of positions, as users keep it."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from tailwatch.core.wording import counted, listed
from tailwatch.files import cells
from tailwatch.files.notes import Reading
from tailwatch.files.position_columns import SYMBOLS, Columns, find_roles, understand
from tailwatch.files.table import UNSTATED, Dialect, Table, read_table
from tailwatch.files.unused_columns import check_unused
from tailwatch.settings.books import MOST_HOLDINGS, Holding
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time

History = dict[int | None, tuple[Holding, ...]]

_OPTION = re.compile(r"[A-Z0-9]+-\d\d?[A-Z]{3}\d\d-[\d.]+-[CP](-[A-Z]+)?", re.IGNORECASE)


@dataclass(frozen=True)
class _Sheet:
    table: Table
    columns: Columns
    holdings: list[Holding]  # one for each row


def read_holdings(path: Path) -> tuple[Holding, ...]:
    """One book. A history is refused, since its rows would add up to a book that nobody held."""
    sheet = _read_sheet(path, UNSTATED)
    if (column := sheet.columns.roles.get("time")) is not None:
        first_times: dict[str, str] = {}
        for row, time in enumerate(cells.written_times(sheet.table, column)):
            if first_times.setdefault(key := sheet.holdings[row].key, time) != time:
                raise sheet.table.error(
                    row,
                    f"{key} is here at two times, as in a history of books; keep only the "
                    f"latest book or, if the rows add up, rename {sheet.table.names[column]}",
                )
    return _book(path, sheet.holdings)


def load_history(path: Path, dialect: Dialect) -> Reading[History]:
    sheet = _read_sheet(path, dialect)
    history: History = {}
    if (column := sheet.columns.roles.get("time")) is None or not sheet.holdings:
        history[None], span = _book(path, sheet.holdings), ""
    else:
        books: dict[int, list[Holding]] = {}
        times = cells.times(sheet.table, column).tolist()
        for time, holding in zip(times, sheet.holdings, strict=True):
            books.setdefault(math.floor(time), []).append(holding)
        history = {time: _book(path, books[time]) for time in sorted(books)}
        first, last = format_time(min(books)), format_time(max(books))
        span = f", in {counted(len(books), 'book')}, {first} to {last}"
    return Reading(history, _summary(path, sheet, span))


def _summary(path: Path, sheet: _Sheet, span: str) -> str:
    longs = sum(holding.size > 0 for holding in sheet.holdings)
    shorts = sum(holding.size < 0 for holding in sheet.holdings)
    unused = [name for column in sheet.columns.unused if (name := sheet.table.names[column])]
    rest = f"; did not use {listed(unused)}" if unused else ""
    held = counted(longs + shorts, "position")
    return f"read {held} from {path}: {longs:,} long and {shorts:,} short{span}{rest}"


def _book(path: Path, holdings: Collection[Holding]) -> tuple[Holding, ...]:
    if len(holdings) > MOST_HOLDINGS:
        raise InputError(f"{path}: has over {MOST_HOLDINGS:,} positions")
    return tuple(holdings)


def _read_sheet(path: Path, dialect: Dialect) -> _Sheet:
    table = read_table(path, header=SYMBOLS, dialect=dialect)
    roles = find_roles(table)
    table = table.without_totals(roles["symbol"])
    # Semicolons come from places where a point marks thousands.
    sizes = cells.numbers(table, roles["size"], doubt_points=table.delimiter == ";").tolist()
    if _ends_in_a_sum(table.column(roles["symbol"]), sizes):
        table, sizes = table.select(range(len(sizes) - 1)), sizes[:-1]
    columns = understand(table, roles)
    holdings = _holdings(table, columns, _signed(table, columns, sizes))
    check_unused(table, columns, holdings)
    return _Sheet(table, columns, holdings)


def _ends_in_a_sum(symbols: Sequence[str], sizes: Sequence[float]) -> bool:
    """Of the sizes or of another column, in a last row with no label."""
    if len(sizes) < 3 or symbols[-1]:
        return False
    return math.isnan(sizes[-1]) or math.isclose(sizes[-1], sum(sizes[:-1]))


def _signed(table: Table, columns: Columns, sizes: list[float]) -> list[float]:
    """Every column of sides must agree with every other, and with a size that is negative."""
    signed = list(sizes)
    # Where sizes have signs, a "short" under some other name may be a term or a strategy.
    are_signed = any(size < 0 for size in sizes) and not any(s.is_named for s in columns.sides)
    for row, size in enumerate(sizes if columns.sides else ()):
        if not size or math.isnan(size):
            continue
        stated = -1 if size < 0 else int(are_signed)
        for place, sides in enumerate(columns.sides):
            sign = sides.signs[row]
            if sign is None or sign * stated < 0:
                earlier = [table.names[each.column] for each in columns.sides[:place]]
                beside = f", and its {listed(earlier)}" if sign and earlier else ""
                name = table.names[sides.column] or "side"
                cell = table.column(sides.column)[row]
                raise table.error(
                    row,
                    f"the {name} {cell!r} does not go with a size of {size:g}{beside}"
                    if sign
                    else f"the {name} {cell!r} is not known as long or short; write Buy or Sell",
                )
            stated = sign or stated
        signed[row] = (stated or 1) * abs(size)
    return signed


def _holdings(table: Table, columns: Columns, sizes: list[float]) -> list[Holding]:
    roles, count = columns.roles, len(sizes)
    entries = [math.nan] * count
    if "entry_price" in roles:
        entries = cells.numbers(table, roles["entry_price"]).tolist()
    categories, written_sizes = columns.categories or [""] * count, table.column(roles["size"])
    holdings = []
    for row, symbol in enumerate(table.column(roles["symbol"])):
        fields: dict[str, object] = {"symbol": symbol}
        if not math.isnan(sizes[row]):
            fields["size"] = sizes[row]
        # An exchange gives an empty position an entry price of 0.
        if not math.isnan(entries[row]) and (entries[row] or sizes[row]):
            fields["entry_price"] = entries[row]
        category = categories[row]
        if _OPTION.fullmatch(symbol):
            if category not in ("", "option"):
                raise table.error(row, f"{symbol} is an option, but its category is {category}")
            category = "option"
        if category:
            fields["category"] = category
        holdings.append(holding := _validated(table, row, fields))
        if "$" in written_sizes[row] and holding.size and not holding.key.startswith("inverse:"):
            raise table.error(
                row, f"the size {written_sizes[row]!r} is in dollars; give it in the coin"
            )
    return holdings


def _validated(table: Table, row: int, fields: dict[str, object]) -> Holding:
    try:
        return Holding.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        fault = "is blank" if first["type"] == "missing" else first["msg"]
        column = first["loc"][0] if first["loc"] else ""
        raise table.error(row, f"{column}: {fault.removeprefix('Value error, ')}") from None
