"""One unified account at the simulated exchange, as its API shows it: late, or not at all."""

import hashlib
import hmac
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from aiohttp import web
from msgspec import Meta, Struct

from tailwatch.simulator.ledger import TAKER_FEE, Change, Fill, Holdings, Ledger, Slot
from tailwatch.simulator.ledger import Held as Held
from tailwatch.simulator.listing import Refused, is_listed, page_of, settle_coin
from tailwatch.simulator.margin import MarginLedger, Mode, Rules, unrealised, value_of
from tailwatch.simulator.options import terms_of
from tailwatch_engine.core.times import DAY, format_time

_LEGACY = (3, 4)
_LIQUIDATIONS_KEPT = 100

Row = dict[str, Any]


class AccountFaults(Struct, forbid_unknown_fields=True):
    """Lags are in the exchange's seconds."""

    positions_lag: float = 0.0  # of REST's list
    wallet_lag: float = 0.0  # of REST's wallet
    stream_lag: float = 0.0
    wallet_first: bool = False  # of a trade's two pushes
    between_pushes: float = 0.0
    placeholders: set[Literal["position", "wallet"]] = set()  # of which REST lists nothing


class AccountChoices(Struct, forbid_unknown_fields=True):
    """What its owner can set. Whatever is left out stays as it is."""

    coins: dict[str, float] = {}
    margin_mode: Mode | None = None
    not_collateral: set[str] | None = None
    leverages: dict[str, Annotated[float, Meta(ge=1)]] = {}
    order_margin: float | None = None
    hedge_mode: bool | None = None


@dataclass(frozen=True)
class Prices:
    """By symbol; 0 if it has none."""

    last: Callable[[str], float]
    mark: Callable[[str], float]
    index: Callable[[str], float]


