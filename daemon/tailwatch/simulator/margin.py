"""The simulated exchange's own margin sums.

They share no code with the engine's, so that each checks the other.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta, Struct

from tailwatch.simulator.ledger import (
    TAKER_FEE,
    Held,
    Holdings,
    Slot,
    settles_in,
    unrealised,
    value_of,
)
from tailwatch.simulator.listing import base_coin, settle_coin
from tailwatch.simulator.options import Quote
from tailwatch.simulator.portfolio_margin import derivatives_margin

Mode = Literal["REGULAR_MARGIN", "ISOLATED_MARGIN", "PORTFOLIO_MARGIN"]
# Each step's upper end, and the rate on the slice below it. Beyond the last, that rate goes on.
Ladder = list[tuple[float, float]]

LOAN_RATE = 0.04
_USUAL_LEVERAGE = 10.0
_SHORT_OPTION_RATE = 0.032  # of the index
_PORTFOLIO_INITIAL = 1.2  # times the maintenance margin
_RISK_LIMITS = {
    "BTCUSDT": [(3e5, 0.0033), (2e6, 0.005), (2.6e6, 0.0056), (3.2e6, 0.0063), (1e9, 0.01)],
    "ETHUSDT": [(3e5, 0.0033), (1.5e6, 0.005), (1e9, 0.01)],
    "BTCUSD": [(15, 0.005), (150, 0.01), (1e5, 0.02)],
}
_OTHER_RISK_LIMITS = [(1e5, 0.01), (5e5, 0.02), (1e9, 0.04)]
_COLLATERAL = {
    "USDT": [(1e12, 1.0)],
    "USDC": [(1e12, 1.0)],
    "BTC": [(10, 0.98), (20, 0.95), (30, 0.9), (40, 0.85), (50, 0.8), (1e12, 0.0)],
    "ETH": [(300, 0.95), (1e12, 0.8)],
}
_OTHER_COLLATERAL = [(1e12, 0.7)]


def most_leverage(maintenance_rate: float) -> float:
    return round(0.5 / maintenance_rate, 2)


@dataclass
class Rules:
    """The ladders that the exchange publishes."""

    risk_limits: dict[str, Ladder] = field(default_factory=lambda: dict(_RISK_LIMITS))
    collateral: dict[str, Ladder] = field(default_factory=lambda: dict(_COLLATERAL))

    def risk_limit(self, symbol: str) -> Ladder:
        return self.risk_limits.get(symbol, _OTHER_RISK_LIMITS)

    def most_value(self, symbol: str, leverage: float) -> float:
        """Of a position at this leverage, in the coin that it settles in."""
        ends = (end for end, rate in self.risk_limit(symbol) if most_leverage(rate) >= leverage)
        return max(ends, default=0.0)

    def collateral_of(self, coin: str) -> Ladder:
        return self.collateral.get(coin, _OTHER_COLLATERAL)


class OpenOrder(Struct, frozen=True, forbid_unknown_fields=True):
    """It takes margin, unless it waits for a `trigger`, and is never filled."""

    category: Literal["linear", "inverse", "spot"]
    symbol: str
    side: Literal["Buy", "Sell"]
    qty: Annotated[float, Meta(gt=0)]
    price: Annotated[float, Meta(gt=0)]
    trigger: Literal["", "rise", "fall"] = ""  # a market order, once the price reaches `price` so
    reduce_only: bool = False

    @property
    def swap(self) -> list[tuple[str, float]]:
        """For spot: the coin and amount that it would pay, and then those that it would get."""
        base, quote = base_coin(self.symbol), settle_coin(self.symbol)
        sold = [(base, self.qty), (quote, self.qty * self.price)]
        return sold if self.side == "Sell" else sold[::-1]


@dataclass
class CoinSums:
    """In the coin itself."""

    wallet: float = 0.0  # with what was borrowed
    spot_loan: float = 0.0
    gain: float = 0.0  # of contracts, unrealised
    long_options: float = 0.0
    short_options: float = 0.0  # negative
    initial: float = 0.0  # of positions
    maintenance: float = 0.0
    order_initial: float = 0.0
    order_maintenance: float = 0.0
    locked: float = 0.0  # by spot orders

    @property
    def without_options(self) -> float:
        return self.wallet - self.spot_loan + self.gain

    @property
    def equity(self) -> float:
        return self.without_options + self.long_options + self.short_options


@dataclass(frozen=True)
class Totals:
    """In dollars."""

    equity: float
    wallet: float
    unrealised: float
    balance: float  # after collateral ratios; it has options only under portfolio margin
    maintenance: float
    initial: float
    balance_without_options: float
    haircut: float  # the collateral that filling the open spot orders would lose


def by_slices(ladder: Ladder, amount: float) -> float:
    total, below = 0.0, 0.0
    for end, rate in ladder:
        total += rate * max(min(amount, end) - below, 0.0)
        below = end
    return total + ladder[-1][1] * max(amount - below, 0.0)


class MarginLedger:
    """One account's choices, and its sums at the present marks."""

    def __init__(
        self,
        rules: Rules,
        mark: Callable[[str], float],
        index: Callable[[str], float],
        quote: Callable[[str], Quote | None],
    ) -> None:
        """`index` takes a coin, and the others a symbol."""
        self.mode: Mode = "REGULAR_MARGIN"
        self.not_collateral: set[str] = set()
        self.leverages: dict[str, float] = {}
        self.auto_add: set[str] = set()  # symbols whose isolated positions add margin by themselves
        self.bonuses: dict[str, float] = {}  # the part of each coin's balance that was a gift
        self.orders: list[OpenOrder] = []
        self.order_margin = 0.0  # dollars of maintenance margin, beside what `orders` take
        self.mark, self.index, self.rules, self._quote = mark, index, rules, quote

    def leverage(self, symbol: str) -> float:
        return self.leverages.get(symbol, _USUAL_LEVERAGE)

    def coins(self, state: Holdings) -> dict[str, CoinSums]:
        coins: dict[str, CoinSums] = defaultdict(CoinSums)
        for coin in state.coins | state.loans:
            loan = state.loans.get(coin, 0.0)
            coins[coin] = CoinSums(state.coins.get(coin, 0.0) + loan, loan)
        for slot, held in (state.contracts | state.options).items():
            sums, mark = coins[settles_in(slot)], self.mark(slot[1])
            initial, maintenance = self.of_position(slot, state)
            sums.initial += initial
            sums.maintenance += maintenance
            if slot[0] == "option":
                sums.long_options += max(held.size, 0.0) * mark
                sums.short_options += min(held.size, 0.0) * mark
            else:
                sums.gain += unrealised(slot, held, mark)
        for order in (each for each in self.orders if not (each.trigger or each.reduce_only)):
            if order.category == "spot":
                paid, amount = order.swap[0]
                coins[paid].locked += amount
                continue
            slot = (order.category, order.symbol, 0)
            held = Held(order.qty if order.side == "Buy" else -order.qty, order.price, 0)
            sums, fee = coins[settles_in(slot)], self._closing_fee(slot, held)
            sums.order_initial += self.posted(slot, held) + 2 * fee
            sums.order_maintenance += self._required(slot, held, order.price) + fee
        return dict(coins)

    def borrowed(self, sums: CoinSums) -> float:
        """The spot loan in full, and whatever the coin then still lacks."""
        options = sums.short_options + sums.long_options * (self.mode == "PORTFOLIO_MARGIN")
        lacking = sums.locked - (sums.wallet + sums.gain + options)
        return sums.spot_loan + max(lacking, 0.0) * (self.mode != "ISOLATED_MARGIN")

    def totals(self, state: Holdings) -> Totals:
        coins = self.coins(state)

        def dollars(amount: Callable[[CoinSums], float]) -> float:
            return sum(amount(sums) * self.index(coin) for coin, sums in coins.items())

        def collateral(amount: Callable[[CoinSums], float]) -> float:
            return sum(self._collateral(coin, amount(sums)) for coin, sums in coins.items())

        balance = without_options = collateral(lambda sums: sums.without_options)
        if self.mode == "PORTFOLIO_MARGIN":
            balance = collateral(lambda sums: sums.equity)
            maintenance = derivatives_margin(state, self.mark, self._quote)
            initial = _PORTFOLIO_INITIAL * maintenance
        else:
            maintenance = dollars(lambda sums: sums.maintenance + sums.order_maintenance)
            initial = dollars(lambda sums: sums.initial + sums.order_initial)
        others = LOAN_RATE * dollars(self.borrowed) + self.order_margin
        return Totals(
            equity=dollars(lambda sums: sums.equity),
            wallet=collateral(lambda sums: sums.wallet - sums.spot_loan),
            unrealised=dollars(lambda sums: sums.gain),
            balance=balance,
            maintenance=maintenance + others,
            initial=initial + 2 * others,
            balance_without_options=without_options,
            haircut=sum(self._haircut(o, coins) for o in self.orders if o.category == "spot"),
        )

    def rate(self, state: Holdings) -> float:
        """At 1 Bybit liquidates. Under isolated margin it is that of the worst position."""
        if self.mode == "ISOLATED_MARGIN":
            return max((self._isolated_rate(slot, state) for slot in state.contracts), default=0.0)
        totals = self.totals(state)
        return _share(totals.maintenance, totals.balance - totals.haircut)

    def available(self, state: Holdings, coin: str = "USDT") -> float:
        """For new orders, in dollars. Under isolated margin each `coin` has its own, in itself."""
        if self.mode == "ISOLATED_MARGIN":
            sums = self.coins(state).get(coin, CoinSums())
            taken = sums.initial + sums.order_initial + sums.locked + self.bonuses.get(coin, 0.0)
            return sums.wallet - taken
        totals = self.totals(state)
        funds = totals.equity if self.mode == "PORTFOLIO_MARGIN" else totals.balance
        return funds - totals.haircut - totals.initial

    def of_position(self, slot: Slot, state: Holdings) -> tuple[float, float]:
        """Its initial and maintenance margins, in the coin that it is settled in."""
        held, mark = state.positions[slot], self.mark(slot[1])
        if slot[0] == "option":
            needed = _SHORT_OPTION_RATE * self.index(base_coin(slot[1])) + mark
            return 2 * max(-held.size, 0.0) * needed, max(-held.size, 0.0) * needed
        fee = self._closing_fee(slot, held)
        if self.mode == "ISOLATED_MARGIN":
            return self.posted(slot, held) + fee, self.maintenance(slot, held)
        other = state.positions.get((*slot[:2], 3 - slot[2]))
        # Of two legs of the same size, the short one counts as the smaller.
        if other and (abs(other.size), other.size) > (abs(held.size), held.size):
            return 2 * fee, 2 * fee
        initial = value_of(slot, held, mark) / self.leverage(slot[1])
        return initial + fee, self.maintenance(slot, held)

    def maintenance(self, slot: Slot, held: Held) -> float:
        """Of a contract on its own, with the fee to close it."""
        return self._required(slot, held, self.mark(slot[1])) + self._closing_fee(slot, held)

    def posted(self, slot: Slot, held: Held) -> float:
        """An isolated position's margin, less the closing fee. It keeps what its sessions paid."""
        sessions = held.size * (held.basis - held.entry)
        return value_of(slot, held, held.entry) / self.leverage(slot[1]) + held.added + sessions

    def shortfall(self, slot: Slot, held: Held) -> float:
        """What an isolated position must add, to have its initial margin at the present mark."""
        mark = self.mark(slot[1])
        return value_of(slot, held, mark) / self.leverage(slot[1]) - self._left(slot, held, mark)

    def liquidation_price(self, slot: Slot, held: Held) -> float | None:
        return _first_price(held, lambda mark: self._is_lost(slot, held, mark))

    def bankruptcy_price(self, slot: Slot, held: Held) -> float | None:
        return _first_price(held, lambda mark: self._left(slot, held, mark) <= 0)

    def to_liquidate(self, state: Holdings) -> list[Slot]:
        contracts = state.contracts
        if self.mode == "ISOLATED_MARGIN":
            return [s for s, held in contracts.items() if self._is_lost(s, held, self.mark(s[1]))]
        shorts = [slot for slot, held in state.options.items() if held.size < 0]
        return [*contracts, *shorts] if self.rate(state) >= 1 else []

    def _isolated_rate(self, slot: Slot, state: Holdings) -> float:
        held = state.positions[slot]
        left = self._left(slot, held, self.mark(slot[1])) + self._closing_fee(slot, held)
        return _share(self.maintenance(slot, held), left)

    def _is_lost(self, slot: Slot, held: Held, mark: float) -> bool:
        return self._left(slot, held, mark) <= self._required(slot, held, mark)

    def _left(self, slot: Slot, held: Held, mark: float) -> float:
        """Added margin moves the bankruptcy price, and so changes the fee that is set aside."""
        fee_saved = held.added / (1 - TAKER_FEE * _direction(slot, held)) - held.added
        return self.posted(slot, held) + fee_saved + unrealised(slot, held, mark)

    def _closing_fee(self, slot: Slot, held: Held) -> float:
        bankrupt = 1 - _direction(slot, held) / self.leverage(slot[1])
        return TAKER_FEE * bankrupt * value_of(slot, held, held.entry)

    def _required(self, slot: Slot, held: Held, mark: float) -> float:
        return by_slices(self.rules.risk_limit(slot[1]), value_of(slot, held, mark))

    def _collateral(self, coin: str, amount: float) -> float:
        ladder = [(1.0, 0.0)] if coin in self.not_collateral else self.rules.collateral_of(coin)
        return (by_slices(ladder, amount) if amount > 0 else amount) * self.index(coin)

    def _haircut(self, order: OpenOrder, coins: dict[str, CoinSums]) -> float:
        loss = 0.0
        for (coin, amount), sign in zip(order.swap, (-1, 1), strict=True):
            held = coins.get(coin, CoinSums()).without_options
            loss += self._collateral(coin, held) - self._collateral(coin, held + sign * amount)
        return max(loss, 0.0)


def _direction(slot: Slot, held: Held) -> int:
    """1 if the position's value, in its own coin, falls as it loses. Otherwise −1."""
    return 1 if (held.size > 0) == (slot[0] == "linear") else -1


def _share(needed: float, balance: float) -> float:
    return needed / balance if balance > 0 else math.inf if needed else 0.0


def _first_price(held: Held, is_lost: Callable[[float], bool]) -> float | None:
    """The price at which a losing position is first lost, by halving."""
    safe, lost = held.entry, held.entry * (1e-6 if held.size > 0 else 1e6)
    if not is_lost(lost):
        return None
    for _ in range(60):
        middle = (safe * lost) ** 0.5
        safe, lost = (safe, middle) if is_lost(middle) else (middle, lost)
    return lost
