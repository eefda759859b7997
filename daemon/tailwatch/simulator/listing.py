"""How the simulated exchange describes its instruments, pages its lists, and refuses."""

import calendar
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from urllib.parse import quote

FUNDING_HOURS, FUNDING_CAP = 8, 0.005
TICK = "0.0001"
RATE_LIMITED = 10006


class Refused(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


def settle_coin(symbol: str) -> str:
    return (
        "USDC" if re.search(r"PERP$|USDC|-[CP]$|(?<!USDT)-\d\d?[A-Z]{3}\d\d$", symbol) else "USDT"
    )


def base_coin(symbol: str) -> str:
    return re.split(r"(?<=.)(?:USD|PERP|-)", symbol)[0]


@lru_cache(8_192)
def expiry_of(symbol: str) -> int:
    """Of an option, or of a future such as BTCUSDT-25SEP26 or BTCUSDU26. Otherwise 0."""
    if quarter := re.search(r"USD([HMUZ])(\d\d)$", symbol):
        year, month = 2000 + int(quarter[2]), 3 + 3 * "HMUZ".index(quarter[1])
        day = max(week[calendar.FRIDAY] for week in calendar.monthcalendar(year, month))
        return int(datetime(year, month, day, 8, tzinfo=UTC).timestamp())
    if not (date := re.search(r"-(\d\d?[A-Z]{3}\d\d)(-|$)", symbol)):
        return 0
    try:
        return int(datetime.strptime(date[1], "%d%b%y").replace(hour=8, tzinfo=UTC).timestamp())
    except ValueError:
        return 0


def allows_hedge_mode(symbol: str, category: str) -> bool:
    return category == "linear" and symbol.endswith("USDT")


def is_listed(symbol: str, category: str) -> bool:
    """Every symbol is both linear and spot. One named as BTCUSD or BTCUSDH27 is inverse too."""
    return category != "inverse" or bool(re.search(r"USD([HMUZ]\d\d)?$", symbol))


def lot_step(category: str) -> str:
    return {"spot": "0.0001", "inverse": "1", "option": "0.01"}.get(category, "0.001")


def instrument(symbol: str, category: str) -> dict[str, object]:
    row: dict[str, object] = {
        "symbol": symbol,
        "status": "Trading",
        "baseCoin": base_coin(symbol),
        "priceFilter": {"tickSize": TICK},
        "quoteCoin": "USD" if category == "inverse" else settle_coin(symbol),
    }
    step = lot_step(category)
    if category == "spot":
        return row | {
            "lotSizeFilter": {"basePrecision": step, "minOrderQty": step, "minOrderAmt": "5"}
        }
    lots = {
        "qtyStep": step,
        "minOrderQty": step,
        "maxMktOrderQty": "1000000",
        "minNotionalValue": "5",
    }
    return row | {
        "contractType": category.title() + ("Futures" if expiry_of(symbol) else "Perpetual"),
        "settleCoin": base_coin(symbol) if category == "inverse" else settle_coin(symbol),
        "fundingInterval": 0 if expiry_of(symbol) else 60 * FUNDING_HOURS,
        "deliveryTime": str(1000 * expiry_of(symbol)),
        "lotSizeFilter": lots,
    }


def page_of(
    rows: Sequence[object], query: Mapping[str, str], usual: int, most: int
) -> dict[str, object]:
    first = int(query.get("cursor", "first=0").removeprefix("first="))
    last = first + min(int(query.get("limit", usual)), most)
    return {
        "list": rows[first:last],
        "nextPageCursor": quote(f"first={last}") if last < len(rows) else "",
    }
