"""What Bybit says of an account, over REST and on the private stream, as typed values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from msgspec import Struct, field

from tailwatch.bybit.fields import Millis, Volume, number
from tailwatch.core.contracts import Contract

UNIFIED = "UNIFIED"
CONTRACT = "CONTRACT"  # where a legacy account keeps the coins that back its inverse contracts

_NEVER_TRADED = -1
_LEGACY_STATUSES = (1, 3, 4)
_FORCED = {"Liq": "liquidation", "Adl": "deleveraging"}


def _check_numbers(*texts: str) -> None:
    if not all(math.isfinite(float(text)) for text in texts if text):
        raise ValueError("a number is not finite")


class PositionRow(Struct, frozen=True, rename="camel"):
    """REST says `avgPrice`, and leaves out the category. The stream says `entryPrice`."""

    symbol: str
    side: Literal["Buy", "Sell", "", "None"]
    size: Volume
    category: str = ""
    position_idx: int = 0
    avg_price: str = ""
    entry_price: str = ""
    mark_price: str = ""
    updated_time: Millis | Literal[""] = 0
    seq: int | Literal[""] | None = None  # rises with each of the symbol's fills
    session_avg_price: str = ""
    leverage: str = ""
    liq_price: str = ""
    position_balance: str = ""
    maintenance: str = field(name="positionMM", default="")
    unrealised_pnl: str = ""
    auto_add_margin: int | str = 0
    position_status: str = ""

    def __post_init__(self) -> None:
        if self.size and self.side not in ("Buy", "Sell"):
            raise ValueError("an open position has no side")
        _check_numbers(self.avg_price, self.entry_price, self.mark_price, self.session_avg_price)
        _check_numbers(self.leverage, self.liq_price, self.position_balance, self.maintenance)
        _check_numbers(self.unrealised_pnl)

    @property
    def basis(self) -> float:
        """The price that its unrealised gain is from. A USDC contract's is settled each session."""
        prices = self.session_avg_price, self.entry_price, self.avg_price, self.mark_price
        return next((price for price in map(number, prices) if price and price > 0), 1.0)

    @property
    def signed_size(self) -> float:
        return -self.size if self.side == "Sell" else self.size

    @property
    def adds_margin(self) -> bool:
        return str(self.auto_add_margin) == "1"

    @property
    def forced(self) -> str:
        """How Bybit is closing it by force, if it is."""
        return _FORCED.get(self.position_status, "")

    def gain(self, mark: float, basis: float) -> float:
        """In the coin that it settles in."""
        contract = Contract(self.symbol, self.category)
        return self.signed_size * contract.unit_gain(basis, mark) / contract.settlement_price(mark)

    @property
    def contradicts_itself(self) -> bool:
        """Whether its size and prices are far from giving the gain that it states.

        Bybit does not say from which of a USDC contract's two prices that gain runs.
        """
        stated, mark = number(self.unrealised_pnl), number(self.mark_price)
        if not (self.size and stated and mark):
            return False
        value = (
            self.size / mark
            if Contract(self.symbol, self.category).is_sized_in_dollars
            else self.size * max(mark, self.basis)
        )
        bases = self.basis, number(self.avg_price) or self.basis
        return all(abs(self.gain(mark, basis) - stated) > 0.05 * value for basis in bases)

    @property
    def is_placeholder(self) -> bool:
        """The row that Bybit makes up for a symbol of which it has no record."""
        return not self.size and self.seq == _NEVER_TRADED


class Coin(Struct, frozen=True, rename="camel"):
    coin: str
    wallet_balance: float
    spot_borrow: str = ""
    equity: str = ""
    usd_value: str = ""
    unrealised_pnl: str = ""
    spot_hedging_qty: str = ""
    position_margin: str = field(name="totalPositionIM", default="")
    order_margin: str = field(name="totalOrderIM", default="")
    locked: str = ""  # by spot orders
    bonus: str = ""
    margin_collateral: bool = True  # Bybit's choice
    collateral_switch: bool = True  # the owner's

    def __post_init__(self) -> None:
        _check_numbers(str(self.wallet_balance), self.spot_borrow, self.equity, self.usd_value)
        _check_numbers(self.unrealised_pnl, self.spot_hedging_qty)
        _check_numbers(self.position_margin, self.order_margin, self.locked, self.bonus)

    @property
    def is_collateral(self) -> bool:
        return self.margin_collateral and self.collateral_switch

    @property
    def borrowed(self) -> float:
        return number(self.spot_borrow) or 0.0

    @property
    def held(self) -> float:
        return self.wallet_balance - self.borrowed

    @property
    def price(self) -> float | None:
        equity, value = number(self.equity), number(self.usd_value)
        return value / equity if equity and value else None


class Wallet(Struct, frozen=True, rename="camel"):
    """REST lists every coin that is held. A push may list only those that have changed."""

    coin: list[Coin]
    account_type: str = UNIFIED
    total_equity: str = ""
    total_margin_balance: str = ""
    total_maintenance_margin: str = ""
    total_available_balance: str = ""
    total_initial_margin: str = ""
    unrealised: str = field(name="totalPerpUPL", default="")
    margin_rate: str = field(name="accountMMRate", default="")

    def __post_init__(self) -> None:
        _check_numbers(
            self.total_equity,
            self.total_margin_balance,
            self.total_maintenance_margin,
            self.total_available_balance,
            self.total_initial_margin,
            self.unrealised,
            self.margin_rate,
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


@dataclass(frozen=True, slots=True)
class AccountChange:
    """One push. It holds either positions or wallets, and `time` is when Bybit made it."""

    time: int
    positions: Sequence[PositionRow] = ()
    wallets: Sequence[Wallet] = ()


@dataclass(frozen=True)
class Statement:
    """The whole account, by REST. Bybit answered at `time`, perhaps with older data."""

    time: int
    positions: Sequence[PositionRow]
    wallets: Sequence[Wallet]  # the unified one first
    is_legacy: bool | None = False  # None if Bybit has not said
