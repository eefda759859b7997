"""How instruments are named: "BTCUSDT" is the linear contract, and "spot:BTCUSDT" the coin."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from tailwatch.core.suggest import did_you_mean
from tailwatch_engine.core.errors import InputError

CATEGORIES = ("linear", "spot", "inverse", "option")


def clean_symbol(text: str) -> str:
    """Bybit's spelling of "btcusdt", "BTC/USDT" or "BTC/USDT:USDT"."""
    symbol = re.sub(r"[/_ ]|:USD[TC]?$", "", text.strip().upper())
    return re.sub(r"^([A-Z0-9]+)-(USD[TC]?)$", r"\1\2", symbol)


@lru_cache(4_096)
def instrument_key(symbol: str, category: str = "linear") -> str:
    """The engine's name for an instrument. `symbol` may carry its own category, as a key does."""
    prefix, _, rest = symbol.partition(":")
    if prefix.strip().lower() in CATEGORIES:
        category, symbol = prefix.strip().lower(), rest
    cleaned = clean_symbol(symbol)
    if not re.fullmatch(r"[A-Z0-9][A-Z0-9-]{0,39}", cleaned):
        raise InputError(f"{symbol!r} is not a symbol: write it as in BTCUSDT")
    return cleaned if category == "linear" else f"{category}:{cleaned}"


@lru_cache(4_096)
def split_key(key: str) -> tuple[str, str]:
    """(symbol, category)."""
    category, _, symbol = key.rpartition(":")
    return symbol, category or "linear"


def choose_symbols(data: Path, there: list[str], wanted: Sequence[str] | None) -> Sequence[str]:
    """Those wanted of DATA's symbols, by default all."""
    for symbol in wanted or ():
        if symbol not in there:
            hint = did_you_mean(symbol, there) or f"; it has {', '.join(there[:12])}"
            raise InputError(f"{data}: has no prices of {symbol}{hint}")
    return wanted or there
