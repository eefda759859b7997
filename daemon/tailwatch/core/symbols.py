"""From the names that people write to the keys of contracts and risk factors."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from tailwatch.core.contracts import CATEGORIES, OPTION_NAME, Contract
from tailwatch.core.suggest import did_you_mean
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.portfolio.option import implied_coin

SURFACE_KINDS = ("iv", "skew", "forward")  # stored series of options, as in "iv:BTC"


def clean_symbol(text: str) -> str:
    """Bybit's spelling of "btcusdt", "BTC/USDT" or "BTC/USDT:USDT"."""
    symbol = re.sub(r"[/_ ]|:USD[TC]?$", "", text.strip().upper())
    return re.sub(r"^([A-Z0-9]+)-(USD[TC]?)$", r"\1\2", symbol)


@lru_cache(4_096)
def instrument_key(symbol: str, category: str = "linear") -> str:
    """A contract's key. `symbol` may carry its own category, as a key does."""
    prefix, _, rest = symbol.partition(":")
    if prefix.strip().lower() in CATEGORIES:
        category, symbol = prefix.strip().lower(), rest
    cleaned = clean_symbol(symbol)
    if len(cleaned) <= 40 and OPTION_NAME.fullmatch(cleaned) and category in ("linear", "option"):
        category = "option"
    elif not re.fullmatch(r"[A-Z0-9][A-Z0-9-]{0,39}", cleaned):
        raise InputError(f"{symbol!r} is not a symbol: write it as in BTCUSDT")
    return Contract(cleaned, category).key


def is_surface(key: str) -> bool:
    return Contract.of(key).category in SURFACE_KINDS


def factor_key(text: str) -> str:
    """What a scenario shocks: an instrument, or a coin's implied level or skew, as in iv:BTC."""
    kind, _, coin = text.strip().partition(":")
    if kind.lower() in ("iv", "skew"):
        return f"{kind.lower()}:{Contract.of(instrument_key(coin)).symbol.removesuffix('USDT')}"
    if Contract.of(key := instrument_key(text)).category == "option":
        raise InputError(f"{text} is an option: shock its coin, or its volatility as in iv:BTC")
    return key


def underlying_key(factor: str) -> str:
    """The symbol whose bars a `factor_key` needs."""
    return f"{coin}USDT" if (coin := implied_coin(factor)) else factor


def choose_symbols(data: Path, there: list[str], wanted: Sequence[str] | None) -> Sequence[str]:
    """Those wanted of DATA's symbols, by default all."""
    for symbol in wanted or ():
        if symbol not in there:
            hint = did_you_mean(symbol, there) or f"; it has {', '.join(there[:12])}"
            raise InputError(f"{data}: has no prices of {symbol}{hint}")
    return wanted or there
