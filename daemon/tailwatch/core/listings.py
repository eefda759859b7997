"""What a symbol's name says of it: its coin, its currency, its expiry, and whether it is a peg."""

import calendar
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache

from tailwatch.core.symbols import MONTHS, OPTION_NAME, split_key
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.portfolio.option import Option

USDC = "spot:USDCUSDT"  # the market that values what is held or settled in USDC
USDT = "spot:USDTUSD"  # and the one that values an account's USDT, if the settings name it

# Coins that are meant to be worth one dollar. Any other is found from its prices.
_STABLECOINS = frozenset(
    ("USDT", "USDC", "USDE", "USDS", "USDTB", "USD1", "DAI", "FDUSD", "PYUSD", "RLUSD", "TUSD")
)
# Staked and wrapped tokens, likewise.
_UNDERLYING = {
    **dict.fromkeys(("STETH", "WSTETH", "METH", "CMETH", "WEETH", "WBETH"), "ETH"),
    **dict.fromkeys(("BBSOL", "JITOSOL", "BNSOL"), "SOL"),
    "WBTC": "BTC",
}
_QUARTERS = {"H": 3, "M": 6, "U": 9, "Z": 12}
_DELIVERY_HOUR = 8
# BTCUSDT, 1000PEPEPERP, SHIB1000USDT, BTCUSDT-25SEP26, BTC-25SEP26 (in USDC) and BTCUSDU26.
_NAME = re.compile(
    r"(?:1000+)?(?P<coin>[A-Z0-9]+?)(?:1000+)?(?:"
    r"(?P<quote>USDT|USDC|USD|PERP)"
    rf"|(?P<dated>USDT)?-(?P<day>\d\d?)(?P<month>{'|'.join(MONTHS)})(?P<year>\d\d)"
    r"|USD(?P<quarter>[HMUZ])(?P<quarter_year>\d\d))"
)


@lru_cache(4_096)
def listing_of(key: str) -> Listing | None:
    """None for a name that says nothing."""
    if not (name := _NAME.fullmatch(split_key(key)[0])):
        return None
    coin, in_usdc = name["coin"], name["quote"] in ("USDC", "PERP")
    expiry = 0
    if name["day"]:
        month, in_usdc = MONTHS.index(name["month"]) + 1, not name["dated"]
        expiry = _delivery(2000 + int(name["year"]), month, int(name["day"]))
    elif name["quarter"]:
        year, month = 2000 + int(name["quarter_year"]), _QUARTERS[name["quarter"]]
        last_friday = max(week[calendar.FRIDAY] for week in calendar.monthcalendar(year, month))
        expiry = _delivery(year, month, last_friday)
    currency = USDC if in_usdc and coin not in _STABLECOINS else ""
    return Listing(key, _UNDERLYING.get(coin, coin), currency, expiry, coin in _STABLECOINS)


@lru_cache(16_384)
def option_of(key: str) -> Option | None:
    """None for anything else, and for a strike or a date that cannot be."""
    symbol, category = split_key(key)
    if category != "option" or not (name := OPTION_NAME.fullmatch(symbol)):
        return None
    year, month, day = 2000 + int(name["year"]), MONTHS.index(name["month"]) + 1, int(name["day"])
    if not (float(name["strike"]) and 0 < day <= calendar.monthrange(year, month)[1]):
        return None
    coin, settles = name["coin"], "USDT" if name["usdt"] else "USDC"
    expiry = _delivery(year, month, day)
    return Option(coin, f"{coin}USDT", float(name["strike"]), expiry, name["side"] == "C", settles)


def listings_of(keys: Iterable[str]) -> dict[str, Listing]:
    return {key: listing for key in keys if (listing := listing_of(key))}


def is_stablecoin(key: str) -> bool:
    return bool((listing := listing_of(key)) and listing.is_peg)


def coin_of(key: str) -> str:
    """The underlying coin, or the key itself if its name says nothing."""
    return listing.coin if (listing := listing_of(key)) else key


def settlement_coin(key: str) -> str:
    if key.startswith("inverse:"):
        return coin_of(key)
    return "USDC" if (listing := listing_of(key)) and listing.currency else "USDT"


def wallet_coin(key: str) -> str:
    """A spot market's coin as a wallet names it: STETH is not ETH there."""
    return re.sub(r"(?<=.)USD[TC]?$", "", split_key(key)[0])


def _delivery(year: int, month: int, day: int) -> int:
    day = min(max(day, 1), calendar.monthrange(year, month)[1])  # a user may name 31FEB
    return int(datetime(year, month, day, _DELIVERY_HOUR, tzinfo=UTC).timestamp())
