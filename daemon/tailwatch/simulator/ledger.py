"""What the simulated account really holds, and has held."""

import itertools
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from tailwatch.simulator.listing import base_coin, settle_coin

TAKER_FEE = 0.00055
_STATES_KEPT, _EXECUTIONS_KEPT = 2_000, 20_000
_TRANSACTIONS = {"BustTrade": "LIQUIDATION", "Delivery": "DELIVERY"}  # by `execType`

# Category, symbol, and index: 0 for one-way, and 1 and 2 for the sides in hedge mode.
Slot = tuple[str, str, int]
Status = Literal["Normal", "Liq", "Adl"]


@dataclass(frozen=True)
class Held:
    size: float  # negative when short
    entry: float
    updated: int  # in milliseconds
    seq: int = 1
    session: float | None = None  # a USDC contract's mean price since its last settlement
    added: float = 0.0  # to an isolated position's margin
    status: Status = "Normal"
    reduce_only: bool = False

    @property
    def basis(self) -> float:
        """The price from which its gain has not yet been paid."""
        return self.session or self.entry


def settles_in(slot: Slot) -> str:
    return base_coin(slot[1]) if slot[0] == "inverse" else settle_coin(slot[1])


def has_sessions(slot: Slot) -> bool:
    return slot[0] == "linear" and settles_in(slot) == "USDC"


def value_of(slot: Slot, held: Held, price: float) -> float:
    return abs(held.size) * (1 / price if slot[0] == "inverse" else price)


def unrealised(slot: Slot, held: Held, mark: float) -> float:
    """In the coin that the contract is settled in."""
    gain = 1 / held.basis - 1 / mark if held.size and slot[0] == "inverse" else mark - held.basis
    return held.size * gain


@dataclass(frozen=True)
class Fill:
    category: str
    symbol: str
    change: float
    index: int = 0
    price: float | None = None  # by default, the last trade's
    link: str = ""  # its order's `orderLinkId`
    kind: str = "Trade"  # its `execType`


@dataclass(frozen=True)
class Executed:
    fill: Fill
    price: float
    time: int
    seq: int
    fee: float = 0.0  # in the coin that it settles in
    closed: float = 0.0


@dataclass(frozen=True)
class Transaction:
    time: int
    kind: str  # its `type`
    coin: str
    cash_flow: float
    fee: float = 0.0


@dataclass
class Holdings:
    """`coins` are net of the spot `loans`. Bybit's wallet balance is the sum of the two."""

    coins: dict[str, float] = field(default_factory=lambda: {"USDT": 100_000.0})
    positions: dict[Slot, Held] = field(default_factory=dict)
    loans: dict[str, float] = field(default_factory=dict)

    @property
    def contracts(self) -> dict[Slot, Held]:
        """The perpetuals and futures that are open."""
        return {s: held for s, held in self.positions.items() if held.size and s[0] != "option"}

    @property
    def options(self) -> dict[Slot, Held]:
        return {s: held for s, held in self.positions.items() if held.size and s[0] == "option"}

    def copy(self) -> "Holdings":
        return Holdings(dict(self.coins), dict(self.positions), dict(self.loans))


@dataclass(frozen=True)
class Change:
    """What one trade, of one or more legs, touched."""

    time: int
    slots: list[Slot]
    coins: list[str]
    executions: Sequence[Executed] = ()


