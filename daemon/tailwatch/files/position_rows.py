"""Each row of a position file as a holding, with its sign, its unit and its category."""

import math
import re

from pydantic import ValidationError

from tailwatch.core.wording import listed
from tailwatch.files import cells
from tailwatch.files.names import bybit_symbol, is_inverse
from tailwatch.files.position_columns import Columns
from tailwatch.files.table import Table
from tailwatch.settings.books import Holding

_OPTION = re.compile(r"[A-Z0-9]+-\d\d?[A-Z]{3}\d\d-[\d.]+-[CP](-[A-Z]+)?", re.IGNORECASE)


def signed_sizes(table: Table, columns: Columns, sizes: list[float]) -> list[float]:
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
                    else f"the {name} {cell!r} is not known as long or short; write Buy or Sell, "
                    "or give --columns long=WORD,short=WORD",
                )
            stated = sign or stated
        signed[row] = (stated or 1) * abs(size)
    return signed


def holdings_of(table: Table, columns: Columns, sizes: list[float]) -> list[Holding]:
    roles, count = columns.roles, len(sizes)
    entries, multipliers = (
        cells.numbers(table, roles[role]).tolist() if role in roles else [absent] * count
        for role, absent in (("entry_price", math.nan), ("multiplier", 1.0))
    )
    categories, written_sizes = columns.categories or [""] * count, table.column(roles["size"])
    is_of_dollars = re.search(r"\$|usd", table.names[roles["size"]].lower())
    written = table.column(roles["symbol"])
    symbols = {cell: bybit_symbol(cell) for cell in set(written)}
    holdings = []
    for row, symbol in enumerate(map(symbols.__getitem__, written)):
        size = sizes[row] and sizes[row] * multipliers[row]
        if sizes[row] and not multipliers[row] > 0:
            raise table.error(row, f"{table.names[roles['multiplier']]} must be positive")
        fields: dict[str, object] = {"symbol": symbol}
        if not math.isnan(size):
            fields["size"] = size
        # An exchange gives an empty position an entry price of 0.
        if not math.isnan(entries[row]) and (entries[row] or size):
            fields["entry_price"] = entries[row]
        if category := _category(table, row, symbol, size, categories[row]):
            fields["category"] = category
        holdings.append(holding := _validated(table, row, fields))
        in_dollars = is_of_dollars or "$" in written_sizes[row]
        if in_dollars and holding.size and not holding.contract.is_sized_in_dollars:
            raise table.error(
                row, f"the size {written_sizes[row]!r} is in dollars; give it in the coin"
            )
    return holdings


def _category(table: Table, row: int, symbol: str, size: float, stated: str) -> str:
    """The one that the file states, or else the one that the symbol shows."""
    if _OPTION.fullmatch(symbol):
        if stated not in ("", "option"):
            raise table.error(row, f"{symbol} is an option, but its category is {stated}")
        return "option"
    if stated or not is_inverse(symbol):
        return stated
    if size % 1 > 0:
        raise table.error(
            row,
            f"{symbol} is inverse, so its size is whole dollars, and not {size:g}; "
            "if that is in the coin, add a category of linear or spot",
        )
    return "inverse"


def _validated(table: Table, row: int, fields: dict[str, object]) -> Holding:
    try:
        return Holding.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        fault = "is blank" if first["type"] == "missing" else first["msg"]
        column = first["loc"][0] if first["loc"] else ""
        raise table.error(row, f"{column}: {fault.removeprefix('Value error, ')}") from None
