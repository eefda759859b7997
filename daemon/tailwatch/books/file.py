"""A portfolio that follows a CSV file."""

import asyncio
import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from tailwatch.books.book import Book
from tailwatch.market.files import cells
from tailwatch.market.files.table import read_table
from tailwatch.settings.books import MOST_HOLDINGS, Holding
from tailwatch.suggest import did_you_mean
from tailwatch_engine.errors import InputError
from tailwatch_engine.snapshot import Cause, Missing

log = logging.getLogger(__name__)

_POLL = 0.5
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


async def follow_file(path: Path, book: Book, publish: Callable[[Book], None]) -> None:
    """A file is read once it has stopped changing. A bad one leaves the last good one in force."""
    seen: object = None
    read: object = None
    while True:
        before, seen = seen, await asyncio.to_thread(_stamp, path)
        if seen == before != read:
            try:
                holdings = await asyncio.to_thread(read_holdings, path)
                fresh = replace(book, holdings=holdings, missing=None, fault="")
            except InputError as error:
                log.error("positions refused: %s", error)
                missing = book.missing and Missing(Cause.NO_POSITIONS, str(error))
                fresh = replace(book, fault=str(error), missing=missing)
            if await asyncio.to_thread(_stamp, path) == seen:
                book, read = fresh, seen
                publish(book)
        await asyncio.sleep(_POLL)


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError as error:
        return error.strerror  # reading it will then say so
    return status.st_ino, status.st_size, status.st_mtime_ns
