"""One unified account at the simulated exchange, which checks signatures as Bybit does."""

import hashlib
import hmac
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web

from tailwatch.simulator.listing import Refused, page_of, settle_coin

_MAINTENANCE_RATE = 0.005


@dataclass
class Held:
    size: float  # negative when short
    entry: float
    updated: int


@dataclass
class Account:
    price: Callable[[str], float]
    now: Callable[[], float]
    key: str = "simulated-key"
    secret: str = "simulated-secret"
    read_only: bool = True
    coins: dict[str, float] = field(default_factory=lambda: {"USDT": 100_000.0})
    # By category, symbol, and index: 0 for one-way, and 1 and 2 for the sides in hedge mode.
    positions: dict[tuple[str, str, int], Held] = field(default_factory=dict)

    def check_request(self, request: web.Request) -> None:
        key, timestamp, window, signature = (
            request.headers.get(f"X-BAPI-{name}", "")
            for name in ("API-KEY", "TIMESTAMP", "RECV-WINDOW", "SIGN")
        )
        if key != self.key:
            raise Refused(10003, "API key is invalid.")
        if not -int(window or 5000) <= int(timestamp) - self.now() * 1000 < 1000:
            raise Refused(
                10002, "invalid request, please check your server timestamp or recv_window param"
            )
        signed = timestamp + key + window + request.rel_url.raw_query_string
        if signature != self._sign(signed):
            raise Refused(10004, f"error sign! origin_string[{signed}]")

    def accepts_login(self, key: str, expires: int, signature: str) -> bool:
        return (
            key == self.key
            and expires > self.now() * 1000
            and signature == self._sign(f"GET/realtime{expires}")
        )

    def fill(self, category: str, symbol: str, change: float, index: int = 0) -> dict[str, Any]:
        """Trade at the present price. Gives the position's row, as the private stream has it."""
        slot, price = (category, symbol, index), self._mark(symbol)
        held = self.positions.get(slot, Held(0.0, price, 0))
        size = round(held.size + change, 9)
        entry = price if held.size * size <= 0 else held.entry
        if held.size * change > 0:
            entry = (held.size * held.entry + change * price) / size
        self.positions[slot] = Held(size, entry, max(int(self.now() * 1000), held.updated + 1))
        row = self._row(slot)
        return {"category": category, "entryPrice": row.pop("avgPrice")} | row

    def list_positions(self, query: Mapping[str, str]) -> object:
        category, coin = query.get("category"), query.get("settleCoin")
        if category == "linear" and not coin:
            raise Refused(
                10001, "Missing some parameters that must be filled in, symbol or settleCoin"
            )
        rows = [
            self._row(slot)
            for slot, held in self.positions.items()
            if held.size and slot[0] == category and coin in (None, settle_coin(slot[1]))
        ]
        return {"category": category} | page_of(rows, query, usual=20, most=200)

    def wallet(self, query: Mapping[str, str]) -> object:
        values = {
            c: n * (1.0 if c.startswith("USD") else self._mark(f"{c}USDT"))
            for c, n in self.coins.items()
        }
        gains = margin = 0.0
        for (category, symbol, _), held in self.positions.items():
            coins = held.size / held.entry if category == "inverse" else held.size
            gains += coins * (self._mark(symbol) - held.entry)
            margin += _MAINTENANCE_RATE * abs(coins) * self._mark(symbol)
        equity = str(sum(values.values()) + gains)
        coins_held = [
            {
                "coin": c,
                "walletBalance": str(n),
                "spotBorrow": "0",
                "equity": str(n),
                "usdValue": str(values[c]),
            }
            for c, n in self.coins.items()
        ]
        totals = {
            "totalEquity": equity,
            "totalMarginBalance": equity,
            "totalMaintenanceMargin": str(margin),
        }
        return {"list": [totals | {"coin": coins_held}]}

    def _mark(self, symbol: str) -> float:
        return self.price(symbol) or 1.0  # an option, or anything else that is not listed

    def _row(self, slot: tuple[str, str, int]) -> dict[str, Any]:
        held = self.positions[slot]
        return {
            "symbol": slot[1],
            "positionIdx": slot[2],
            "side": "Buy" if held.size > 0 else "Sell" if held.size else "",
            "size": str(abs(held.size)),
            "avgPrice": str(held.entry),
            "markPrice": str(self._mark(slot[1])),
            "updatedTime": str(held.updated),
        }

    def _sign(self, text: str) -> str:
        return hmac.new(self.secret.encode(), text.encode(), hashlib.sha256).hexdigest()
