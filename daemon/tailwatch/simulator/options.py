"""The simulated exchange's options. Their volatility is invented, and rises as the price moves."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from statistics import NormalDist, fmean

from tailwatch.simulator.listing import Refused, base_coin, expiry_of, page_of
from tailwatch_engine.core.times import DAY, HOUR, MINUTE, WEEK, round_up

_NAME = re.compile(r"([A-Z0-9]+)-(\d\d?[A-Z]{3}\d\d)-(\d+(?:\.\d+)?)-([CP])(-USDT)?")
_USUAL_LEVEL, _ON_FALLS, _ON_RISES = 0.45, 1.2, 0.35
_SKEW, _CURVATURE, _CARRY = 0.08, 0.03, 0.04
_DELIVERY, _FRIDAY = 8 * HOUR, DAY  # the epoch was a Thursday
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Terms:
    coin: str
    expiry: int
    strike: float
    side: int


@dataclass(frozen=True)
class Quote:
    terms: Terms
    forward: float
    volatility: float
    years: float

    def value(self, move: float = 0.0, shock: float = 0.0) -> float:
        """By Black's formula, once the forward and the volatility have changed by these shares."""
        forward, strike, side = self.forward * (1 + move), self.terms.strike, self.terms.side
        spread = self.volatility * (1 + shock) * math.sqrt(self.years)
        d = math.log(forward / strike) / spread + spread / 2
        value = forward * _NORMAL.cdf(side * d) - strike * _NORMAL.cdf(side * (d - spread))
        return max(side * value, 0.0)


@lru_cache(8_192)
def terms_of(symbol: str) -> Terms | None:
    if not (name := _NAME.fullmatch(symbol)) or not (expiry := expiry_of(symbol)):
        return None
    return Terms(name[1], expiry, float(name[3]), 1 if name[4] == "C" else -1)


def option_name(coin: str, expiry: int, strike: float, side: str) -> str:
    date = datetime.fromtimestamp(expiry, UTC)
    return f"{coin}-{date.day}{date:%b%y}-{strike:.10g}-{side}-USDT".upper()


def expiries(now: float) -> list[int]:
    """The next two days', and those of seven Fridays."""
    daily = round_up(int(now) + 1 - _DELIVERY, DAY) + _DELIVERY
    friday = round_up(int(now) + 1 - _DELIVERY - _FRIDAY, WEEK) + _DELIVERY + _FRIDAY
    return sorted({daily, daily + DAY, *(friday + n * WEEK for n in (0, 1, 2, 3, 4, 8, 12))})


