"""What a venue says of an account, as plain values.

Times are the venue's, in epoch milliseconds. A number that it does not give is None.
"""

from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch_engine.core.times import DAY

# In seconds: how far back a daemon with no state looks for its hedges.
EXECUTIONS_LOOKBACK = 28 * DAY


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


@dataclass(frozen=True, slots=True)
class Execution:
    """One fill of an order, or one payment of funding."""

    time: int
    seq: int
    id: str
    key: str
    order: str  # the venue's id for the order
    link: str  # and its sender's, if it gave one
    quantity: float  # by which the holding changed: negative for a sale, and 0 for funding
    price: float
    fee: float  # in dollars; negative if it was received
    closes: bool = False  # whether it made a position smaller
    funded: float = 0.0  # the size of the position, if this is its funding


@dataclass(frozen=True, eq=False)
class Executions:
    """One instrument's, oldest first. REST has listed all from `since` to `until`."""

    rows: Sequence[Execution]
    since: int
    until: int

    def after(self, time: int, less: Collection[str]) -> list[Execution]:
        """Those from this time on, less those with these ids."""
        first = bisect_left(self.rows, time, key=lambda row: row.time)
        return [row for row in self.rows[first:] if row.id not in less]

    @property
    def end(self) -> tuple[int, tuple[str, ...]]:
        """What to give `after`, to get only those that are still to come."""
        time = self.rows[-1].time if self.rows else self.since
        return time, tuple(row.id for row in self.after(time, ()))


@dataclass(frozen=True)
class AccountChange:
    """One push. It holds positions, wallets or executions."""

    time: int
    positions: Sequence[PositionRow] = ()
    wallets: Sequence[Wallet] = ()
    executions: Sequence[Execution] = ()


@dataclass(frozen=True, slots=True)
class OrderRow:
    """What is left of one order."""

    id: str
    time: int  # of its latest change
    key: str
    quantity: float  # negative for a sale, and 0 once it is closed
    price: float | None  # its limit
    trigger: float | None  # while it waits for one
    is_stop: bool  # it sells in a fall or buys in a rise, or which it does is not known
    may_only_reduce: bool
    leg: int = 0  # in hedge mode, 1 for the long leg and −1 for the short

    @property
    def fills_at(self) -> float | None:
        """The price at which a move against it fills it. None for a stop, or an order at market."""
        prices = [each for each in (self.price, self.trigger) if each]
        return None if self.is_stop else (min if self.quantity > 0 else max)(prices, default=None)


@dataclass(frozen=True)
class OrderChange:
    """One push. Its `orders` are None if it cannot be read."""

    time: int
    orders: Sequence[OrderRow] | None


@dataclass(frozen=True)
class Statement:
    """The whole account. The venue answered at `time`, perhaps with older data."""

    time: int
    positions: Sequence[PositionRow]
    wallets: Sequence[Wallet]  # the main one first
    is_legacy: bool | None = False  # None if the venue has not said


@dataclass(frozen=True)
class CashFlow:
    """One change of a balance, in its coin. It includes `funding`, and is less the `fee`."""

    time: int
    coin: str
    change: float
    fee: float = 0.0
    funding: float = 0.0
    is_transfer: bool = False  # and so no profit


@dataclass(frozen=True)
class CashLog:
    """The rows after `since`. More may still come after `final`. Both are 0 until it is read."""

    rows: tuple[CashFlow, ...] = ()
    since: int = 0
    final: int = 0
    is_behind: bool = False  # it has not been read as far as now
    fault: str = ""
