"""Refusing a position file with a column that is not used, and might change a sign or a size."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache

from tailwatch.files import cells
from tailwatch.files.position_columns import SIZES, Columns, is_familiar, is_free_text, name_words
from tailwatch.files.sides import hinted_sign
from tailwatch.files.table import Table, plain
from tailwatch.files.text import UNREADABLE
from tailwatch.settings.books import Holding

# These match whole words of a column's name.
_FACTOR = re.compile(
    r"\b(mult\w*|fa[ck]tor|scal(e|ing)|^ratio|fraction|ownership|ct ?(val|mult)|point value"
    r"|(contract|lot) ?(size|val|value)|per (contract|lot))\b"
)
_OF_MARGIN = re.compile(r"margin|pn?l|risk|mm|im")
_COUNT = re.compile(r"(net |num |number of )?(contracts|lots|units|shares|position|pos|holding)")
_UNIT = re.compile(r"\b(units?|uom|denom\w*|(size|qty|quantity) (in|type|currency|ccy))\b")
_ADJUSTMENT = re.compile(
    r"\b(borrow(ed)?|liabilit(y|ies)|debt|loan|(long|short|buy|sell|closed|sold|bought) "
    r"(size|qty|quantity|amount)|(size|qty|quantity) (long|short|closed|sold|bought))\b"
)
_WORTH = re.compile(
    r"(net |position |market |usd )?(notional|exposure|value|weight|amount)( usdt?)?"
)
_OPTION_TERM = re.compile(r"\b(strike|call ?put|put ?call|option type)\b")

_NOTHING = re.compile(r"[-+]?[0.,]*|-+|none|null|nan|n/a|false|no")
_ONE = re.compile(r"|1([.,]0+)?")
_CLOSED = re.compile(r"closed?|cancell?ed|liquidated|settled|expired|inactive|pending|excluded?")
_SWITCH = re.compile(r"(is ?)?(?:(?P<off>closed|exclude|ignore|skip)d?|open|active|included?)")
_KIND = re.compile(r"\b(inverse|coin.?m(argined)?)\b")

_Doubt = Callable[[str, Holding], object]


def check_unused(
    table: Table, columns: Columns, sizes: Sequence[float], holdings: Sequence[Holding]
) -> None:
    """`sizes`, as they are written, and `holdings` have one for each row."""
    held = [row for row, holding in enumerate(holdings) if holding.size]
    is_unsigned = not columns.sides and all(holding.size >= 0 for holding in holdings)
    has_sides = any(s.is_named and all(s.signs[row] for row in held) for s in columns.sides)
    for column in columns.unused:
        name, written = table.names[column], [cell.lower() for cell in table.column(column)]
        if plain(name) in SIZES or (_COUNT.fullmatch(name_words(name)) and _is_numeric(written)):
            if "size" not in table.dialect.columns:
                _check_same_sizes(table, column, sizes)
            continue
        for doubt, effect in _doubts(name, {written[row] for row in held}, is_unsigned):
            if effect == "sign" and has_sides:
                continue
            if (row := next((r for r in held if doubt(written[r], holdings[r])), None)) is not None:
                called = name or column + 1
                raise table.error(
                    row,
                    f"{name or f'column {called}'} is {table.column(column)[row]!r}, which may "
                    f"change the position's {effect}; if it does not, give --columns "
                    f"ignore={called}, or else name it as the side, multiplier or category",
                )


def _doubts(name: str, values: set[str], is_unsigned: bool) -> list[tuple[_Doubt, str]]:
    """Tests of a cell and its position, each with what the cell might change."""
    words, is_note = name_words(name), is_free_text(name)
    hint = cache(lambda cell: hinted_sign(cell, is_note))
    doubts: list[tuple[_Doubt, str]] = []
    if any(map(hint, values)):
        doubts.append((lambda cell, held: hint(cell) * held.size < 0, "sign"))
    if is_note:
        return doubts
    if any(map(_KIND.search, values)) or "inverse" in words:
        doubts.append((lambda cell, held: _says_inverse(words, cell, held), "size"))
    if any(map(_CLOSED.fullmatch, values)):
        doubts.append((lambda cell, _: _CLOSED.fullmatch(cell), "size"))
    if _FACTOR.search(words) and not any(map(_OF_MARGIN.fullmatch, words.split())):
        doubts.append((lambda cell, _: not _ONE.fullmatch(cell), "size"))
    elif _UNIT.search(words) and "price" not in words and "cost" not in words:
        doubts.append((lambda cell, held: not _is_own_unit(cell, held), "size"))
    elif _ADJUSTMENT.search(words):
        doubts.append((lambda cell, _: not _NOTHING.fullmatch(cell), "size"))
    elif switch := _SWITCH.fullmatch(words):
        doubts.append((lambda cell, _: _is_switched_off(cell, bool(switch["off"])), "size"))
    elif _WORTH.fullmatch(words):
        doubts.append((_is_worth_a_short, "sign"))
    elif _OPTION_TERM.search(words):
        doubts.append(
            (lambda cell, held: held.category != "option" and not _NOTHING.fullmatch(cell), "kind")
        )
    elif _may_be_a_factor(name, values):
        doubts.append((lambda cell, _: cell, "size"))
    elif is_unsigned and _may_be_a_side(name, values):
        doubts.append((lambda cell, _: cell, "sign"))
    return doubts


def _may_be_a_factor(name: str, values: set[str]) -> bool:
    """Powers of ten, under a name that we do not know."""
    powers = all(re.fullmatch(r"10*([.,]0+)?|0[.,]0*1", value) for value in values)
    return powers and not is_familiar(name) and not all(map(_ONE.fullmatch, values))


def _may_be_a_side(name: str, values: set[str]) -> bool:
    """Where nothing else tells long from short, any column of two words or two codes may."""
    if re.search(r"\b(side|direction|dir|sign)\b", name_words(name)):
        return True
    if is_familiar(name) or (not name and all(map(str.isdecimal, values))):  # pandas' index
        return False
    are_codes = all(re.fullmatch(r"\D*|[-+−]?[012]([.,]0+)?", value) for value in values)
    is_suspect = any(re.fullmatch(rf"[-−]1([.,]0+)?|\D*{UNREADABLE}\D*", v) for v in values)
    return are_codes and (len(values) == 2 or is_suspect)


def _is_worth_a_short(cell: str, held: Holding) -> bool:
    """A put that is held long has a negative exposure."""
    return held.size > 0 and held.category != "option" and bool(re.match(r"[-−(].*[1-9]", cell))


def _is_switched_off(cell: str, is_named_for_off: bool) -> bool:
    is_no = cell in ("0", "false", "no", "n")
    return bool(cell) and not is_no if is_named_for_off else is_no


def _says_inverse(words: str, cell: str, held: Holding) -> bool:
    said = not _NOTHING.fullmatch(cell) if "inverse" in words else _KIND.search(cell)
    return bool(said) and not held.contract.is_sized_in_dollars


def _is_own_unit(cell: str, held: Holding) -> bool:
    """Bybit counts an inverse contract in dollars, and all else in the coin."""
    if held.contract.is_sized_in_dollars:
        return cell in ("", "usd", "$", "contract", "contracts")
    is_the_coin = re.fullmatch(
        rf"(\w+:)?{re.escape(cell)}(usd[tc]?|perp|-.*)+", held.symbol.lower()
    )
    return cell in ("", "coin", "coins", "base", "basecoin") or bool(is_the_coin)


def _is_numeric(written: list[str]) -> bool:
    return any(map(cells.NUMBER.fullmatch, written))


def _check_same_sizes(table: Table, column: int, sizes: Sequence[float]) -> None:
    others = cells.numbers(table, column).tolist()
    for row, (other, size) in enumerate(zip(others, sizes, strict=True)):
        if other not in (size, abs(size)) and not math.isnan(other):
            raise table.error(
                row,
                f"{table.names[column]} is {other:g} but the size is {size:g}; "
                "give --columns size=NAME for the one that is the quantity held",
            )
