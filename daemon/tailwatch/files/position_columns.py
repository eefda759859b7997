"""What each column of a position file means."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from tailwatch.core.suggest import did_you_mean
from tailwatch.core.wording import listed
from tailwatch.files.sides import Sides, sides_in
from tailwatch.files.table import Table, find_columns, plain
from tailwatch.files.text import UNREADABLE
from tailwatch_engine.core.errors import InputError

SIZES = ("size", "qty", "quantity", "positionsize", "positionamt", "netqty", "netsize")
SNAPSHOT_TIMES = ("asof", "asofdate", "snapshottime")

# Best first. Bybit's own export has the symbol under "Contracts", and ccxt has the size there.
SPELLINGS = {
    "symbol": (
        *("symbol", "instrument", "ticker", "instrumentname", "instrumentid", "pair"),
        *("tradingpair", "contract", "market", "contracts"),
    ),
    "size": (*SIZES, "contracts", "positionqty", "netposition", "units", "amount", "position"),
    "category": ("category",),
    "entry_price": ("entryprice", "avgprice", "avgentryprice", "openrate", "entry"),
    "time": (*SNAPSHOT_TIMES, "time", "timestamp", "datetime", "date"),
}
_ROLES = (*SPELLINGS, "side", "multiplier")
POSITION_KEYS = (*_ROLES, "long", "short", "ignore")  # of --columns
# Words after a name that leave its meaning alone, as in "Size (coins)" and "Time (UTC+8)".
_PLAIN_UNIT = re.compile(
    r"[\s_(\[]+(in )?(coins?|base|signed|(utc|gmt)[-+ :\d]*)[)\]]?$|(?<=time|date) ?\(.*\)$", re.I
)
_CATEGORIES = {
    **{word: word for word in ("linear", "spot", "inverse", "option")},
    **dict.fromkeys(("perp", "perpetual", "swap", "future", "futures", "-", ""), ""),
    **dict.fromkeys(
        ("linearperpetual", "linearfutures", "usdtperpetual", "usdcperpetual"), "linear"
    ),
    **dict.fromkeys(("inverseperpetual", "inversefutures"), "inverse"),
    "options": "option",
}
_FREE_TEXT = re.compile(
    r"note|comment|remark|memo|descr|strateg|label|tag|name|account|portfolio|book|desk|trader"
    r"|owner|client|fund|wallet|venue|exchange|broker|source|group|sector"
)
# What exchanges and spreadsheets work out from a position, or keep beside it.
_DERIVED = re.compile(
    r"price|px|pnl|pl$|profit|loss|margin|lever|value|notional|exposure|usd|cost|fee|funding|time"
    r"|date|delta|gamma|vega|theta|balance|ro[ie]|risk|mode|stop|adl|reduce|seq|mark|liq|entry|id$"
    r"|position[im]m|currency|ccy|coin|asset|settle|weight|percent|pct|^(no|row|index|unnamed\d+)$"
    r"|hedge|isolated|cross|precision|tick|step"
)


@dataclass
class Columns:
    roles: dict[str, int]
    sides: list[Sides] = field(default_factory=list)
    categories: list[str] | None = None
    unused: list[int] = field(default_factory=list)


def name_words(name: str) -> str:
    """As "contract size" for contractSize or CONTRACT_SIZE."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def is_free_text(name: str) -> bool:
    return bool(_FREE_TEXT.search(plain(name)))


def is_familiar(name: str) -> bool:
    return name == "#" or is_free_text(name) or bool(_DERIVED.search(plain(name)))


def check_keys(given: Iterable[str], known: Iterable[str]) -> None:
    keys = list(dict.fromkeys(known))
    for key in given:
        if key not in keys:
            hint = did_you_mean(key, keys) or f"; they are {listed(keys)}"
            raise InputError(f"columns: {key} is not one that can be named here{hint}")


def find_roles(table: Table) -> dict[str, int]:
    """Those that the user has named, and a guess at the rest."""
    roles = table.named(_ROLES)
    roles = find_columns(table.headings[0], {"symbol": SPELLINGS["symbol"]}) | roles
    names = [
        "" if column in roles.values() else _PLAIN_UNIT.sub("", name)
        for column, name in enumerate(table.names)
    ]
    guessed = find_columns(names, SPELLINGS)
    size = (guessed | roles).get("size")
    if size is not None and plain(table.names[size]) == "contracts":
        guessed |= find_columns(names, {"multiplier": ("contractsize",)})
    ignored = _ignored(table)
    roles = {role: column for role, column in guessed.items() if column not in ignored} | roles
    if "time" in roles and ":" in "".join(table.column(roles["time"])[:1])[:3]:
        roles |= table.find({"date": ("date",)})  # beside a time of day
    if "size" not in roles:
        raise InputError(f"{table.path}: has no size column; it has {listed(table.names)}")
    name = table.names[roles["size"]]
    if "size" not in table.dialect.columns and re.search(f"[$€£¥%{UNREADABLE}]", name):
        raise InputError(f"{table.path}: {name} is not a quantity, as Bybit counts it")
    return roles


def understand(table: Table, roles: dict[str, int]) -> Columns:
    """Find the sides and categories, under any name. What is left over is `unused`."""
    columns, ignored = Columns(roles), _ignored(table)
    if "category" in roles:
        written = table.column(roles["category"])
        columns.categories = [_CATEGORIES.get(plain(cell), cell) for cell in written]
    if "side" in roles and (sides := sides_in(table, roles["side"], is_given=True)):
        columns.sides.append(sides)
    for column, name in enumerate(table.names):
        if column in roles.values() or column in ignored:
            continue
        if "side" not in roles and (sides := sides_in(table, column, is_free_text(name))):
            columns.sides.append(sides)
        elif columns.categories is None and (categories := _categories_in(table, column)):
            columns.categories = categories
        else:
            columns.unused.append(column)
    return columns


def _ignored(table: Table) -> set[int]:
    names = table.dialect.columns.get("ignore", "").split(",")
    return {table.column_called(name) for name in names if name.strip()}


def _categories_in(table: Table, column: int) -> list[str] | None:
    cells = table.column(column)
    found = {cell: _CATEGORIES.get(plain(cell), "?") for cell in set(cells)}
    kinds = set(found.values())
    is_about_kinds = "?" not in kinds and not ("" in found and is_free_text(table.names[column]))
    return [found[cell] for cell in cells] if is_about_kinds and kinds - {"", "linear"} else None