class Ledger(Holdings):
    def __init__(self, price: Callable[[str], float], now: Callable[[], float]) -> None:
        super().__init__()
        self.price, self.now = price, now
        # Each earlier state, with the time in seconds at which a trade ended it.
        self.past: deque[tuple[float, Holdings]] = deque(maxlen=_STATES_KEPT)
        self.executions: deque[Executed] = deque(maxlen=_EXECUTIONS_KEPT)
        self.transactions: deque[Transaction] = deque(maxlen=_EXECUTIONS_KEPT)
        self._seqs, self._latest = itertools.count(2), 0

    def earlier(self, seconds: float) -> Holdings:
        """As it stood this long ago."""
        time = self.now() - seconds
        return next((state for ended, state in self.past if seconds and ended > time), self)

    def trade(self, fills: Sequence[Fill]) -> Change:
        """Fill every leg at once."""
        before, executed = self._begin_change(), []
        for fill in fills:
            listed = self.price(fill.symbol) or 1.0
            price = listed if fill.price is None else fill.price
            if fill.category == "spot":
                self._credit(base_coin(fill.symbol), fill.change)
                self._credit(settle_coin(fill.symbol), -fill.change * price)
                executed.append(Executed(fill, price, self._latest, next(self._seqs)))
            else:
                executed.append(self._fill_contract(fill, price))
        self.executions += (executed := [each for each in executed if each.fill.change])
        return replace(self._change_from(before), executions=executed)

    def restate(self, positions: Mapping[Slot, Held]) -> Change:
        """Change something other than their sizes. As on Bybit, each keeps its `seq`."""
        before = self._begin_change()
        for slot, held in positions.items():
            self._store(slot, held)
        return self._change_from(before)

    def _pay_sessions(self, mark: Callable[[str], float]) -> Change:
        before = self._begin_change()
        for slot, held in before.contracts.items():
            if has_sessions(slot):
                self._credit("USDC", unrealised(slot, held, mark(slot[1])), "SETTLEMENT")
                self._store(slot, replace(held, session=mark(slot[1]), seq=next(self._seqs)))
        return self._change_from(before)

    def _begin_change(self) -> Holdings:
        """The state that the change ends."""
        self.past.append((self.now(), before := self.copy()))
        self._latest = max(int(self.now() * 1000), self._latest + 1)
        return before

    def _change_from(self, before: Holdings) -> Change:
        return Change(
            self._latest,
            [slot for slot, held in self.positions.items() if held != before.positions.get(slot)],
            [coin for coin, balance in self.coins.items() if balance != before.coins.get(coin)],
        )

    def _store(self, slot: Slot, held: Held) -> None:
        self.positions[slot] = replace(held, updated=self._latest)

    def _fill_contract(self, fill: Fill, price: float) -> Executed:
        slot, change = (fill.category, fill.symbol, fill.index), fill.change
        held = self.positions.get(slot, Held(0.0, price, 0))
        size = round(held.size + change, 9)
        closed = 0.0 if held.size * change >= 0 else -change if held.size * size > 0 else held.size
        entry, session, added = held.entry, held.session, held.added
        if held.size * size <= 0:
            entry, session, added = price, None, 0.0
        elif closed:
            added *= size / held.size
        elif fill.category == "inverse":
            entry = size / (held.size / entry + change / price)
        else:
            entry = (held.size * entry + change * price) / size
            session = session and (held.size * session + change * price) / size
        self._store(
            slot,
            Held(
                size,
                entry,
                0,
                next(self._seqs),
                session,
                added,
                reduce_only=held.reduce_only and bool(size),
            ),
        )
        if fill.category == "option":  # the premium is paid at once
            gain, fee = -change * price, 0.0
        elif fill.category == "inverse":
            gain, fee = closed * (1 / held.entry - 1 / price), TAKER_FEE * abs(change) / price
        else:
            gain, fee = closed * (price - held.basis), TAKER_FEE * abs(change) * price
        self._credit(settles_in(slot), gain, _TRANSACTIONS.get(fill.kind, "TRADE"), fee)
        return Executed(fill, price, self._latest, self.positions[slot].seq, fee, abs(closed))

    def _credit(self, coin: str, amount: float, kind: str = "TRADE", fee: float = 0.0) -> None:
        self.coins[coin] = round(self.coins.get(coin, 0.0) + amount - fee, 8)
        self.transactions.append(Transaction(self._latest, kind, coin, amount, fee))
