"""One unified account at the simulated exchange, as its API shows it: late, or not at all."""

import hashlib
import hmac
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from aiohttp import web
from msgspec import Meta, Struct

from tailwatch.simulator.ledger import (
    TAKER_FEE,
    Change,
    Fill,
    Holdings,
    Ledger,
    Slot,
    Status,
    has_sessions,
    settles_in,
)
from tailwatch.simulator.listing import (
    RATE_LIMITED,
    Refused,
    allows_hedge_mode,
    expiry_of,
    is_listed,
    page_of,
    settle_coin,
)
from tailwatch.simulator.margin import MarginLedger, Mode, OpenOrder, Rules
from tailwatch.simulator.options import Quote, terms_of
from tailwatch.simulator.rows import (
    Row,
    execution_row,
    order_row,
    position_row,
    transaction_row,
    wallet_row,
)
from tailwatch_engine.core.times import DAY, HOUR, format_time

_SESSION = 8 * HOUR
_WEEK = 7 * DAY * 1000

_Amount = Annotated[float, Meta(ge=0)]


class AccountFaults(Struct, forbid_unknown_fields=True):
    """Lags are in the exchange's seconds."""

    positions_lag: float = 0.0  # of REST's list
    wallet_lag: float = 0.0  # of REST's wallet
    executions_lag: float = 0.0  # of REST's executions, and its transaction log
    stream_lag: float = 0.0
    wallet_first: bool = False  # a trade is then pushed as wallet, position and execution
    between_pushes: float = 0.0
    placeholders: set[Literal["position", "wallet"]] = set()  # of which REST lists nothing
    rate_limited: Annotated[float, Meta(ge=0, le=1)] = 0.0  # the share of requests refused
    rate_limited_path: str = ""  # only among those whose path holds this text


class AccountChoices(Struct, forbid_unknown_fields=True):
    """What its owner can set. Whatever is left out stays as it is."""

    coins: dict[str, float] = {}
    margin_mode: Mode | None = None
    not_collateral: set[str] | None = None
    leverages: dict[str, Annotated[float, Meta(ge=1)]] = {}
    order_margin: float | None = None
    hedge_mode: bool | None = None
    loans: dict[str, _Amount] = {}  # what is borrowed is in the wallet, on top of `coins`
    bonuses: dict[str, _Amount] = {}
    orders: list[OpenOrder] | None = None
    auto_add_margin: set[str] | None = None
    added_margin: dict[str, _Amount] = {}  # by symbol, as are the statuses
    statuses: dict[str, Status] = {}
    reduce_only: dict[str, bool] = {}  # as when Bybit has lowered a position's risk limit


@dataclass(frozen=True)
class Prices:
    """By symbol; 0 if it has none."""

    last: Callable[[str], float]
    mark: Callable[[str], float]
    index: Callable[[str], float]
    option: Callable[[str], Quote | None] = lambda _: None
    delivery: Callable[[str], float] = lambda _: 0.0


