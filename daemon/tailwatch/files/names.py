"""What a file holds, from its name; and Bybit's name for what another program calls a contract."""

import re
from pathlib import Path

from tailwatch.core.contracts import MONTHS
from tailwatch.core.symbols import clean_symbol

SUFFIX = re.compile(r"\.((csv|tsv|txt|jsonl?)(\.(gz|bz2|xz|zst))?|parquet|feather)$", re.IGNORECASE)

# As in Binance_ETHUSDT_d, BTC_USDT_USDT-5m-futures, BTCUSD2019-10-01 and ETHUSDT-26MAR27.
_PAIRS = [
    re.compile(rf"(?<![A-Z0-9])([A-Z0-9]{{2,}}?){joint}({quotes})(-\d\d[A-Z]{{3}}\d\d)?(?![A-Z])")
    for quotes in ("USDT|USDC|BUSD|USD|PERP", "BTC|ETH|EUR")
    for joint in ("", "[-_ ]")
]
# What exchanges and bots save beside a symbol's candles, often in the same columns.
_NOT_PRICES = re.compile(
    r"(?<![a-z])(funding|premium|open.?interest|oi(?![a-z])|metrics|book.?(ticker|depth)"
    r"|order.?book|liquidation|leverage|(fills|orders|positions)(?![a-z]))"
)
_REFERENCE_PRICES = re.compile(r"(?<![a-z])(mark|index)(.?price|.?klines?|(?![a-z]))")
# As in BTC/USD:BTC, BTC/USDT:USDT-260925 and BTC/USDT:USDT-261127-81000-C.
_CCXT = re.compile(
    r"(?P<coin>\w+)/USD[TC]?:(?P<settles>\w+)"
    r"(-(?P<year>\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>\d\d)(?P<option>-[\d.]+-[CP])?)?"
)
_FUTURES_MONTHS = "FGHJKMNQUVXZ"


def bybit_symbol(written: str) -> str:
    """From ccxt's name, TradingView's BYBIT:BTCUSDT.P or Nautilus's BTCUSDT-LINEAR.BYBIT."""
    if not (name := _CCXT.fullmatch(written.upper())):
        written = re.sub(r"^(.+)-(LINEAR|INVERSE|SPOT|OPTION)\.BYBIT$", r"\2:\1", written)
        return re.sub(r"^BYBIT:|\.P$", "", written)
    coin, settles, year, month = name["coin"], name["settles"], name["year"], name["month"]
    if not year:
        return {"USDT": f"{coin}USDT", "USDC": f"{coin}PERP", coin: f"{coin}USD"}.get(
            settles, written
        )
    date = f"{name['day']}{MONTHS[int(month) - 1]}{year}"
    if name["option"]:
        option = f"{coin}-{date.lstrip('0')}{name['option']}"
        return {"USDT": f"{option}-USDT", "USDC": option}.get(settles, written)
    inverse = f"{coin}USD{_FUTURES_MONTHS[int(month) - 1]}{year}"
    futures = {"USDT": f"{coin}USDT-{date}", "USDC": f"{coin}-{date}", coin: inverse}
    return futures.get(settles, written)


def is_inverse(symbol: str) -> bool:
    """As Bybit spells them: BTCUSD and BTCUSDU26, but not BTC-USD, BTCFDUSD or USDTUSD."""
    others = r"USD|.*(FD|RL|PY)USD$|(BTC|ETH|SOL|XRP|BNB)[BT]USD$"
    return bool(
        re.fullmatch(rf"(?!{others})[A-Z0-9]+USD([{_FUTURES_MONTHS}]\d\d)?", symbol.upper())
    )


def pair_in(name: str) -> str | None:
    for pattern in _PAIRS:
        if match := pattern.search(name.upper()):
            return "".join(filter(None, match.groups()))
    return None


def symbol_of(path: Path) -> str:
    """The pair named in it or, failing that, its last word, as in yahoo-IXIC."""
    stem = SUFFIX.sub("", path.name).upper()
    return pair_in(stem) or clean_symbol(re.sub(r"^[A-Z]{4,}-(?=[A-Z^]+$)", "", stem))


def is_of_no_prices(name: str) -> bool:
    """As for BTC_USDT_USDT-8h-funding_rate."""
    return bool(_NOT_PRICES.search(_beside_the_pair(name)))


def is_of_reference_prices(name: str) -> bool:
    """Whether it says that these are mark or index prices, at which nobody traded."""
    return bool(_REFERENCE_PRICES.search(_beside_the_pair(name)))


def _beside_the_pair(name: str) -> str:
    """A coin may itself be called INDEX, and a file with no pair is the symbol that it says."""
    found = (pattern.sub(" ", name.upper()) for pattern in _PAIRS if pattern.search(name.upper()))
    return next(found, "").lower()
