"""Which symbol a file holds, from its name."""

import re
from pathlib import Path

from tailwatch.core.symbols import clean_symbol

SUFFIX = re.compile(r"\.((csv|tsv|txt|json)(\.gz)?|parquet|feather)$", re.IGNORECASE)

# As in Binance_ETHUSDT_d, BTC_USDT_USDT-5m-futures, BTCUSD2019-10-01 and ETHUSDT-26MAR27.
_PAIRS = [
    re.compile(rf"(?<![A-Z0-9])([A-Z0-9]{{2,}}?){joint}({quotes})(-\d\d[A-Z]{{3}}\d\d)?(?![A-Z])")
    for quotes in ("USDT|USDC|BUSD|USD|PERP", "BTC|ETH|EUR")
    for joint in ("", "[-_ ]")
]


def symbol_of(path: Path) -> str:
    """The pair named in it or, failing that, its last word, as in yahoo-IXIC."""
    stem = SUFFIX.sub("", path.name).upper()
    for pattern in _PAIRS:
        if match := pattern.search(stem):
            return "".join(filter(None, match.groups()))
    return clean_symbol(re.sub(r"^[A-Z]{4,}-(?=[A-Z^]+$)", "", stem))
