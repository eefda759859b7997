"""A table of positions, as users keep it."""

import re
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from tailwatch.core.suggest import did_you_mean
from tailwatch.files import cells
from tailwatch.files.table import read_table
from tailwatch.settings.books import MOST_HOLDINGS, Holding
from tailwatch_engine.core.errors import InputError

_SPELLINGS = {
    "symbol": ("symbol", "instrument", "ticker"),
    "size": ("size", "qty", "quantity"),
    "category": ("category",),
    "side": ("side", "direction"),
    "entry_price": ("entryprice", "avgprice", "entry"),
}
_SIGNS = {"buy": 1, "long": 1, "sell": -1, "short": -1}
# A spreadsheet's sum, which is no symbol.
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)


def read_holdings(path: Path) -> tuple[Holding, ...]:
    table = read_table(path, header=_SPELLINGS["symbol"])
    columns = table.find(_SPELLINGS)
    if "size" not in columns:
        raise InputError(f"{path}: has no size column; it has {', '.join(table.names)}")
    for index, name in enumerate(table.names):
        # A mistyped "side" or "category" that was passed over would turn a position around.
        if index not in columns.values() and (
            hint := did_you_mean(re.sub(r"\W", "", name), ("side", "category"), 0.75)
        ):
            raise InputError(f"{path}: does not know the column {name}{hint}")
    if len(table.rows) > MOST_HOLDINGS:
        raise InputError(f"{path}: has over {MOST_HOLDINGS:,} positions")
    numbers = {
        role: cells.numbers(table, columns[role])
        for role in ("size", "entry_price")
        if role in columns
    }
    texts = {role: table.column(column) for role, column in columns.items() if role not in numbers}
    holdings = []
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
            holdings.append(Holding.model_validate(fields))
        except ValidationError as error:
            first = error.errors()[0]
            fault = "is blank" if first["type"] == "missing" else first["msg"]
            column = first["loc"][0] if first["loc"] else ""
            raise table.error(row, f"{column}: {fault.removeprefix('Value error, ')}") from None
    return tuple(holdings)