class Account(Ledger):
    """It checks signatures as Bybit does."""

    def __init__(self, name: str, prices: Prices, rules: Rules, now: Callable[[], float]) -> None:
        super().__init__(prices.last, now)
        self.margin = MarginLedger(rules, self._mark, self._dollars)
        self.liquidations: deque[tuple[float, list[Slot]]] = deque(maxlen=_LIQUIDATIONS_KEPT)
        self.faults = AccountFaults()
        self.key, self.secret = f"{name}-key", f"{name}-secret"
        self.trading_key = f"{name}-trading-key"  # with the same secret
        self.read_only, self.hedge_mode = True, False
        self.key_expires: float | None = None
        self.unified_margin_status = 5
        self.inverse_coins: dict[str, float] = {}  # a legacy account's other wallet
        self._prices = prices

    def check_request(self, request: web.Request, body: bytes | None = None) -> None:
        """The trading key goes by the wall clock, since a receiver knows nothing of a replay's."""
        key, timestamp, window, signature = (
            request.headers.get(f"X-BAPI-{name}", "")
            for name in ("API-KEY", "TIMESTAMP", "RECV-WINDOW", "SIGN")
        )
        if key not in (self.key, self.trading_key):
            raise Refused(10003, "API key is invalid.")
        if self.key_expires and self.now() >= self.key_expires:
            raise Refused(33004, "Your api key has expired.")
        now = time.time() if key == self.trading_key else self.now()
        if not -int(window or 5000) <= int(timestamp) - now * 1000 < 1000:
            raise Refused(
                10002, "invalid request, please check your server timestamp or recv_window param"
            )
        sent = request.rel_url.raw_query_string if body is None else body.decode()
        signed = timestamp + key + window + sent
        if signature != self._sign(signed):
            raise Refused(10004, f"error sign! origin_string[{signed}]")
        if body is not None and key == self.key and self.read_only:
            raise Refused(10005, "Permission denied, please check your API key permissions.")

    def accepts_login(self, key: str, expires: int | str, signature: str) -> bool:
        return (
            key == self.key
            and int(expires) > self.now() * 1000
            and signature == self._sign(f"GET/realtime{expires}")
        )

    def fill(self, category: str, symbol: str, change: float, index: int = 0) -> Change:
        """Trade, and push nothing."""
        return self.trade([Fill(category, symbol, change, index)])

    def can_afford(self, fill: Fill) -> bool:
        """Whether a trade in a contract frees initial margin, or leaves enough of it."""
        trial = Ledger(self.price, self.now)
        trial.coins, trial.positions = dict(self.coins), dict(self.positions)
        trial.trade([fill])
        return self.margin.available(trial) >= min(self.margin.available(self), 0)

    def choose(self, choices: AccountChoices) -> None:
        margin = self.margin
        self.coins |= choices.coins
        margin.leverages |= choices.leverages
        margin.mode = choices.margin_mode or margin.mode
        if choices.not_collateral is not None:
            margin.not_collateral = choices.not_collateral
        if choices.hedge_mode is not None:
            self.hedge_mode = choices.hedge_mode
        if choices.order_margin is not None:
            margin.order_margin = choices.order_margin

    def settle_options(self) -> Change | None:
        expired = [
            s for s in self.options if (terms := terms_of(s[1])) and terms.expiry <= self.now()
        ]
        return self._close(expired) if expired else None

    def liquidate(self) -> Change | None:
        """Close at its mark whatever has run out of margin. Bybit would close it in steps."""
        if not (slots := self.margin.to_liquidate(self._unified(self))):
            return None
        self.liquidations.append((self.now(), slots))
        return self._close(slots)

    def _close(self, slots: Iterable[Slot]) -> Change:
        return self.trade(
            [Fill(*s[:2], -self.positions[s].size, s[2], self._mark(s[1])) for s in slots]
        )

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
        return {"unifiedMarginStatus": self.unified_margin_status, "marginMode": self.margin.mode}

    def fee_rates(self, symbols: Iterable[str], query: Mapping[str, str]) -> object:
        listed = (s for s in symbols if is_listed(s, query.get("category", "")))
        rates = {"takerFeeRate": str(TAKER_FEE), "makerFeeRate": "0.0002"}
        return {"list": [{"symbol": symbol} | rates for symbol in listed]}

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
            legs = (1, 2) if self.hedge_mode else (0,)
            slots, state = [(category or "", symbol, leg) for leg in legs], Holdings()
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
        return {"list": [self._unified_wallet(state)]}

    def _unified(self, state: Holdings) -> Holdings:
        """Less a legacy account's inverse side."""
        if self.unified_margin_status not in _LEGACY:
            return state
        return Holdings(
            state.coins, {s: h for s, h in state.positions.items() if s[0] != "inverse"}
        )

    def _unified_wallet(self, state: Holdings, listed: Iterable[str] | None = None) -> Row:
        state = self._unified(state)
        totals, gains = self.margin.totals(state), self.margin.gains(state)
        options = self.margin.option_values(state)
        sums = {
            "totalEquity": totals.equity,
            "totalWalletBalance": totals.wallet,
            "totalMarginBalance": totals.balance,
            "totalPerpUPL": totals.unrealised,
            "totalMaintenanceMargin": totals.maintenance,
            "totalAvailableBalance": self.margin.available(state),
        }
        if listed is None:
            listed = dict.fromkeys([*(c for c, n in state.coins.items() if n), *gains])
        isolated = self.margin.mode == "ISOLATED_MARGIN"
        return {name: "" if isolated else str(amount) for name, amount in sums.items()} | {
            "accountType": "UNIFIED",
            "coin": [
                self._coin(c, state.coins.get(c, 0.0), gains.get(c, 0.0), options.get(c, 0.0))
                for c in listed
            ],
        }

    def _coin(self, coin: str, balance: float, gain: float, options: float = 0.0) -> Row:
        return {
            "coin": coin,
            "walletBalance": str(balance),
            "spotBorrow": "0",
            "locked": "0",
            "unrealisedPnl": str(gain),
            "equity": str(balance + gain + options),
            "usdValue": str((balance + gain + options) * self._dollars(coin)),
            "marginCollateral": True,
            "collateralSwitch": coin not in self.margin.not_collateral,
        }

    def _dollars(self, coin: str) -> float:
        return 1.0 if coin.startswith("USD") else self._prices.index(f"{coin}USDT") or 1.0

    def _mark(self, symbol: str) -> float:
        return self._prices.mark(symbol) or float(not terms_of(symbol))  # 1 if it is not listed

    def _row(self, slot: Slot, state: Holdings) -> Row:
        held, mark = state.positions.get(slot, Held(0.0, 0.0, 0, seq=-1)), self._mark(slot[1])
        margin, has_margin = self.margin, slot in state.contracts
        isolated = has_margin and margin.mode == "ISOLATED_MARGIN"
        has_margin &= margin.mode != "PORTFOLIO_MARGIN"
        return {
            "symbol": slot[1],
            "positionIdx": slot[2],
            "side": "Buy" if held.size > 0 else "Sell" if held.size else "",
            "size": str(abs(held.size)),
            "avgPrice": str(held.entry if held.size else 0),
            "markPrice": str(mark),
            "positionValue": str(value_of(slot, held, mark)),
            "unrealisedPnl": str(unrealised(slot, held, mark)),
            "leverage": "" if margin.mode == "PORTFOLIO_MARGIN" else str(margin.leverage(slot[1])),
            "positionMM": str(margin.maintenance(slot, held)) if has_margin else "",
            "liqPrice": str(margin.liquidation_price(slot, held) or "") if isolated else "",
            "updatedTime": str(held.updated),
            "seq": held.seq,
        }

    def _sign(self, text: str) -> str:
        return hmac.new(self.secret.encode(), text.encode(), hashlib.sha256).hexdigest()
