"""Long or short, in whatever column and words a position file says it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from tailwatch.files.table import Table, plain

_LONG = (
    "buy long bought bot b l bid + kauf kaufen achat compra comprar largo lungo acquisto koop "
    "лонг покупка купить 多 多头 多仓 做多 买 买入 買 買い ロング 롱 매수"
)
_SHORT = (
    "sell short sold sld s ask offer - − verkauf verkaufen vente venta venda vender corto vendita "
    "verkoop шорт продажа продать 空 空头 空仓 做空 卖 卖出 売 売り ショート 숏 매도"
)
_WORDS = dict.fromkeys(_LONG.split(), 1) | dict.fromkeys(_SHORT.split(), -1)
# With these an exchange says that the size has its own sign.
_UNSTATED = dict.fromkeys(("net", "both", "one-way", "oneway"), 0)
_NUMBERS = {"1": 1, "+1": 1, "-1": -1, "−1": -1}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1"), 1) | dict.fromkeys(("false", "no", "n", "0"), -1)
_HEDGE_MODE = {"0": 0, "1": 1, "2": -1, "": 0}  # Bybit's positionIdx

_NAME = re.compile(
    r"(position|pos|trade|order|hold)?(sides?|direction|dir|sign)"
    r"|buy(or)?sell|sell(or)?buy|long(or)?short|short(or)?long|bs|ls"
)
# As in "Open Long" and "Short 10x". To close a long is to sell, so that says nothing sure.
_PHRASE = re.compile(r"((open|cross|isolated) )?(?P<side>\w+)( (\d+x|position|to open))?")


@dataclass(frozen=True)
class Sides:
    column: int
    signs: list[int | None]  # 0 where it leaves the sign to the size, None where it is unclear
    is_named: bool  # whether its name says that it holds sides, and not its words alone


def sides_in(
    table: Table, column: int, is_free_text: bool = False, *, is_given: bool = False
) -> Sides | None:
    """None unless the column is one of sides: as the user says, by its name, or by its words."""
    name, cells = plain(table.names[column]), table.column(column)
    written = {cell: _fold(cell) for cell in set(cells)}
    codes: Mapping[str, int]
    is_named = True
    given = table.dialect.columns
    words = _WORDS | {_fold(given[key]): _WORDS[key] for key in ("long", "short") if key in given}
    if name == "positionidx":
        codes = _HEDGE_MODE
    elif flag := re.fullmatch(r"(?:is)?(long|buy|short|sell)", name):
        codes = {word: truth * _WORDS[flag[1]] for word, truth in _TRUTHS.items()}
    elif is_given or _NAME.fullmatch(name):
        codes = _UNSTATED | _NUMBERS | words
    else:
        # A dash is also a way to write nothing, and one letter may be anybody's code.
        said = set(written.values()) - {"", *_UNSTATED}
        is_plain = any(len(word) > 1 or not word.isascii() for word in said)
        is_paired = {words.get(word) for word in said - {"-"}} == {1, -1} or said == {"+", "-"}
        has_gaps = is_free_text and "" in written
        if not (said <= words.keys() and (is_plain or is_paired)) or has_gaps:
            return None
        codes, is_named = words | _UNSTATED, False
    signs = {cell: codes.get(word) for cell, word in written.items()}
    return Sides(column, [signs[cell] for cell in cells], is_named)


def hinted_sign(cell: str, is_free_text: bool) -> int:
    """The side that a cell of some other column speaks of, or 0. A note may say anything."""
    words = [_fold(cell)] if is_free_text else re.findall(r"[^\W\d_]+", _spaced(cell))
    signs = {
        _WORDS[word] for word in words if word in _WORDS and (len(word) > 2 or not word.isascii())
    }
    return signs.pop() if len(signs) == 1 else 0


def _spaced(cell: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", cell).lower()


def _fold(cell: str) -> str:
    word = re.sub(r"[.,]0+$|^[a-z]+\.(?=[a-z])", "", cell.lower())  # 1.0, and Side.SHORT
    phrase = _PHRASE.fullmatch(_spaced(cell))
    return phrase["side"] if phrase and word not in _WORDS and phrase["side"] in _WORDS else word
