"""What a contract is. Other code holds its key, and asks `Contract` for everything else."""

import calendar
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from decimal import Decimal
from functools import cached_property, lru_cache

from tailwatch_engine.core.denomination import INVERSE, LINEAR, Denomination
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.portfolio.option import Option
from tailwatch_engine.portfolio.positions import Position

CATEGORIES = ("linear", "spot", "inverse", "option")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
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
# BTC-27NOV26-81000-C-USDT. With no suffix it settles in USDC.
OPTION_NAME = re.compile(
    rf"(?P<coin>[A-Z0-9]+)-(?P<day>[0-9]{{1,2}})(?P<month>{'|'.join(MONTHS)})(?P<year>[0-9]{{2}})"
    r"-(?P<strike>[0-9]+(\.[0-9]+)?)-(?P<side>[CP])(?P<usdt>-USDT)?"
)


@dataclass(frozen=True)
class Contract:
    """A perpetual, a dated future, an option or a spot market.

    A size counts units. One unit is one coin, or one dollar of an inverse contract.
    """

    symbol: str
    category: str = "linear"

    @staticmethod
    @lru_cache(16_384)
    def of(key: str) -> "Contract":
        category, _, symbol = key.rpartition(":")
        return Contract(symbol, category or "linear")

    @property
    def key(self) -> str:
        """Its stored and published name: BTCUSDT is linear, and spot:BTCUSDT is the coin."""
        return self.symbol if self.category == "linear" else f"{self.category}:{self.symbol}"

    @property
    def labels(self) -> tuple[str, str]:
        return self.symbol, self.category

    @property
    def is_future(self) -> bool:
        """Perpetual or dated."""
        return self.category in ("linear", "inverse")

    @property
    def is_perpetual(self) -> bool:
        return self.is_future and not (self.listing and self.listing.expiry)

    @property
    def has_hedge_mode(self) -> bool:
        """Whether a long and a short can be held at once. Only USDT perpetuals allow that."""
        return self.is_perpetual and self.settlement_coin == "USDT"

    @property
    def is_stablecoin(self) -> bool:
        return bool(self.listing and self.listing.is_peg)

    @property
    def is_sized_in_dollars(self) -> bool:
        return self.category == "inverse"

    @property
    def unit(self) -> Denomination:
        return INVERSE if self.is_sized_in_dollars else LINEAR

    @cached_property
    def listing(self) -> Listing | None:
        """Its coin, currency and expiry. None for an option, or a name of no known form."""
        if not (name := _NAME.fullmatch(self.symbol)):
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
        currency, is_peg = (
            USDC if in_usdc and coin not in _STABLECOINS else "",
            coin in _STABLECOINS,
        )
        return Listing(self.key, _UNDERLYING.get(coin, coin), currency, expiry, is_peg)

    @cached_property
    def option(self) -> Option | None:
        """None if it is not an option, or if its strike or date is impossible."""
        if self.category != "option" or not (name := OPTION_NAME.fullmatch(self.symbol)):
            return None
        year, month, day = (
            2000 + int(name["year"]),
            MONTHS.index(name["month"]) + 1,
            int(name["day"]),
        )
        strike = float(name["strike"])
        if not (0 < strike < math.inf and 0 < day <= calendar.monthrange(year, month)[1]):
            return None
        coin, settles = name["coin"], "USDT" if name["usdt"] else "USDC"
        expiry = _delivery(year, month, day)
        return Option(coin, f"{coin}USDT", strike, expiry, name["side"] == "C", settles)

    @property
    def underlying(self) -> str:
        """The key whose price moves it. Only an option's is not its own."""
        return self.option.underlying if self.option else self.key

    @property
    def coin(self) -> str:
        """The underlying coin, or its key if the name does not give one."""
        terms = self.option or self.listing
        return terms.coin if terms else self.key

    @property
    def wallet_coin(self) -> str:
        """A spot market's coin as a wallet names it: STETH is not ETH there."""
        return re.sub(r"(?<=.)USD[TC]?$", "", self.symbol)

    @property
    def settlement_coin(self) -> str:
        if self.option:
            return self.option.settles
        if self.is_sized_in_dollars:
            return self.coin
        return "USDC" if self.listing and self.listing.currency else "USDT"

    def settlement_price(self, price: float) -> float:
        """The dollars in one `settlement_coin`, at this price of the contract."""
        return self.unit.settlement_price(price)

    def unit_value(self, price: float) -> float:
        """The dollars that one unit trades for, at its own price. An option's is its premium."""
        return self.unit.dollars(price)

    def unit_notional(self, prices: Mapping[str, float]) -> float:
        """The dollars of the coin that one unit covers. An option's is the coin's price."""
        return 1.0 if self.is_sized_in_dollars else prices[self.underlying]

    def unit_gain(self, entry: float, price: float) -> float:
        """The dollars that one unit gains from E to P: P − E, or P/E − 1 if it is inverse."""
        return self.unit.gain(entry, price) * self.settlement_price(price)

    def position(
        self, size: float, entry: float | None, mark: float | None, last_price: float | None
    ) -> Position:
        """A holding of it, as the engine values it."""
        if self.option:
            return Position(self.key, size, mark=mark, instrument=self.option)
        if self.is_sized_in_dollars:
            return replace(Position.inverse(self.key, size, entry, mark), last_price=last_price)
        position = Position(self.key, size, mark=mark, last_price=last_price)
        if not (self.listing and self.listing.currency):
            return position
        entry = 0.0 if self.category == "spot" else entry
        return replace(position, currency=self.listing.currency, entry=entry)


@dataclass(frozen=True)
class LotRules:
    """What one order may be. Sizes are in units. A step or tick that is unknown is 0."""

    step: Decimal = Decimal(0)
    least: float = 0.0
    most: float = math.inf
    least_value: float = 0.0  # in dollars
    tick: Decimal = Decimal(0)  # of its price


@dataclass(frozen=True)
class ListedContract(Contract):
    """With the terms that only its venue can give."""

    halted: str = ""  # its status, if it is not trading
    quote_coin: str = ""
    lot: LotRules = field(default_factory=LotRules)
    ends: int = 0  # when it stops trading, in epoch milliseconds; 0 if no time is set
    funding_hours: float = 0.0


def listings_of(keys: Iterable[str]) -> dict[str, Listing]:
    return {key: listing for key in keys if (listing := Contract.of(key).listing)}


def _delivery(year: int, month: int, day: int) -> int:
    day = min(max(day, 1), calendar.monthrange(year, month)[1])  # a user may name 31FEB
    return int(datetime(year, month, day, _DELIVERY_HOUR, tzinfo=UTC).timestamp())
