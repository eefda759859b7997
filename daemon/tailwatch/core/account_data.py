"""What a venue says of an account, as plain values.

Times are the venue's, in epoch milliseconds. A number that it does not give is None.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key


@dataclass(frozen=True)
class PositionRow:
    """Amounts are in the coin that it settles in."""

    symbol: str
    category: str
    leg: int  # 0 in one-way mode; in hedge mode each leg has its own number
    size: float  # negative when short
    entry: float | None  # the price that its unrealised gain is from
    average_price: float | None  # of its fills; a settled session changes only `entry`
    mark: float | None
    unrealised: float | None
    leverage: float | None
    liquidation_price: float | None
    posted: float | None  # its own margin, under isolated margin
    maintenance: float | None
    adds_margin: bool
    forced: str  # "liquidation" or "deleveraging" while the venue is closing it
    is_placeholder: bool  # made up for a symbol of which the venue has no record
    seq: int  # rises with each of the symbol's fills; 0 if unknown
    time: int
    may_only_shrink: bool = False  # the venue has lowered its risk limit

    @property
    def key(self) -> str:
        return instrument_key(self.symbol, self.category)

    @property
    def basis(self) -> float:
        """Its `entry`, or the best stand-in."""
        return next((price for price in (self.entry, self.mark) if price and price > 0), 1.0)

    def gain(self, mark: float, basis: float) -> float:
        contract = Contract.of(self.key)
        return self.size * contract.unit_gain(basis, mark) / contract.settlement_price(mark)

    @property
    def contradicts_itself(self) -> bool:
        """Whether its size and prices are far from giving the gain that it states.

        That gain may run from either of a USDC contract's two prices.
        """
        stated, mark = self.unrealised, self.mark
        if not (self.size and stated and mark):
            return False
        contract = Contract.of(self.key)
        unit = contract.unit_value(max(mark, self.basis)) / contract.settlement_price(mark)
        gains = (self.gain(mark, basis) for basis in (self.basis, self.average_price or self.basis))
        return all(abs(gain - stated) > 0.05 * abs(self.size) * unit for gain in gains)


@dataclass(frozen=True)
class CoinBalance:
    """Amounts are in the coin, except `usd_value`."""

    name: str
    held: float  # less what is borrowed
    borrowed: float  # for spot trades
    equity: float | None
    usd_value: float
    unrealised: float | None
    hedging: float  # the part that portfolio margin nets against derivatives
    position_margin: float
    locked: float  # by spot orders
    reserved: float  # that, the margin of other orders, and any bonus
    is_collateral: bool

    @property
    def price(self) -> float | None:
        return self.usd_value / self.equity if self.equity and self.usd_value else None


@dataclass(frozen=True)
class Wallet:
    """Totals are in dollars. A statement lists every coin, and a push perhaps only the changed."""

    is_main: bool  # a legacy account has a second wallet, for its inverse contracts
    coins: Sequence[CoinBalance]
    equity: float | None
    margin_balance: float | None
    maintenance: float | None
    available: float | None
    initial: float | None
    unrealised: float | None
    margin_rate: float | None


@dataclass(frozen=True)
class AccountChange:
    """One push. It holds either positions or wallets."""

    time: int
    positions: Sequence[PositionRow] = ()
    wallets: Sequence[Wallet] = ()


@dataclass(frozen=True)
class Statement:
    """The whole account. The venue answered at `time`, perhaps with older data."""

    time: int
    positions: Sequence[PositionRow]
    wallets: Sequence[Wallet]  # the main one first
    is_legacy: bool | None = False  # None if the venue has not said
