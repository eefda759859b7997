"""One unified account at the simulated exchange, as its API shows it: late, or not at all."""

import hashlib
import hmac
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

from aiohttp import web
from msgspec import Struct

from tailwatch.simulator.ledger import Change, Fill, Holdings, Ledger, Slot
from tailwatch.simulator.ledger import Held as Held
from tailwatch.simulator.listing import Refused, base_coin, page_of, settle_coin
from tailwatch_engine.core.times import DAY, format_time

_MAINTENANCE_RATE, _LEVERAGE = 0.005, 10
_LEGACY = (3, 4)

Row = dict[str, Any]


class AccountFaults(Struct, forbid_unknown_fields=True):
    """Lags are in the exchange's seconds."""

    positions_lag: float = 0.0  # of REST's list
    wallet_lag: float = 0.0  # of REST's wallet
    stream_lag: float = 0.0
    wallet_first: bool = False  # of a trade's two pushes
    between_pushes: float = 0.0
    placeholders: set[Literal["position", "wallet"]] = set()  # of which REST lists nothing


class Account(Ledger):
    """It checks signatures as Bybit does."""

    def __init__(
        self, price: Callable[[str], float], mark: Callable[[str], float], now: Callable[[], float]
    ) -> None:
        super().__init__(price, now)
        self.faults = AccountFaults()
        self.key, self.secret = "simulated-key", "simulated-secret"
        self.read_only = True
        self.key_expires: float | None = None
        self.unified_margin_status = 5
        self.inverse_coins: dict[str, float] = {}  # a legacy account's other wallet
        self._mark_price = mark

    def check_request(self, request: web.Request) -> None:
        key, timestamp, window, signature = (
            request.headers.get(f"X-BAPI-{name}", "")
            for name in ("API-KEY", "TIMESTAMP", "RECV-WINDOW", "SIGN")
        )
        if key != self.key:
            raise Refused(10003, "API key is invalid.")
        if self.key_expires and self.now() >= self.key_expires:
            raise Refused(33004, "Your api key has expired.")
        if not -int(window or 5000) <= int(timestamp) - self.now() * 1000 < 1000:
            raise Refused(
                10002, "invalid request, please check your server timestamp or recv_window param"
            )
        signed = timestamp + key + window + request.rel_url.raw_query_string
        if signature != self._sign(signed):
            raise Refused(10004, f"error sign! origin_string[{signed}]")

    def accepts_login(self, key: str, expires: int | str, signature: str) -> bool:
        return (
            key == self.key
            and int(expires) > self.now() * 1000
            and signature == self._sign(f"GET/realtime{expires}")
        )

    def fill(self, category: str, symbol: str, change: float, index: int = 0) -> Change:
        """Trade, and push nothing."""
        return self.trade([Fill(category, symbol, change, index)])

    def pushes(self, change: Change) -> list[tuple[str, list[Row]]]:
        """The topics and data that tell of the latest trade. Only changed coins are listed."""
        rows = [{"category": slot[0]} | self._row(slot, self) for slot in change.slots]
        for row in rows:
            row["entryPrice"] = row.pop("avgPrice")
        pushes = [("position", rows), ("wallet", [self._unified_wallet(self, change.coins)])]
        return [push for push in pushes[:: -1 if self.faults.wallet_first else 1] if push[1]]

    def key_info(self, query: Mapping[str, str]) -> object:
        left = self.key_expires - self.now() if self.key_expires else 0
        return {
            "readOnly": int(self.read_only),
            "deadlineDay": math.ceil(left / DAY),
            "expiredAt": format_time(self.key_expires or 0),
            "unified": 0,
            "uta": 1,
        }

    def info(self, query: Mapping[str, str]) -> object:
        return {"unifiedMarginStatus": self.unified_margin_status, "marginMode": "REGULAR_MARGIN"}

    def list_positions(self, query: Mapping[str, str]) -> object:
        """By symbol a flat position is listed too."""
        category, coin, symbol = (query.get(n) for n in ("category", "settleCoin", "symbol"))
        if category == "linear" and not (coin or symbol):
            raise Refused(
                10001, "Missing some parameters that must be filled in, symbol or settleCoin"
            )
        state = self.earlier(self.faults.positions_lag)
        slots = [
            slot
            for slot, held in state.positions.items()
            if slot[0] == category
            and (slot[1] == symbol if symbol else held.size)
            and (symbol or category == "inverse" or coin in (None, settle_coin(slot[1])))
            and "position" not in self.faults.placeholders
        ]
        if symbol and not slots:
            slots, state = [(category or "", symbol, 0)], Holdings()
        rows = [self._row(slot, state) for slot in slots]
        return {"category": category} | page_of(rows, query, usual=20, most=200)

    def wallet(self, query: Mapping[str, str]) -> object:
        kind = query.get("accountType", "UNIFIED")
        if kind == "CONTRACT" and self.unified_margin_status in _LEGACY:
            coins = [self._coin(coin, balance, 0) for coin, balance in self.inverse_coins.items()]
            return {"list": [{"accountType": kind, "totalEquity": "", "coin": coins}]}
        if kind != "UNIFIED":
            raise Refused(10001, "accountType only support UNIFIED.")
        state = self.earlier(self.faults.wallet_lag)
        if "wallet" in self.faults.placeholders:
            state = Holdings({})
        return {"list": [self._unified_wallet(state, [c for c, n in state.coins.items() if n])]}

    def _unified_wallet(self, state: Holdings, listed: Iterable[str]) -> Row:
        gains: dict[str, float] = {}  # in each coin that they are settled in
        margin = 0.0
        for (category, symbol, _), held in state.positions.items():
            mark, inverse = self._mark(symbol), category == "inverse"
            if held.size and not (inverse and self.unified_margin_status in _LEGACY):
                coin = base_coin(symbol) if inverse else settle_coin(symbol)
                gains[coin] = gains.get(coin, 0.0) + _unrealised(held, mark, inverse)
                margin += _MAINTENANCE_RATE * abs(held.size) * (1 if inverse else mark)
        balance, unrealised = (
            sum(amount * self._dollars(coin) for coin, amount in each.items())
            for each in (state.coins, gains)
        )
        return {
            "accountType": "UNIFIED",
            "totalEquity": str(balance + unrealised),
            "totalWalletBalance": str(balance),
            "totalMarginBalance": str(balance + unrealised),
            "totalPerpUPL": str(unrealised),
            "totalMaintenanceMargin": str(margin),
            "coin": [self._coin(c, state.coins[c], gains.get(c, 0.0)) for c in listed],
        }

    def _coin(self, coin: str, balance: float, unrealised: float) -> Row:
        return {
            "coin": coin,
            "walletBalance": str(balance),
            "spotBorrow": "0",
            "locked": "0",
            "unrealisedPnl": str(unrealised),
            "equity": str(balance + unrealised),
            "usdValue": str((balance + unrealised) * self._dollars(coin)),
        }

    def _dollars(self, coin: str) -> float:
        return 1.0 if coin.startswith("USD") else self._mark(f"{coin}USDT")

    def _mark(self, symbol: str) -> float:
        return self._mark_price(symbol) or 1.0  # an option, or anything else that is not listed

    def _row(self, slot: Slot, state: Holdings) -> Row:
        held, mark = state.positions.get(slot, Held(0.0, 0.0, 0, seq=-1)), self._mark(slot[1])
        inverse = slot[0] == "inverse"
        return {
            "symbol": slot[1],
            "positionIdx": slot[2],
            "side": "Buy" if held.size > 0 else "Sell" if held.size else "",
            "size": str(abs(held.size)),
            "avgPrice": str(held.entry if held.size else 0),
            "markPrice": str(mark),
            "positionValue": str(abs(held.size) * (1 / mark if inverse else mark)),
            "unrealisedPnl": str(_unrealised(held, mark, inverse)),
            "leverage": str(_LEVERAGE),
            "updatedTime": str(held.updated),
            "seq": held.seq,
        }

    def _sign(self, text: str) -> str:
        return hmac.new(self.secret.encode(), text.encode(), hashlib.sha256).hexdigest()


def _unrealised(held: Held, mark: float, inverse: bool) -> float:
    """In the coin that the contract is settled in."""
    return held.size and held.size * (1 / held.entry - 1 / mark if inverse else mark - held.entry)
