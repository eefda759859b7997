"""Bybit's JSON for an account, over REST and on the private stream."""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from tailwatch.core.account_data import CashFlow, CoinBalance, Execution, PositionRow, Wallet
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import Millis, Volume
from tailwatch_engine.margin.accounts import (
    CrossMargin,
    IsolatedMargin,
    MarginAccount,
    PortfolioMargin,
)

UNIFIED = "UNIFIED"
CONTRACT = "CONTRACT"  # where a legacy account keeps the coins that back its inverse contracts
MODES: dict[str, type[MarginAccount]] = {
    "REGULAR_MARGIN": CrossMargin,
    "ISOLATED_MARGIN": IsolatedMargin,
    "PORTFOLIO_MARGIN": PortfolioMargin,
}

_NEVER_TRADED = -1
_LEGACY_STATUSES = (1, 3, 4)
_NOT_TRADES = ("Funding", "SessionSettlePnL")
# Capital, Earn and gifts. Bybit's list of types is long, and any other counts toward profit.
_TRANSFER = re.compile(
    r"TRANSFER_(IN|OUT)|_SUBSCRIPTION|_REDEMPTION|(?<!FEE)_REFUND|^INSTITUTION_LOAN|^AIRDROP|^BONUS"
)
_FORCED = {"Liq": "liquidation", "Adl": "deleveraging"}

Finite = Annotated[float, Meta(gt=-1e308, lt=1e308)]
Number = Finite | Literal[""]  # Bybit writes "" for what does not apply


def number(given: Number) -> float | None:
    return None if given == "" else given


class WirePosition(Struct, frozen=True, rename="camel"):
    """REST says `avgPrice`, and leaves out the category. The stream says `entryPrice`."""

    symbol: str
    side: Literal["Buy", "Sell", "", "None"]
    size: Volume
    category: str = ""
    position_idx: int = 0
    avg_price: Number = ""
    entry_price: Number = ""
    mark_price: Number = ""
    updated_time: Millis | Literal[""] = 0
    seq: int | Literal[""] | None = None
    session_avg_price: Number = ""
    leverage: Number = ""
    liq_price: Number = ""
    position_balance: Number = ""
    maintenance: Number = field(name="positionMM", default="")
    unrealised_pnl: Number = ""
    auto_add_margin: int | str = 0
    position_status: str = ""
    is_reduce_only: bool | Literal[""] | None = False

    def __post_init__(self) -> None:
        if self.size and self.side not in ("Buy", "Sell"):
            raise ValueError("an open position has no side")

    def read(self, category: str = "") -> PositionRow:
        prices = self.session_avg_price, self.entry_price, self.avg_price
        return PositionRow(
            self.symbol,
            category or self.category,
            leg=self.position_idx,
            size=-self.size if self.side == "Sell" else self.size,
            entry=next((price for price in prices if price and price > 0), None),
            average_price=number(self.entry_price or self.avg_price),
            mark=number(self.mark_price),
            unrealised=number(self.unrealised_pnl),
            leverage=number(self.leverage),
            liquidation_price=number(self.liq_price),
            posted=number(self.position_balance),
            maintenance=number(self.maintenance),
            adds_margin=str(self.auto_add_margin) == "1",
            forced=_FORCED.get(self.position_status, ""),
            is_placeholder=not self.size and self.seq == _NEVER_TRADED,
            seq=max(self.seq or 0, 0),
            time=self.updated_time or 0,
            may_only_shrink=bool(self.is_reduce_only),
        )


class WireTransaction(Struct, frozen=True, rename="camel"):
    transaction_time: Millis
    type: str
    currency: str
    change: Number = ""
    fee: Number = ""
    funding: Number = ""
    cash_flow: Number = ""

    def read(self) -> CashFlow:
        fee, funding = self.fee or 0.0, self.funding or 0.0
        change = (self.cash_flow or 0.0) + funding - fee if self.change == "" else self.change
        amounts = change, fee, funding
        is_transfer = bool(_TRANSFER.search(self.type))
        return CashFlow(self.transaction_time, self.currency, *amounts, is_transfer=is_transfer)


