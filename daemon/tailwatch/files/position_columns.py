"""What each column of a position file means."""

import re
from dataclasses import dataclass, field

from tailwatch.core.suggest import did_you_mean
from tailwatch.core.wording import listed
from tailwatch.files.sides import Sides, sides_in
from tailwatch.files.table import Table, find_columns, plain
from tailwatch_engine.core.errors import InputError

SYMBOLS = ("symbol", "instrument", "ticker")
SIZES = ("size", "qty", "quantity", "positionsize", "positionamt", "netqty", "netsize")

_SPELLINGS = {
    "symbol": SYMBOLS,
    "size": SIZES,
    "category": ("category",),
    "entry_price": ("entryprice", "avgprice", "entry"),
    "time": ("time", "timestamp", "datetime", "date", "asof", "asofdate", "snapshottime"),
}
# Words after a name that leave its meaning alone, as in "Size (coins)" and "Time (UTC+8)".
_PLAIN_UNIT = re.compile(
    r"[\s_(\[]+(in )?(coins?|base|signed|(utc|gmt)[-+ :\d]*)[)\]]?$|(?<=time|date) ?\(.*\)$", re.I
)
_CATEGORIES = {
    **{word: word for word in ("linear", "spot", "inverse", "option")},
    **dict.fromkeys(("perp", "perpetual", "swap", "future", "futures"), "linear"),
    **dict.fromkeys(
        ("linearperpetual", "linearfutures", "usdtperpetual", "usdcperpetual"), "linear"
    ),
    **dict.fromkeys(("inverseperpetual", "inversefutures"), "inverse"),
    "options": "option",
    "": "",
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


def find_roles(table: Table) -> dict[str, int]:
    roles = find_columns((_PLAIN_UNIT.sub("", name) for name in table.names), _SPELLINGS)
    roles = find_columns(table.headings[0], {"symbol": SYMBOLS}) | roles
    if "time" in roles and ":" in "".join(table.column(roles["time"])[:1])[:3]:
        roles |= table.find({"date": ("date",)})  # beside a time of day
    if "size" not in roles:
        raise InputError(f"{table.path}: has no size column; it has {listed(table.names)}")
    if re.search("[$€£¥%]", name := table.names[roles["size"]]):
        raise InputError(f"{table.path}: {name} is not a quantity; give each size as Bybit does")
    return roles


def understand(table: Table, roles: dict[str, int]) -> Columns:
    """Find the sides and categories, under any name. What is left over is `unused`."""
    columns = Columns(roles)
    if "category" in roles:
        columns.categories = [cell.lower() for cell in table.column(roles["category"])]
    for column, name in enumerate(table.names):
        if column in roles.values():
            continue
        if sides := sides_in(table, column, is_free_text(name)):
            columns.sides.append(sides)
        elif plain(name) not in SIZES and (
            hint := did_you_mean(re.sub(r"\W", "", name), ("side", "category"), 0.75)
        ):
            raise InputError(f"{table.path}: does not know the column {name}{hint}")
        elif columns.categories is None and (categories := _categories_in(table, column)):
            columns.categories = categories
        else:
            columns.unused.append(column)
    return columns


def _categories_in(table: Table, column: int) -> list[str] | None:
    cells = table.column(column)
    found = {cell: _CATEGORIES.get(plain(cell), "?") for cell in set(cells)}
    kinds = set(found.values())
    is_about_kinds = "?" not in kinds and not ("" in kinds and is_free_text(table.names[column]))
    return [found[cell] for cell in cells] if is_about_kinds and kinds - {"", "linear"} else None