class OptionDesk:
    """It lists a grid of options, and will quote any other that is well named."""

    def __init__(self, price: Callable[[str, float], float], now: Callable[[], float]) -> None:
        """`price` takes a symbol and a time, and gives 0 if there is none."""
        self._price, self._now = lru_cache(64)(price), now
        self._quote_at = lru_cache(1_024)(self._new_quote)

    def quotes(self, symbol: str) -> bool:
        terms = terms_of(symbol)
        return bool(
            terms and terms.strike and terms.expiry > self._now() and self._index(terms.coin)
        )

    def mark(self, symbol: str) -> float:
        """0 if it is not an option, or has expired worthless."""
        if not (terms := terms_of(symbol)) or not self._index(terms.coin):
            return 0.0
        if terms.expiry <= self._now():
            return max(terms.side * (self.delivery_price(symbol) - terms.strike), 0.0)
        return self._quote_at(terms, self._now()).value()

    def quote(self, symbol: str) -> Quote | None:
        terms = terms_of(symbol)
        return self._quote_at(terms, self._now()) if terms and self.quotes(symbol) else None

    def delivery_price(self, symbol: str) -> float:
        """Of an option or a future: the index's mean over its last half hour. 0 until then."""
        if not 0 < (expiry := expiry_of(symbol)) <= self._now():
            return 0.0
        times = range(expiry - 29 * MINUTE, expiry + 1, MINUTE)
        prices = [self._price(f"{base_coin(symbol)}USDT", time) for time in times]
        return fmean(prices) if all(prices) else 0.0

    def deliveries(self, symbols: Iterable[str], query: Mapping[str, str]) -> object:
        """Without a symbol in the query, it lists those of `symbols` that have been delivered."""
        category, symbol = query.get("category", ""), query.get("symbol")
        if category not in ("linear", "inverse", "option"):
            raise Refused(10001, "params error: Illegal category")
        coin = query.get("baseCoin", "BTC" if category == "option" else "")
        names = [symbol] if symbol else [s for s in symbols if coin in ("", base_coin(s))]
        rows = [
            {"symbol": s, "deliveryPrice": str(price), "deliveryTime": str(1000 * expiry_of(s))}
            for s in sorted(set(names), key=lambda s: (-expiry_of(s), s))
            if category == ("option" if terms_of(s) else "linear" if "-" in s else "inverse")
            and (price := self.delivery_price(s))
        ]
        return {"category": category, **page_of(rows, query, usual=50, most=200)}

    def ticker(self, symbol: str, *, streamed: bool) -> dict[str, str]:
        quote = self.quote(symbol)
        assert quote
        return {
            "symbol": symbol,
            "markPrice": str(quote.value()),
            "indexPrice": str(self._index(quote.terms.coin)),
            "underlyingPrice": str(quote.forward),
            "markPriceIv" if streamed else "markIv": f"{quote.volatility:.4f}",
        }

    def tickers(self, held: Iterable[str], query: Mapping[str, str]) -> object:
        symbol, coin = query.get("symbol"), query.get("baseCoin")
        if query.get("category") != "option" or not (symbol or coin):
            raise Refused(10001, "params error: only options' tickers are simulated, by coin")
        own = (each for each in held if each.startswith(f"{coin}-"))
        names = [symbol] if symbol else dict.fromkeys([*self._listed(coin or ""), *own])
        rows = [self.ticker(name, streamed=False) for name in names if self.quotes(name)]
        return {"category": "option", "list": rows}

    def instruments(self, held: Iterable[str], query: Mapping[str, str]) -> object:
        coin = query.get("baseCoin", "BTC")
        rows = [
            {
                "symbol": symbol,
                "status": "Trading",
                "baseCoin": terms.coin,
                "quoteCoin": "USDT",
                "settleCoin": "USDT",
                "optionsType": "Call" if terms.side > 0 else "Put",
                "deliveryTime": str(1000 * terms.expiry),
                "priceFilter": {"tickSize": "0.0001"},
                "lotSizeFilter": {"minOrderQty": "0.01", "qtyStep": "0.01"},
            }
            for symbol in dict.fromkeys([*self._listed(coin), *held])
            if (terms := terms_of(symbol)) and terms.coin == coin
        ]
        return {"category": "option", **page_of(rows, query, usual=500, most=1_000)}

    def _listed(self, coin: str) -> list[str]:
        price = self._index(coin)
        strikes = sorted({float(f"{price * math.exp(n / 20):.2g}") for n in range(-7, 8)} - {0.0})
        listed = ((e, k, side) for e in expiries(self._now()) for k in strikes for side in "CP")
        return [option_name(coin, *each) for each in listed]

    def _index(self, coin: str) -> float:
        return self._price(f"{coin}USDT", self._now())

    def _new_quote(self, terms: Terms, now: float) -> Quote:
        index = self._index(terms.coin)
        years = (terms.expiry - now) / (365 * DAY)
        move = math.log(index / (self._price(f"{terms.coin}USDT", now - DAY) or index))
        rise = _ON_FALLS * max(-move, 0) + _ON_RISES * max(move, 0) + 0.02 * math.sin(now / 5e3)
        level = _USUAL_LEVEL * math.exp(rise * min(30 / 365 / years, 9) ** 0.5)
        forward = index * math.exp(_CARRY * years)
        x = 2 * math.tanh(math.log(terms.strike / forward) / (level * math.sqrt(years)) / 2)
        volatility = round(level * math.exp(x * (_CURVATURE * x - _SKEW)), 4)
        return Quote(terms, forward, volatility, years)
