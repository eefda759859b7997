"""The simulated exchange's own margin sums.

They share no code with the engine's, so that each checks the other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from tailwatch.simulator.ledger import TAKER_FEE, Held, Holdings, Slot
from tailwatch.simulator.listing import base_coin, settle_coin

Mode = Literal["REGULAR_MARGIN", "ISOLATED_MARGIN", "PORTFOLIO_MARGIN"]
# Each step's upper end, and the rate on the slice below it. Beyond the last, that rate goes on.
Ladder = list[tuple[float, float]]

LOAN_RATE = 0.04
_USUAL_LEVERAGE = 10.0
_CONTINGENCY = 0.005  # of gross value, under portfolio margin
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


@dataclass
class Rules:
    """The ladders that the exchange publishes."""

    risk_limits: dict[str, Ladder] = field(default_factory=lambda: dict(_RISK_LIMITS))
    collateral: dict[str, Ladder] = field(default_factory=lambda: dict(_COLLATERAL))

    def risk_limit(self, symbol: str) -> Ladder:
        return self.risk_limits.get(symbol, _OTHER_RISK_LIMITS)

    def collateral_of(self, coin: str) -> Ladder:
        return self.collateral.get(coin, _OTHER_COLLATERAL)


@dataclass(frozen=True)
class Totals:
    """In dollars."""

    equity: float
    wallet: float
    unrealised: float
    balance: float
    maintenance: float


def by_slices(ladder: Ladder, amount: float) -> float:
    total, below = 0.0, 0.0
    for end, rate in ladder:
        total += rate * max(min(amount, end) - below, 0.0)
        below = end
    return total + ladder[-1][1] * max(amount - below, 0.0)


def settles_in(slot: Slot) -> str:
    return base_coin(slot[1]) if slot[0] == "inverse" else settle_coin(slot[1])


def value_of(slot: Slot, held: Held, price: float) -> float:
    return abs(held.size) * (1 / price if slot[0] == "inverse" else price)


def unrealised(slot: Slot, held: Held, mark: float) -> float:
    """In the coin that the contract is settled in."""
    gain = 1 / held.entry - 1 / mark if held.size and slot[0] == "inverse" else mark - held.entry
    return held.size * gain


class MarginLedger:
    """One account's choices, and its sums at the present marks."""

    def __init__(
        self, rules: Rules, mark: Callable[[str], float], index: Callable[[str], float]
    ) -> None:
        """`mark` takes a symbol, and `index` a coin."""
        self.mode: Mode = "REGULAR_MARGIN"
        self.not_collateral: set[str] = set()
        self.leverages: dict[str, float] = {}
        self.order_margin = 0.0  # dollars of maintenance margin that open orders take
        self._rules, self._mark, self._index = rules, mark, index

    def leverage(self, symbol: str) -> float:
        return self.leverages.get(symbol, _USUAL_LEVERAGE)

    def gains(self, state: Holdings) -> dict[str, float]:
        """Unrealised, by coin."""
        gains: dict[str, float] = {}
        for slot, held in state.contracts.items():
            gain = unrealised(slot, held, self._mark(slot[1]))
            gains[settles_in(slot)] = gains.get(settles_in(slot), 0.0) + gain
        return gains

    def option_values(self, state: Holdings) -> dict[str, float]:
        """By the coin that they are settled in."""
        values: dict[str, float] = {}
        for slot, held in state.options.items():
            values[settles_in(slot)] = values.get(settles_in(slot), 0.0) + held.size * self._mark(
                slot[1]
            )
        return values

    def totals(self, state: Holdings) -> Totals:
        gains = self.gains(state)
        equities = {c: state.coins.get(c, 0.0) + gains.get(c, 0.0) for c in state.coins | gains}
        loans = sum(LOAN_RATE * -n * self._index(c) for c, n in equities.items() if n < 0)
        options = sum(self.option_values(state).values())
        shorts = sum(
            -held.size * (0.032 * self._index(base_coin(symbol)) + self._mark(symbol))
            for (_, symbol, _), held in state.options.items()
            if held.size < 0
        )
        return Totals(
            sum(n * self._index(coin) for coin, n in equities.items()) + options,
            sum(self._collateral(coin, n) for coin, n in state.coins.items()),
            sum(n * self._index(coin) for coin, n in gains.items()),
            sum(self._collateral(coin, n) for coin, n in equities.items())
            + options * (self.mode == "PORTFOLIO_MARGIN"),
            self._positions_margin(state) + shorts + loans + self.order_margin,
        )

    def available(self, state: Holdings) -> float:
        """The margin balance less initial margin. What is not a contract takes twice its own."""
        totals, initial, maintenance = self.totals(state), 0.0, 0.0
        for slot, held in state.contracts.items() if self.mode != "PORTFOLIO_MARGIN" else ():
            index = self._index(settles_in(slot))
            initial += index * value_of(slot, held, self._mark(slot[1])) / self.leverage(slot[1])
            maintenance += index * self.maintenance(slot, held)
        return totals.balance - initial - 2 * (totals.maintenance - maintenance)

    def maintenance(self, slot: Slot, held: Held) -> float:
        """One position's, with the fee to close it, in the coin that it is settled in."""
        lever = 1 / self.leverage(slot[1])
        bankrupt = 1 - lever if (held.size > 0) == (slot[0] == "linear") else 1 + lever
        fee = TAKER_FEE * bankrupt * value_of(slot, held, held.entry)
        return self._required(slot, held, self._mark(slot[1])) + fee

    def posted(self, slot: Slot, held: Held) -> float:
        return value_of(slot, held, held.entry) / self.leverage(slot[1])

    def liquidation_price(self, slot: Slot, held: Held) -> float | None:
        """An isolated position's, by halving."""
        safe, lost = held.entry, held.entry * (1e-6 if held.size > 0 else 1e6)
        if not self._is_lost(slot, held, lost):
            return None
        for _ in range(60):
            middle = (safe * lost) ** 0.5
            safe, lost = (safe, middle) if self._is_lost(slot, held, middle) else (middle, lost)
        return lost

    def to_liquidate(self, state: Holdings) -> list[Slot]:
        contracts = state.contracts
        if self.mode == "ISOLATED_MARGIN":
            return [s for s, held in contracts.items() if self._is_lost(s, held, self._mark(s[1]))]
        totals = self.totals(state)
        shorts = [slot for slot, held in state.options.items() if held.size < 0]
        return [*contracts, *shorts] if totals.maintenance >= totals.balance else []

    def _is_lost(self, slot: Slot, held: Held, mark: float) -> bool:
        left = self.posted(slot, held) + unrealised(slot, held, mark)
        return left <= self._required(slot, held, mark)

    def _required(self, slot: Slot, held: Held, mark: float) -> float:
        return by_slices(self._rules.risk_limit(slot[1]), value_of(slot, held, mark))

    def _collateral(self, coin: str, amount: float) -> float:
        ladder = [(1.0, 0.0)] if coin in self.not_collateral else self._rules.collateral_of(coin)
        return (by_slices(ladder, amount) if amount > 0 else amount) * self._index(coin)

    def _positions_margin(self, state: Holdings) -> float:
        contracts = state.contracts
        if self.mode != "PORTFOLIO_MARGIN":
            return sum(
                self.maintenance(s, h) * self._index(settles_in(s)) for s, h in contracts.items()
            )
        net: dict[str, float] = {}
        gross = 0.0
        for (category, symbol, _), held in contracts.items():
            dollars = held.size * (1.0 if category == "inverse" else self._mark(symbol))
            net[base_coin(symbol)] = net.get(base_coin(symbol), 0.0) + dollars
            gross += abs(dollars)
        return 0.1 * sum(map(abs, net.values())) + _CONTINGENCY * gross