class Account(Ledger):
    """It checks signatures as Bybit does."""

    def __init__(self, name: str, prices: Prices, rules: Rules, now: Callable[[], float]) -> None:
        super().__init__(prices.last, now)
        self.name = name
        self.margin = MarginLedger(rules, self._mark, self._dollars, prices.option)
        self.faults = AccountFaults()
        self.key, self.secret = f"{name}-key", f"{name}-secret"
        self.trading_key = f"{name}-trading-key"  # with the same secret
        self.hedge_mode = False
        self._prices, self._random = prices, random.Random(name)
        self._session = now() // _SESSION
        self._first_order = self._orders_time = 0  # of the open orders, which are placed together
        self._order_news: list[Row] = []  # still to be pushed

    def check_request(self, request: web.Request, body: bytes | None = None) -> None:
        """The trading key goes by the wall clock, since a receiver knows nothing of a replay's."""
        key, timestamp, window, signature = (
            request.headers.get(f"X-BAPI-{name}", "")
            for name in ("API-KEY", "TIMESTAMP", "RECV-WINDOW", "SIGN")
        )
        if key not in (self.key, self.trading_key):
            raise Refused(10003, "API key is invalid.")
        now = time.time() if key == self.trading_key else self.now()
        if not -int(window or 5000) <= int(timestamp) - now * 1000 < 1000:
            raise Refused(
                10002, "invalid request, please check your server timestamp or recv_window param"
            )
        sent = request.rel_url.raw_query_string if body is None else body.decode()
        signed = timestamp + key + window + sent
        if signature != self._sign(signed):
            raise Refused(10004, f"error sign! origin_string[{signed}]")
        if body is not None and key == self.key:
            raise Refused(10005, "Permission denied, please check your API key permissions.")
        faults = self.faults
        if faults.rate_limited_path in request.path and self._random.random() < faults.rate_limited:
            raise Refused(RATE_LIMITED, "Too many visits!")

    def accepts_login(self, key: str, expires: int | str, signature: str) -> bool:
        return (
            key == self.key
            and int(expires) > self.now() * 1000
            and signature == self._sign(f"GET/realtime{expires}")
        )

    def can_afford(self, fill: Fill) -> bool:
        """Whether a trade in a contract frees initial margin, or leaves enough of it."""
        trial = Ledger(self.price, self.now)
        trial.coins, trial.positions = dict(self.coins), dict(self.positions)
        trial.loans, coin = self.loans, settles_in((fill.category, fill.symbol, fill.index))
        trial.trade([fill])
        return self.margin.available(trial, coin) >= min(self.margin.available(self, coin), 0)

    def legs(self, symbol: str, category: str) -> tuple[int, ...]:
        """The values that `positionIdx` may take."""
        return (1, 2) if self.hedge_mode and allows_hedge_mode(symbol, category) else (0,)

    def choose(self, choices: AccountChoices) -> Change:
        """Raises Refused, and changes nothing, if Bybit would not allow it."""
        self._check_choices(choices)
        margin = self.margin
        restated = {
            slot: replace(
                held,
                added=choices.added_margin.get(slot[1], 0.0 if choices.margin_mode else held.added),
                status=choices.statuses.get(slot[1], held.status),
                reduce_only=choices.reduce_only.get(slot[1], held.reduce_only),
            )
            for slot, held in (self.contracts | self.options).items()
            if choices.margin_mode
            or choices.auto_add_margin is not None
            or slot[1] in {*choices.added_margin, *choices.statuses, *choices.leverages}
            or slot[1] in choices.reduce_only
        }
        change = self.restate(restated)
        for coin, balance in choices.coins.items():
            amount = balance - self.coins.get(coin, 0.0)
            self._credit(coin, amount, "TRANSFER_IN" if amount > 0 else "TRANSFER_OUT")
        self.loans |= choices.loans
        margin.leverages |= choices.leverages
        margin.bonuses |= choices.bonuses
        margin.mode = choices.margin_mode or margin.mode
        if choices.not_collateral is not None:
            margin.not_collateral = choices.not_collateral
        if choices.hedge_mode is not None:
            self.hedge_mode = choices.hedge_mode
        if choices.order_margin is not None:
            margin.order_margin = choices.order_margin
        if choices.orders is not None:
            self._replace_orders(choices.orders)
        if choices.auto_add_margin is not None:
            margin.auto_add = choices.auto_add_margin
        return replace(change, coins=list(self.coins | self.loans))

    def _replace_orders(self, orders: list[OpenOrder]) -> None:
        time, first = int(self.now() * 1000), self._first_order
        self._first_order += len(self.margin.orders)
        self._order_news += [
            {"category": each.category} | order_row(each, number, time, is_open=is_open)
            for is_open, group in ((False, self.margin.orders), (True, orders))
            for number, each in enumerate(group, self._first_order if is_open else first)
        ]
        self.margin.orders, self._orders_time = orders, time

    def list_orders(self, query: Mapping[str, str]) -> object:
        """Newest first."""
        rows = [
            order_row(each, number, self._orders_time)
            for number, each in enumerate(self.margin.orders, self._first_order)
            if each.category == query["category"]
            and query.get("settleCoin") in (None, settle_coin(each.symbol))
            and query.get("symbol") in (None, each.symbol)
        ]
        return {"category": query["category"]} | page_of(rows[::-1], query, usual=20, most=50)

    def _check_choices(self, choices: AccountChoices) -> None:
        mode, has_loans = (
            choices.margin_mode or self.margin.mode,
            any((self.loans | choices.loans).values()),
        )
        if mode == "ISOLATED_MARGIN" and (has_loans or self.options):
            raise Refused(10001, "isolated margin allows neither options nor loans")
        if mode == "PORTFOLIO_MARGIN" and any(slot[2] for slot in self.contracts):
            raise Refused(10001, "portfolio margin allows no positions in hedge mode")
        if choices.added_margin and mode != "ISOLATED_MARGIN":
            raise Refused(10001, "only an isolated position can have margin added")
        held = {slot[1] for slot in self.contracts | self.options}
        if absent := {*choices.added_margin, *choices.statuses, *choices.reduce_only} - held:
            raise Refused(10001, f"there is no position in {min(absent)}")

    def changes_due(self) -> Iterator[Change]:
        """What the exchange does by itself. Each is to be pushed before the next is taken."""
        held = self.contracts | self.options
        if expired := [slot for slot in held if 0 < expiry_of(slot[1]) <= self.now()]:
            yield self._close({slot: self._delivered_at(slot) for slot in expired}, "Delivery")
        last, self._session = self._session, self.now() // _SESSION
        if last != self._session and any(map(has_sessions, self.contracts)):
            yield self.settle_session()
        if self._out_of_margin():
            yield from self._liquidate()

    def settle_session(self) -> Change:
        """Pay the unrealised gains of USDC contracts into the wallet."""
        return self._pay_sessions(self._mark)

    def _delivered_at(self, slot: Slot) -> float:
        """An option's mark is by now its payoff."""
        return (slot[0] != "option" and self._prices.delivery(slot[1])) or self._mark(slot[1])

    def _out_of_margin(self) -> list[Slot]:
        return self.margin.to_liquidate(self)

    def _liquidate(self) -> Iterator[Change]:
        """First free or add what margin can be had. Bybit would then close in steps."""
        margin, is_isolated = self.margin, self.margin.mode == "ISOLATED_MARGIN"
        if margin.orders and not is_isolated:
            yield self.choose(AccountChoices(orders=[]))
        for slot in self._out_of_margin() if is_isolated else ():
            held, coin = self.positions[slot], settles_in(slot)
            amount = min(margin.shortfall(slot, held), margin.available(self, coin))
            if slot[1] in margin.auto_add and amount > 0:
                change = self.restate({slot: replace(held, added=held.added + amount)})
                yield replace(change, coins=[coin])
        if not (lost := {slot: self.positions[slot] for slot in self._out_of_margin()}):
            return
        prices = {
            slot: (is_isolated and margin.bankruptcy_price(slot, held)) or self._mark(slot[1])
            for slot, held in lost.items()
        }
        yield self.restate({slot: replace(held, status="Liq") for slot, held in lost.items()})
        yield self._close(prices, "BustTrade")

    def _close(self, prices: Mapping[Slot, float], kind: str) -> Change:
        return self.trade(
            [
                Fill(*s[:2], -self.positions[s].size, s[2], price, kind=kind)
                for s, price in prices.items()
            ]
        )

    def pushes(self, change: Change) -> list[tuple[str, list[Row]]]:
        """The topics and data that tell of the latest trade. Only changed coins are listed."""
        rows = [
            {"category": slot[0]} | position_row(self.margin, slot, self) for slot in change.slots
        ]
        for row in rows:
            row["entryPrice"] = row.pop("avgPrice")
        wallet = self._wallet_row(self, change.coins)
        executions = [{"category": e.fill.category} | execution_row(e) for e in change.executions]
        pushes = [("execution", executions), ("position", rows), ("wallet", [wallet])]
        pushes, self._order_news = [("order", self._order_news), *pushes], []
        return [push for push in pushes[:: -1 if self.faults.wallet_first else 1] if push[1]]

    def key_info(self, query: Mapping[str, str]) -> object:
        """Of a key that never expires."""
        return {
            "readOnly": 1,
            "deadlineDay": 0,
            "expiredAt": format_time(0),
            "unified": 0,
            "uta": 1,
        }

    def info(self, query: Mapping[str, str]) -> object:
        return {"unifiedMarginStatus": 5, "marginMode": self.margin.mode}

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
            legs = self.legs(symbol, category or "")
            slots, state = [(category or "", symbol, leg) for leg in legs], Holdings()
        rows = [position_row(self.margin, slot, state) for slot in slots]
        return {"category": category} | page_of(rows, query, usual=20, most=200)

    def list_executions(self, query: Mapping[str, str]) -> object:
        """Newest first."""
        start, end = self._window(query, _WEEK)
        rows = [
            execution_row(each)
            for each in reversed(self.executions)
            if start <= each.time <= end
            and each.fill.category == query["category"]
            and query.get("symbol") in (None, each.fill.symbol)
            and query.get("orderLinkId") in (None, each.fill.link)
        ]
        return {"category": query["category"]} | page_of(rows, query, usual=50, most=100)

    def list_transactions(self, query: Mapping[str, str]) -> object:
        start, end = self._window(query, DAY * 1000)
        rows = [transaction_row(t) for t in reversed(self.transactions) if start <= t.time <= end]
        return page_of(rows, query, usual=20, most=50)

    def _window(self, query: Mapping[str, str], usual: int) -> tuple[int, float]:
        """Of at most seven days, less what is too recent to be listed."""
        now, start = int(self.now() * 1000), int(query.get("startTime", 0))
        end = int(query.get("endTime", start + usual if start else now + 1000))
        if not 0 <= end - (start := start or end - usual) <= _WEEK:
            raise Refused(10001, "the time range may not exceed 7 days")
        lag = self.faults.executions_lag
        return start, min(end, now - 1000 * lag) if lag else end

    def wallet(self, query: Mapping[str, str]) -> object:
        if query.get("accountType", "UNIFIED") != "UNIFIED":
            raise Refused(10001, "accountType only support UNIFIED.")
        state = self.earlier(self.faults.wallet_lag)
        if "wallet" in self.faults.placeholders:
            state = Holdings({})
        return {"list": [self._wallet_row(state)]}

    def _wallet_row(self, state: Holdings, coins: Iterable[str] | None = None) -> Row:
        return wallet_row(self.margin, state, coins)

    def _dollars(self, coin: str) -> float:
        return 1.0 if coin.startswith("USD") else self._prices.index(f"{coin}USDT") or 1.0

    def _mark(self, symbol: str) -> float:
        return self._prices.mark(symbol) or float(not terms_of(symbol))  # 1 if it is not listed

    def _sign(self, text: str) -> str:
        return hmac.new(self.secret.encode(), text.encode(), hashlib.sha256).hexdigest()
