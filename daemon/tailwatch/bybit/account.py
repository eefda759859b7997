"""A Bybit account, read with a signed key. Nothing here can place an order."""

import asyncio
import hashlib
import hmac
import random
import time
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from pydantic import SecretStr

from tailwatch.bybit import wire
from tailwatch.bybit.account_wire import (
    CONTRACT,
    MODES,
    UNIFIED,
    AccountInfo,
    KeyInfo,
    WireExecution,
    WirePosition,
    WireTransaction,
    WireWallet,
)
from tailwatch.bybit.margin_wire import FeeRate, LoanTiers
from tailwatch.bybit.order_wire import WireOrder
from tailwatch.bybit.rest import TOO_MANY_VISITS, Rest, RestError, query_for
from tailwatch.core.account_data import (
    CashFlow,
    Execution,
    OrderRow,
    PositionRow,
    Statement,
    Wallet,
)
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import DAY, parse_time
from tailwatch_engine.margin.accounts import MarginAccount

CLOCK_SLACK = 5_000  # milliseconds by which Bybit's clock may be ahead of our copy of it

_WINDOW = "5000"
_BAD_TIMESTAMP = 10002
_CLOCK_TRIES = 3
_LONGEST_WINDOW = 7 * DAY * 1000  # of one request for executions
# In seconds. Bybit counts an account's requests over the last second.
_RATE_LIMITED_FOR, _RETRY_AFTER = 4.0, (0.1, 0.3)
_LISTS = (("linear", "USDT"), ("linear", "USDC"), ("inverse", ""), ("option", ""))


@dataclass(frozen=True)
class KeyRights:
    can_trade: bool
    seconds_left: float | None  # None if it never expires
    can_withdraw: bool = False


