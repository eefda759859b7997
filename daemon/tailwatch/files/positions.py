"""A table of positions, as users keep it."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from tailwatch.core.suggest import did_you_mean
from tailwatch.files import cells
from tailwatch.files.table import Dialect, Table, read_table
from tailwatch.settings.books import MOST_HOLDINGS, Holding
from tailwatch_engine.core.errors import InputError

_SPELLINGS = {
    "symbol": ("symbol", "instrument", "ticker"),
    "size": ("size", "qty", "quantity"),
    "category": ("category",),
    "side": ("side", "direction"),
    "entry_price": ("entryprice", "avgprice", "entry"),
}
_TIME_SPELLINGS = ("time", "timestamp", "datetime", "date")
_SIGNS = {"buy": 1, "long": 1, "sell": -1, "short": -1}
# A spreadsheet's sum, which is no symbol.
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)


def read_holdings(path: Path) -> tuple[Holding, ...]:
    return _book(path, _holdings(read_table(path, header=_SPELLINGS["symbol"])).values())


def read_history(path: Path, dialect: Dialect) -> dict[int | None, tuple[Holding, ...]]:
    """Each time's whole book, oldest first. With no time column there is one, under None."""
    table = read_table(path, header=_SPELLINGS["symbol"], dialect=dialect)
    holdings, column = _holdings(table), table.find({"time": _TIME_SPELLINGS}).get("time")
    if column is None or not holdings:
        return {None: _book(path, holdings.values())}
    held = replace(
        table, rows=[table.rows[r] for r in holdings], lines=[table.lines[r] for r in holdings]
    )
    books: dict[int, list[Holding]] = {}
    for time, holding in zip(cells.times(held, column).tolist(), holdings.values(), strict=True):
        books.setdefault(math.floor(time), []).append(holding)
    return {time: _book(path, books[time]) for time in sorted(books)}


def _book(path: Path, holdings: Collection[Holding]) -> tuple[Holding, ...]:
    if len(holdings) > MOST_HOLDINGS:
        raise InputError(f"{path}: has over {MOST_HOLDINGS:,} positions")
    return tuple(holdings)


def _holdings(table: Table) -> dict[int, Holding]:
    """By row."""
    path, columns = table.path, table.find(_SPELLINGS)
    if "size" not in columns:
        raise InputError(f"{path}: has no size column; it has {', '.join(table.names)}")
    for index, name in enumerate(table.names):
        # A mistyped "side" or "category" that was passed over would turn a position around.
        if index not in columns.values() and (
            hint := did_you_mean(re.sub(r"\W", "", name), ("side", "category"), 0.75)
        ):
            raise InputError(f"{path}: does not know the column {name}{hint}")
    numbers = {
        role: cells.numbers(table, columns[role])
        for role in ("size", "entry_price")
        if role in columns
    }
    texts = {role: table.column(column) for role, column in columns.items() if role not in numbers}
    holdings = {}
    for row, size in enumerate(numbers["size"].tolist()):
        if _TOTAL.fullmatch(texts["symbol"][row]):
            continue
        fields: dict[str, object] = {
            role: n[row] for role, n in numbers.items() if not np.isnan(n[row])
        }
        fields |= {"symbol": texts["symbol"][row]}
        if category := "category" in texts and texts["category"][row].lower():
            fields["category"] = category
        if "side" in texts and size:
            sign = _SIGNS.get(texts["side"][row].lower())
            if not sign or (sign > 0 > size):
                raise table.error(
                    row, f"the side {texts['side'][row]!r} does not go with a size of {size:g}"
                )
            fields["size"] = sign * abs(size)
        try:
            holdings[row] = Holding.model_validate(fields)
        except ValidationError as error:
            first = error.errors()[0]
            fault = "is blank" if first["type"] == "missing" else first["msg"]
            column = first["loc"][0] if first["loc"] else ""
            raise table.error(row, f"{column}: {fault.removeprefix('Value error, ')}") from None
    return holdings
