"""Which columns and rows of a table hold whose prices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tailwatch.core.symbols import clean_symbol
from tailwatch.files import cells
from tailwatch.files.names import pair_in
from tailwatch.files.records import NoTableError
from tailwatch.files.table import TOTAL, Table, find_columns, plain, stacked
from tailwatch_engine.core.times import MINUTE

PRICES = ("open", "high", "low", "close")
# Of --columns. `start` and `end` name the time, and say what it is.
PRICE_KEYS = ("time", "start", "end", *PRICES, "volume", "series")

# Each column's spellings, best first, with case, spaces and punctuation removed.
_STARTS = (
    *("candledatetimeutc", "timeopen", "timestamp", "opentime", "starttime", "start", "unix"),
    *("datetime", "date", "time", "timeutc", "dateutc", "ts", "t", "ticks", "timeperiodstart"),
    *("transacttime", "tradetime", "createdtime", "snappedat"),
)
_ENDS = ("closetime", "timeclose", "endtime", "end")
# With no open, high or low beside it, such a column has the price at each row's time.
_INSTANTS = ("price", "tradeprice", "px", "priceusd", "quoteusdprice", "lastprice")
_VALUES = {
    "open": ("open", "openprice", "openingprice", "priceopen", "o"),
    "high": ("high", "highprice", "pricehigh", "h"),
    "low": ("low", "lowprice", "pricelow", "l"),
    "close": (
        *("close", "closeprice", "closingprice", "priceclose", "closelast", "adjclose", "last"),
        *_INSTANTS,
        "c",
    ),
    "volume": ("volume", "vol", "v", "size", "qty", "quantity", "amount", "sz"),
}
_OTHERS = {
    "side": ("side", "isbuyermaker", "tradeid", "aggtradeid"),  # only a dump of trades has one
    "symbol": ("symbol", "ticker", "instrument", "instrumentname", "pair"),
    "confirm": ("confirm",),
}
_FIELD_IN_NAME = re.compile(r"(?<![a-z])((adj.?)?close|open|high|low|volume)(?![a-z])", re.I)
# A row's shape, and the columns of its time, price and size.
_UNNAMED_TRADES: Sequence[tuple[str, int, int, int]] = (
    ("[nt]n[nt][nt]tbb?", 4, 1, 2),  # Binance's trades
    ("[nt]n[nt]{3}tbb?", 5, 1, 2),  # Binance's aggregated trades
    ("t..sn[nt].?", 0, 4, 5),  # freqtrade's
    ("tn[nt](s.*)?", 0, 1, 2),  # Kraken's
)


@dataclass(frozen=True)
class Layout:
    """One symbol's columns."""

    table: Table
    time: int
    values: dict[str, int]  # by role: a close, and any of open, high, low and volume
    is_trades: bool = False
    is_timed_by_end: bool | None = None  # None if neither a heading nor the user says
    confirm: int | None = None  # the column that is 0 for a bar that has not closed

    @property
    def has_range(self) -> bool:
        return len(self.values.keys() & PRICES) > 1

    @property
    def is_of_instants(self) -> bool:
        return not self.has_range and plain(self.table.names[self.values["close"]]) in _INSTANTS


def layouts_of(table: Table, symbol: str) -> list[tuple[str, Layout]]:
    """The symbols in a table. `symbol` is the file's own, for a table that holds one series."""
    given = table.named(PRICE_KEYS)
    stated = {role: given.pop(role) for role in ("time", "start", "end") if role in given}
    series = {"symbol": given.pop("series")} if "series" in given else {}
    by_end = "end" in stated if stated.keys() - {"time"} else None
    if not (table.headings or "close" in given):
        return [(symbol, replace(_unnamed(table), is_timed_by_end=by_end))]
    time = [*stated.values()][-1] if stated else _time_column(table)
    if not table.headings:
        named = replace(table, headings=[table.names])
        return [(symbol, Layout(named, time, given, is_timed_by_end=by_end))]
    heads = [["" if c == time else cell for c, cell in enumerate(row)] for row in table.headings]
    fields = heads[-1] if "close" in given else _field_names(heads)
    if fields is None and (split := _split_names(heads[-1])):
        heads, fields = split, split[0]
    names = list(fields or max(heads[::-1], key=_likeness_to_symbols))
    names[time] = _time_name(table, time)
    table = _without_summaries(replace(table, names=names), time)
    if by_end is None and plain(names[time]) in _ENDS:
        by_end = True
    base = Layout(table, time, {}, is_timed_by_end=by_end)
    if fields is None:
        return _wide(base)
    values, others = find_columns(fields, _VALUES) | given, find_columns(fields, _OTHERS) | series
    if "close" not in given and (groups := _side_by_side(fields, heads, values["close"])):
        return [(s, replace(base, values=found)) for s, found in groups.items()]
    is_trades = "side" in others and not {"high", "low"} <= values.keys()
    layout = replace(base, values=values, is_trades=is_trades, confirm=others.get("confirm"))
    if "symbol" in others and len(groups_of_rows := _rows_by_symbol(table, others["symbol"])) > 1:
        return [(s, replace(layout, table=table.select(r))) for s, r in groups_of_rows.items()]
    return [(symbol, layout)]


def _time_column(table: Table) -> int:
    for spellings in (_STARTS, _ENDS):
        for row in (*table.headings[::-1], stacked(table.headings)):
            if found := find_columns(row, {"time": spellings}):
                return found["time"]
    names = stacked(table.headings) or table.names
    if plain(names[0]) not in ("", "id", "index", "unnamed0", "symbol"):
        return 0
    return next((c for c, name in enumerate(names) if re.search("time|date", name.lower())), 0)