class Account:
    """Signs by the exchange's clock as last heard, so the wall clock may be wrong by any amount."""

    def __init__(self, rest: Rest, key: SecretStr, secret: SecretStr) -> None:
        self._rest, self._key, self._secret = rest, key, secret

    async def key_rights(self) -> KeyRights:
        info = await self._get("/v5/user/query-api", {}, KeyInfo)
        try:
            left = parse_time(info.expired_at) - self._rest.now() / 1000 if info.expired_at else 0
        except InputError as error:
            raise RestError(f"the key's expiry cannot be read: {error}") from None
        # A key that has just been accepted has not expired: a date in the past means "never".
        days = info.deadline_day * DAY if info.deadline_day > 0 else None
        return KeyRights(not info.read_only, left if left > 0 else days, info.can_withdraw)

    async def info(self) -> AccountInfo:
        return await self._get("/v5/account/info", {}, AccountInfo)

    async def mode(self) -> tuple[type[MarginAccount] | None, bool]:
        """Its margin mode if that is a known one, and whether it is a legacy account."""
        info = await self.info()
        return MODES.get(info.margin_mode), info.is_legacy

    async def taker_fees(self, category: str) -> dict[str, float]:
        """By symbol, which is empty for options."""
        page = await self._get("/v5/account/fee-rate", {"category": category}, wire.Page[FeeRate])
        return {row.symbol: row.taker_fee_rate for row in page.rows}

    async def loan_rates(self) -> dict[str, float]:
        """Each coin's maintenance rate for a loan in its lowest tier."""
        page = await self._get("/v5/spot-margin-trade/position-tiers", {}, wire.Page[LoanTiers])
        return {
            row.currency: min(tier.rate for tier in row.position_tiers_ratio_list)
            for row in page.rows
            if row.position_tiers_ratio_list
        }

    async def statement(self, is_legacy: bool | None = False) -> Statement:
        """Every position and wallet, or an error; never a partial result.

        The requests run concurrently, so that they see the account at nearly one moment.
        """
        kinds = (UNIFIED, CONTRACT) if is_legacy else (UNIFIED,)
        lists = [asyncio.create_task(self._positions(*each)) for each in _LISTS]
        wallets = [asyncio.create_task(self._wallet(kind)) for kind in kinds]
        await asyncio.gather(*lists, *wallets, return_exceptions=True)
        return Statement(
            self._rest.server_time,
            [row for rows in lists for row in rows.result()],
            [wallet.result() for wallet in wallets],
            is_legacy,
        )

    async def symbol_rows(self, key: str) -> list[PositionRow]:
        """Even with no position there is a row for each leg, which shows its mode and leverage."""
        query = query_for(key)
        page = await self._get("/v5/position/list", query, wire.Page[WirePosition])
        return [row.read(query["category"]) for row in page.rows if row.symbol == query["symbol"]]

    async def executions(self, key: str, start: int, end: int) -> AsyncGenerator[list[Execution]]:
        """Pages of one instrument's, newest first. Times are in milliseconds."""
        query = query_for(key) | {"limit": "100"}
        for last in range(end, start, -_LONGEST_WINDOW):
            window = {"startTime": str(max(last - _LONGEST_WINDOW, start)), "endTime": str(last)}
            async for rows in self._rest.pages(
                query | window,
                lambda asked: self._get("/v5/execution/list", asked, wire.Page[WireExecution]),
            ):
                yield [row.read(query["category"]) for row in rows if row.symbol == query["symbol"]]

    async def cash_flows(self, start: int, end: int) -> list[CashFlow]:
        """Within at most seven days. Times are in milliseconds, and both are included."""
        rows = await self._rest.every_row(
            {"accountType": UNIFIED, "startTime": str(start), "endTime": str(end), "limit": "50"},
            lambda query: self._get(
                "/v5/account/transaction-log", query, wire.Page[WireTransaction]
            ),
        )
        return [row.read() for row in rows if start <= row.transaction_time <= end]

    async def open_orders(self) -> list[OrderRow]:
        """Of every kind, stops included; or an error."""
        orders = []
        for category, coin in (*_LISTS, ("spot", "")):
            rows = await self._rest.every_row(
                {"category": category, "settleCoin": coin, "limit": "50"},
                lambda query: self._get("/v5/order/realtime", query, wire.Page[WireOrder]),
            )
            orders += [row.read(category) for row in rows]
        return orders

    async def _positions(self, category: str, coin: str) -> list[PositionRow]:
        rows = await self._rest.every_row(
            {"category": category, "settleCoin": coin, "limit": "200"},
            lambda query: self._get("/v5/position/list", query, wire.Page[WirePosition]),
        )
        return [row.read(category) for row in rows]

    async def _wallet(self, kind: str) -> Wallet:
        legacy = "a legacy account (unifiedMarginStatus 1, 3 or 4) needs its inverse wallet: "
        try:
            page = await self._get(
                "/v5/account/wallet-balance", {"accountType": kind}, wire.Page[WireWallet]
            )
            if not (found := [wallet for wallet in page.rows if wallet.account_type == kind]):
                raise RestError(f"Bybit lists no {kind} wallet")
        except RestError as error:
            raise error.reworded(legacy * (kind == CONTRACT) + str(error)) from None
        return found[0].read()

    async def learn_the_time(self) -> None:
        if not self._rest.heard:
            await self._rest.ask_the_time()

    def now(self) -> int:
        return self._rest.now()

    def login(self) -> str:
        """The first frame on the private stream."""
        expires = self._rest.now() + 10_000
        return wire.request(
            "auth",
            "auth",
            [self._key.get_secret_value(), expires, self._sign(f"GET/realtime{expires}")],
        )

    def redact(self, text: str) -> str:
        """Bybit quotes the key in some of its errors."""
        return text.replace(self._key.get_secret_value(), "***")

    def _sign(self, text: str) -> str:
        return hmac.new(
            self._secret.get_secret_value().encode(), text.encode(), hashlib.sha256
        ).hexdigest()

    def _headers(self, query: str) -> dict[str, str]:
        key, timestamp = self._key.get_secret_value(), str(self._rest.now())
        return {
            "X-BAPI-API-KEY": key,
            "X-BAPI-TIMESTAMP": timestamp,
            "X-BAPI-RECV-WINDOW": _WINDOW,
            "X-BAPI-SIGN": self._sign(timestamp + key + _WINDOW + query),
        }

    async def _get(self, path: str, query: dict[str, str], kind: type[wire.Result]) -> wire.Result:
        """The desk's bots share the account's rate limit, so a refusal is soon tried again."""
        patience, clock_tries = time.monotonic() + _RATE_LIMITED_FOR, _CLOCK_TRIES
        while True:
            try:
                return (await self._rest.get(path, query, kind, self._headers))[0]
            except RestError as error:
                # A refusal for its timestamp has itself corrected our copy of the clock.
                if error.code == _BAD_TIMESTAMP and (clock_tries := clock_tries - 1):
                    continue
                if error.code != TOO_MANY_VISITS or time.monotonic() > patience:
                    raise error.reworded(self.redact(str(error))) from None
            await asyncio.sleep(random.uniform(*_RETRY_AFTER))
