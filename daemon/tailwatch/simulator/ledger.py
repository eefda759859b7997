"""What the simulated account really holds, and has held."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from tailwatch.simulator.listing import base_coin, settle_coin

TAKER_FEE = 0.00055
_STATES_KEPT = 2_000

# Category, symbol, and index: 0 for one-way, and 1 and 2 for the sides in hedge mode.
Slot = tuple[str, str, int]


@dataclass(frozen=True)
class Held:
    size: float  # negative when short
    entry: float
    updated: int  # in milliseconds
    seq: int = 1


@dataclass(frozen=True)
class Fill:
    category: str
    symbol: str
    change: float
    index: int = 0
    price: float | None = None  # by default, the last trade's


@dataclass
class Holdings:
    coins: dict[str, float] = field(default_factory=lambda: {"USDT": 100_000.0})
    positions: dict[Slot, Held] = field(default_factory=dict)

    @property
    def contracts(self) -> dict[Slot, Held]:
        """The perpetuals and futures that are open."""
        return {s: held for s, held in self.positions.items() if held.size and s[0] != "option"}

    @property
    def options(self) -> dict[Slot, Held]:
        return {s: held for s, held in self.positions.items() if held.size and s[0] == "option"}

    def copy(self) -> "Holdings":
        return Holdings(dict(self.coins), dict(self.positions))


@dataclass(frozen=True)
class Change:
    """What one trade, of one or more legs, touched."""

    time: int
    slots: list[Slot]
    coins: list[str]


class Ledger(Holdings):
    def __init__(self, price: Callable[[str], float], now: Callable[[], float]) -> None:
        super().__init__()
        self.price, self.now = price, now
        # Each earlier state, with the time in seconds at which a trade ended it.
        self.past: deque[tuple[float, Holdings]] = deque(maxlen=_STATES_KEPT)
        self._seqs, self._latest = itertools.count(2), 0

    def earlier(self, seconds: float) -> Holdings:
        """As it stood this long ago."""
        time = self.now() - seconds
        return next((state for ended, state in self.past if seconds and ended > time), self)

    def trade(self, fills: Sequence[Fill]) -> Change:
        """Fill every leg at once."""
        self.past.append((self.now(), self.copy()))
        before, self._latest = self.copy(), max(int(self.now() * 1000), self._latest + 1)
        for fill in fills:
            listed = self.price(fill.symbol) or 1.0
            price = listed if fill.price is None else fill.price
            if fill.category == "spot":
                self._credit(base_coin(fill.symbol), fill.change)
                self._credit(settle_coin(fill.symbol), -fill.change * price)
            else:
                self._fill_contract(fill, price)
        return Change(
            self._latest,
            [slot for slot, held in self.positions.items() if held != before.positions.get(slot)],
            [coin for coin, balance in self.coins.items() if balance != before.coins.get(coin)],
        )

    def split(self, symbol: str, ratio: float) -> Change:
        """Restate the positions in a contract whose price is to be multiplied by `ratio`."""
        self.past.append((self.now(), self.copy()))
        self._latest = max(int(self.now() * 1000), self._latest + 1)
        slots = [slot for slot, held in self.positions.items() if slot[1] == symbol and held.size]
        for slot in slots:
            size, entry = self.positions[slot].size / ratio, self.positions[slot].entry * ratio
            self.positions[slot] = Held(size, entry, self._latest, next(self._seqs))
        return Change(self._latest, slots, [])

    def _fill_contract(self, fill: Fill, price: float) -> None:
        slot, change = (fill.category, fill.symbol, fill.index), fill.change
        held = self.positions.get(slot, Held(0.0, price, 0))
        size = round(held.size + change, 9)
        closed = 0.0 if held.size * change >= 0 else -change if held.size * size > 0 else held.size
        entry = price if held.size * size <= 0 else held.entry
        if held.size * change > 0 and fill.category == "inverse":
            entry = size / (held.size / held.entry + change / price)
        elif held.size * change > 0:
            entry = (held.size * held.entry + change * price) / size
        self.positions[slot] = Held(size, entry, self._latest, next(self._seqs))
        if fill.category == "option":  # the premium is paid at once
            self._credit(settle_coin(fill.symbol), -change * price)
        elif fill.category == "inverse":
            gain = closed * (1 / held.entry - 1 / price) - TAKER_FEE * abs(change) / price
            self._credit(base_coin(fill.symbol), gain)
        else:
            gain = closed * (price - held.entry) - TAKER_FEE * abs(change) * price
            self._credit(settle_coin(fill.symbol), gain)

    def _credit(self, coin: str, amount: float) -> None:
        self.coins[coin] = round(self.coins.get(coin, 0.0) + amount, 8)