class WireExecution(Struct, frozen=True, rename="camel"):
    """REST leaves out the category."""

    symbol: str
    side: Literal["Buy", "Sell", "", "None"]
    exec_id: str
    exec_price: Volume
    exec_qty: Volume
    exec_time: Millis
    category: str = ""
    exec_type: str = "Trade"
    exec_fee: Number = ""
    fee_currency: str | None = ""
    order_id: str = ""
    order_link_id: str | None = ""
    closed_size: Number = ""
    seq: int | Literal[""] | None = None

    def __post_init__(self) -> None:
        is_trade = self.exec_qty and self.exec_type not in _NOT_TRADES
        if is_trade and self.side not in ("Buy", "Sell"):
            raise ValueError("an execution has no side")
        if is_trade and not self.exec_price and self.exec_type == "Trade":
            raise ValueError("an execution has no price")

    def read(self, category: str = "") -> Execution:
        contract, fee = Contract(self.symbol, category or self.category), self.exec_fee or 0.0
        quantity = self.exec_qty * (1 if self.side == "Buy" else -1)
        # Where no currency is named, a spot purchase pays its fee in the coin that it buys.
        in_coin = contract.category == "spot" and (
            self.fee_currency == contract.wallet_coin if self.fee_currency else quantity > 0
        )
        return Execution(
            self.exec_time,
            self.seq or 0,
            self.exec_id,
            contract.key,
            self.order_id or self.exec_id,
            self.order_link_id or "",
            0.0 if self.exec_type in _NOT_TRADES else quantity - fee * in_coin,
            self.exec_price,
            fee * (self.exec_price if in_coin else contract.settlement_price(self.exec_price)),
            closes=bool(self.closed_size),
            funded=self.exec_qty if self.exec_type == "Funding" else 0.0,
        )


class _WireCoin(Struct, frozen=True, rename="camel"):
    coin: str
    wallet_balance: Finite
    spot_borrow: Number = ""
    equity: Number = ""
    usd_value: Number = ""
    unrealised_pnl: Number = ""
    spot_hedging_qty: Number = ""
    position_margin: Number = field(name="totalPositionIM", default="")
    order_margin: Number = field(name="totalOrderIM", default="")
    locked: Number = ""  # by spot orders
    bonus: Number = ""
    margin_collateral: bool = True  # Bybit's choice
    collateral_switch: bool = True  # the owner's

    def read(self) -> CoinBalance:
        return CoinBalance(
            self.coin,
            held=self.wallet_balance - (self.spot_borrow or 0.0),
            borrowed=self.spot_borrow or 0.0,
            equity=number(self.equity),
            usd_value=self.usd_value or 0.0,
            unrealised=number(self.unrealised_pnl),
            hedging=self.spot_hedging_qty or 0.0,
            position_margin=self.position_margin or 0.0,
            locked=self.locked or 0.0,
            reserved=sum(each or 0.0 for each in (self.order_margin, self.locked, self.bonus)),
            is_collateral=self.margin_collateral and self.collateral_switch,
        )


class WireWallet(Struct, frozen=True, rename="camel"):
    coin: list[_WireCoin]
    account_type: str = UNIFIED
    total_equity: Number = ""
    total_margin_balance: Number = ""
    total_maintenance_margin: Number = ""
    total_available_balance: Number = ""
    total_initial_margin: Number = ""
    unrealised: Number = field(name="totalPerpUPL", default="")
    margin_rate: Number = field(name="accountMMRate", default="")

    def read(self) -> Wallet:
        return Wallet(
            is_main=self.account_type == UNIFIED,
            coins=[coin.read() for coin in self.coin],
            equity=number(self.total_equity),
            margin_balance=number(self.total_margin_balance),
            maintenance=number(self.total_maintenance_margin),
            available=number(self.total_available_balance),
            initial=number(self.total_initial_margin),
            unrealised=number(self.unrealised),
            margin_rate=number(self.margin_rate),
        )


class KeyInfo(Struct, frozen=True, rename="camel"):
    read_only: int
    expired_at: str = ""
    deadline_day: int = 0
    permissions: Any = None  # of any shape, so that a change in it cannot hide the expiry

    @property
    def can_withdraw(self) -> bool:
        wallet = self.permissions.get("Wallet") if isinstance(self.permissions, dict) else None
        return isinstance(wallet, list) and "Withdraw" in wallet


class AccountInfo(Struct, frozen=True, rename="camel"):
    unified_margin_status: int
    margin_mode: str = ""

    @property
    def is_legacy(self) -> bool:
        """Whether inverse contracts have a wallet and a margin of their own."""
        return self.unified_margin_status in _LEGACY_STATUSES