def _time_name(table: Table, time: int) -> str:
    """From the row that names it, down to any below that give its zone."""
    column = [row[time] for row in table.headings]
    known = [n for n, cell in enumerate(column) if re.search("time|date", cell.lower())]
    return " ".join(filter(None, column[known[-1] if known else -1 :])) or "time"


def _field_names(heads: list[list[str]]) -> list[str] | None:
    """The row of the header that says open, close and so on, or its last two read as one."""
    rows = [*heads[::-1], stacked(heads[-2:])]
    having = [row for row in rows if "close" in find_columns(row, _VALUES)]
    return max(having, key=lambda row: len(find_columns(row, _VALUES)), default=None)


def _split_names(names: list[str]) -> list[list[str]] | None:
    """Names such as "Close (USD)" or "BTCUSDT_close", as a row of fields and one of the rest."""
    names = ["" if re.search("time|date", name.lower()) else name for name in names]
    fields = [match[0] if (match := _FIELD_IN_NAME.search(name)) else "" for name in names]
    rest = [_FIELD_IN_NAME.sub("", name, count=1).strip(" _-.,:()[]'\"") for name in names]
    return [fields, rest] if "close" in find_columns(fields, _VALUES) else None


def _likeness_to_symbols(row: list[str]) -> tuple[int, int]:
    return len(set(filter(None, map(pair_in, row)))), len(set(filter(None, row)))


def _without_summaries(table: Table, time: int) -> Table:
    """A last row with no time, but with blanks elsewhere too, is a sum that has no label."""
    table = table.without_totals(time)
    if len(table.rows) > 2:
        before, last = ([bool(cell.strip()) for cell in row] for row in table.rows[-2:])
        if not any(last[time : time + 1]) and sum(last) < sum(before) - 1:
            return table.without({len(table.rows) - 1}, TOTAL)
    return table


def _wide(base: Layout) -> list[tuple[str, Layout]]:
    table = base.table
    return [
        (clean_symbol(name), replace(base, values={"close": column}))
        for column, name in enumerate(table.names)
        if name and column != base.time and any(map(cells.NUMBER.fullmatch, table.column(column)))
    ]


def _side_by_side(
    fields: list[str], heads: list[list[str]], close: int
) -> dict[str, dict[str, int]]:
    """Each symbol's columns, where another row of the header tells several closes apart."""
    closes = [c for c, name in enumerate(fields) if plain(name) == plain(fields[close])]
    for row in sorted(heads, key=_likeness_to_symbols, reverse=True):
        # A merged cell has its text in the first of its columns.
        owners: list[str] = []
        for cell in row:
            owners.append(clean_symbol(cell) or "".join(owners[-1:]))
        symbols = [owners[c] for c in closes]
        if all(symbols) and len(set(symbols)) == len(closes) > 1:
            return {
                symbol: find_columns(
                    (
                        name if owner == symbol else ""
                        for name, owner in zip(fields, owners, strict=True)
                    ),
                    _VALUES,
                )
                for symbol in symbols
            }
    return {}


def _rows_by_symbol(table: Table, column: int) -> dict[str, list[int]]:
    written = table.column(column)
    symbols = {cell: clean_symbol(cell) for cell in set(written) if cell}
    groups: dict[str, list[int]] = {}
    if len(set(symbols.values())) > 1:
        for row, cell in enumerate(written):
            if not cell:
                raise table.error(row, f"{table.names[column]} is blank")
            groups.setdefault(symbols[cell], []).append(row)
    return groups


def _unnamed(table: Table) -> Layout:
    """With no header, trades are known by their shape. Anything else is taken for candles."""
    first = next(row for row in table.rows if len(row) >= len(table.names))
    shape = "".join(map(_shape_of, first))
    for pattern, time, price, size in _UNNAMED_TRADES:
        if re.fullmatch(pattern, shape):
            values = {"close": price, "volume": size}
            names = table.renamed({"time": time, "price": price, "size": size})
            dump = Layout(names.without_totals(time), time, values, is_trades=True)
            # Three numbers a row, each row on the minute, are closes or rates of some kind.
            if len(shape) > 3 or (cells.times(dump.table, time).round() % MINUTE).any():
                return dump
    if len(table.names) < 1 + len(PRICES):
        raise NoTableError(
            f"{table.path}: has no header, so it must hold time, open, high, low, close, volume"
        )
    has_clock = ":" in first[1]  # the date and the time of day are two columns
    roles = ("date", "time") if has_clock else ("time",)
    columns = dict(zip((*roles, *PRICES, "volume"), range(len(table.names)), strict=False))
    values = {role: column for role, column in columns.items() if role not in roles}
    if "close" not in values:
        raise NoTableError(f"{table.path}: has no header, and too few columns for a close")
    # OKX ends each of its nine cells with whether the bar has closed.
    flagged = len(first) == 9 and table.column(8).count("1") >= max(len(table.rows) - 1, 1)
    table = _without_summaries(table.renamed(columns), 0)
    return Layout(table, 0, values, confirm=8 if flagged else None)


def _shape_of(cell: str) -> str:
    """t for an epoch time, n for another number, b for true or false, and s for a side."""
    cell = cell.strip().lower()
    kinds = (("t", r"1\d{9}(\d{3}){0,3}(\.\d+)?"), ("b", "true|false"), ("s", "buy|sell|b|s"))
    found = (kind for kind, pattern in kinds if re.fullmatch(pattern, cell))
    return next(found, "n" if cells.NUMBER.fullmatch(cell) else "x")
