"""Bybit's three margin modes. Each gives a margin balance and a maintenance margin, in dollars."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from tailwatch_engine.core.black import black
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.holdings import (
    Coin,
    FuturesPosition,
    Marks,
    OptionPosition,
    option_fee,
)
from tailwatch_engine.margin.sums import MarkTable, PositionSums

# Portfolio margin's moves of price. Bybit steps by 2%, and a book's worst case is at an end or
# near the middle.
STRESS_MOVES = (-0.1, 0.0, 0.1)
# Its moves of volatility at 30 days, which grow as (30/days)^0.3. Bybit does not publish these:
# they are what its one example implies.
STRESS_VOLATILITY = (0.0, 0.24, -0.2)

# Initial margin over maintenance margin, at Bybit's highest leverage, and under portfolio margin.
_LEAST_INITIAL, _PORTFOLIO_INITIAL = 2.0, 1.3

_PRICE_RATIOS = np.concatenate(([1e-3], np.geomspace(1 / 4, 4, 280), [1e3]))


@dataclass(frozen=True, eq=False)
class Margins:
    """In each scenario. Bybit liquidates when `free` reaches 0."""

    balance: Floats
    maintenance: Floats

    @property
    def free(self) -> Floats:
        return self.balance - self.maintenance


@dataclass(frozen=True, kw_only=True)
class MarginAccount(ABC):
    """Holdings of no size may be listed, so that `traded` knows their terms.

    The offsets are what an anchor's figures exceeded the model's by. With them only the change
    since that anchor rests on the formulas.
    """

    MODE: ClassVar[str]

    coins: tuple[Coin, ...]  # every coin that a position settles in, too
    contracts: tuple[FuturesPosition, ...] = ()
    options: tuple[OptionPosition, ...] = ()
    balance_offset: float = 0.0
    maintenance_offset: float = 0.0
    initial_offset: float = 0.0

    @abstractmethod
    def at(self, marks: Marks) -> Margins: ...

    def available(self, marks: Marks) -> Floats:
        """What is left for new positions: the balance less initial margin.

        A contract's is its value over its leverage. Anything else's is only estimated.
        """
        margins = self.at(marks)
        initial = _LEAST_INITIAL * (margins.maintenance - self.maintenance_offset)
        for each in self._contracts:
            mark = marks[each.symbol]
            more = each.value(mark) / each.leverage - _LEAST_INITIAL * each.maintenance(mark)
            initial = initial + np.maximum(more, 0) * self._coins[each.settles].index(marks)
        return margins.balance - initial - self.initial_offset

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """Those whose marks it needs."""
        named = [coin.symbol for coin in self._coins.values()]
        named += [each.symbol for each in self._contracts]
        named += [symbol for each in self._options for symbol in (each.symbol, each.underlying)]
        return tuple(dict.fromkeys(filter(None, named)))

    @cached_property
    def tradable(self) -> set[str]:
        """The symbols whose terms it knows."""
        contracts = {each.symbol for each in self.contracts if each.size or each.has_tiers}
        coins = {coin.symbol for coin in self.coins if coin.symbol}
        return contracts | coins | {each.symbol for each in self.options}

    @cached_property
    def offset_sizes(self) -> list[tuple[str, float]]:
        """For each symbol that has two legs in hedge mode, the size that they have in common."""
        longs = {each.symbol: each.size for each in self.contracts if each.size > 0}
        shorts = (each for each in self.contracts if each.size < 0 and each.symbol in longs)
        return [(each.symbol, min(-each.size, longs[each.symbol])) for each in shorts]

    def ready_to_trade(self, symbol: str, leverage: float | None) -> Self:
        """With this contract `tradable`, on stand-in tiers if need be, and at this leverage."""
        contracts = (
            replace(each, has_tiers=True, leverage=leverage or each.leverage)
            if each.symbol == symbol and not each.size
            else each
            for each in self.contracts
        )
        return replace(self, contracts=tuple(contracts))

    def equity(self, marks: Marks) -> Floats:
        """Every coin at its index, with unrealised gains and the options' value."""
        amounts = {name: floats([coin.balance]) for name, coin in self._coins.items()}
        amounts |= self._amounts(MarkTable.of(self.symbols, marks), with_options=True)
        return sum((amounts[n] * coin.index(marks) for n, coin in self._coins.items()), np.zeros(1))

    def credited(self, name: str, amount: float) -> Self:
        coins = (
            replace(c, balance=c.balance + amount) if c.name == name else c for c in self.coins
        )
        return replace(self, coins=tuple(coins))

    def delivered(self, payoffs: Mapping[str, float]) -> Self:
        """With these options turned into cash, at these dollars for each coin."""
        account = replace(self, options=tuple(o for o in self.options if o.symbol not in payoffs))
        for each in (each for each in self.options if each.symbol in payoffs):
            account = account.credited(each.settles, each.size * payoffs[each.symbol])
        return account

    def traded(
        self, symbol: str, quantity: float, price: float, index: float = 0.0, leg: int = 0
    ) -> Self:
        """After a trade in Bybit's own quantity. An option's fee needs its coin's `index`.

        In hedge mode a symbol has two legs. `leg` is 1 to trade the long one and −1 the short. By
        default it is the one that the trade reduces.
        """
        if legs := [each for each in self.contracts if each.symbol == symbol]:
            flat = replace(legs[0], size=0.0, posted=0.0)
            chosen = (each for each in legs if each.size * leg >= 0)
            before = min(chosen, key=lambda each: each.size * quantity, default=flat)
            after, realised = before.traded(quantity, price)
            others = [each for each in self.contracts if each.symbol != symbol]
            legs = [after if each is before else each for each in legs] + [after] * (before is flat)
            contracts = (*others, *_with_shares(legs))
            return replace(self, contracts=contracts).credited(after.settles, realised)
        if old := next((each for each in self.options if each.symbol == symbol), None):
            new = replace(old, size=old.size + quantity)
            paid = quantity * price + option_fee(quantity, price, index, old.taker_fee)
            options = tuple(new if each is old else each for each in self.options)
            return replace(self, options=options).credited(old.settles, -paid)
        if coin := next((each for each in self.coins if each.symbol == symbol), None):
            return self.credited(coin.name, quantity).credited("USDT", -quantity * price)
        raise InputError(f"the margin terms of {symbol} are not known")

    @cached_property
    def _contracts(self) -> list[FuturesPosition]:
        return [each for each in self.contracts if each.size]

    @cached_property
    def _options(self) -> list[OptionPosition]:
        return [each for each in self.options if each.size]

    @cached_property
    def _coins(self) -> dict[str, Coin]:
        used = {each.settles for each in self._contracts} | {o.settles for o in self._options}
        return {c.name: c for c in self.coins if c.balance or c.borrowed or c.name in used}

    @cached_property
    def _sums(self) -> dict[str, PositionSums]:
        """By the coin that they settle in."""
        settled = [*(each.settles for each in self._contracts), *(o.settles for o in self._options)]
        return {
            coin: PositionSums(
                self.symbols,
                [each for each in self._contracts if each.settles == coin],
                [each for each in self._options if each.settles == coin],
            )
            for coin in dict.fromkeys(settled)
        }

    def _amounts(self, marks: MarkTable, *, with_options: bool) -> dict[str, Floats]:
        """The equity of each coin that positions settle in, in that coin."""
        return {
            name: self._coins[name].balance + sums.gain(marks, with_options=with_options)
            for name, sums in self._sums.items()
        }

    @cached_property
    def _others(self) -> tuple[list[Coin], Floats]:
        """The coins whose amounts no scenario changes, with each one's `Coin.margins`."""
        coins = [coin for name, coin in self._coins.items() if name not in self._sums]
        return coins, floats([c.margins(floats(c.balance)) for c in coins]).reshape(-1, 2).T

    def _with_wallet(self, marks: Marks, needed: Floats, *, with_options: bool) -> Margins:
        """Adds the coins' collateral value, and their loans' margin, to what positions need."""
        table, (coins, amounts) = MarkTable.of(self.symbols, marks), self._others
        indices = np.empty((len(coins), table.array.shape[1]))
        for row, coin in zip(indices, coins, strict=True):
            row[:] = coin.index(table)
        dollars = amounts @ indices
        for name, amount in self._amounts(table, with_options=with_options).items():
            dollars += self._coins[name].margins(amount) * self._coins[name].index(table)
        needed = np.maximum(needed + dollars[1] + self.maintenance_offset, 0)
        return Margins(dollars[0] + self.balance_offset, needed)


def _with_shares(legs: list[FuturesPosition]) -> list[FuturesPosition]:
    """In hedge mode Bybit asks less of the smaller leg, whichever that is after a trade."""
    if len(legs) != 2:
        return legs
    smaller, larger = sorted(legs, key=lambda leg: abs(leg.size))
    least, most = sorted(leg.share for leg in legs)
    unhedged = 1 - abs(smaller.size) / (abs(larger.size) or 1.0)
    return [replace(leg, share=max(most, unhedged) if leg is larger else least) for leg in legs]


@dataclass(frozen=True, kw_only=True)
class CrossMargin(MarginAccount):
    """One balance backs every position. The options' value is no part of it."""

    MODE = "cross"

    def at(self, marks: Marks) -> Margins:
        table = MarkTable.of(self.symbols, marks)
        each = (s.maintenance(table) * self._coins[c].index(table) for c, s in self._sums.items())
        return self._with_wallet(table, sum(each, np.zeros(1)), with_options=False)


@dataclass(frozen=True, kw_only=True)
class IsolatedMargin(MarginAccount):
    """Each position has only its own margin. The figures are of the one with the highest rate."""

    MODE = "isolated"

    def at(self, marks: Marks) -> Margins:
        if not self._contracts:
            return self._with_wallet(marks, np.zeros(1), with_options=False)
        rows = []
        for each in self._contracts:
            mark, index = marks[each.symbol], self._coins[each.settles].index(marks)
            # As Bybit shows them, both hold the fee to close it.
            sides = floats([each.posted + each.gain(mark), each.maintenance(mark)])
            rows.append((sides + each.closing_fee) * index)
        balance, maintenance = floats(rows).swapaxes(0, 1)
        # The highest margin rate, by its inverse, which stays in order once a balance is negative.
        nearest = (balance / maintenance).argmin(axis=0)[None]
        return Margins(*(np.take_along_axis(x, nearest, 0)[0] for x in (balance, maintenance)))

    @cached_property
    def limited(self) -> dict[str, FuturesPosition]:
        """By symbol, the positions that can lose only their own margin. Of two legs, the larger."""
        by_size = sorted(self._contracts, key=lambda each: abs(each.size))
        largest = {each.symbol: each for each in by_size}
        return {symbol: each for symbol, each in largest.items() if not each.adds_margin}

    def available(self, marks: Marks) -> Floats:
        """A position is backed only by the coin that it settles in. This is of the scarcest."""
        coins = (self._coins[each.settles] for each in self._contracts)
        left = {coin.name: coin.balance - coin.reserved for coin in coins}
        for each in self._contracts:
            left[each.settles] -= each.posted
        dollars = [amount * self._coins[name].index(marks) for name, amount in left.items()]
        return floats(np.min(np.broadcast_arrays(*dollars), axis=0)) if dollars else np.zeros(1)


@dataclass(frozen=True, kw_only=True)
class PortfolioMargin(MarginAccount):
    """Each coin's worst loss over Bybit's grid. Its contingencies are left to the offset.

    The options are valued at the volatility that they had when the account was made.
    """

    MODE = "portfolio"

    def at(self, marks: Marks) -> Margins:
        moves = floats(STRESS_MOVES)[:, None]
        # By coin, with the shape (cases of volatility, moves, scenarios).
        gains: dict[str, Floats] = defaultdict(lambda: np.zeros((1, len(moves), 1)))
        for each in self._contracts:
            gains[each.coin] = gains[each.coin] + moves * each.notional(marks[each.symbol])
        for name, coin in self._coins.items():
            gains[name] = gains[name] + moves * coin.hedging * coin.index(marks)
        for (name, underlying), (prices, table) in self._option_values.items():
            now = marks[underlying]
            values = floats([np.interp(now * (1 + moves), prices, row) for row in table])
            gains[name] = gains[name] + values - np.interp(now, prices, table[0])
        needed = sum((-each.min(axis=(0, 1)) for each in gains.values()), np.zeros(1))
        return self._with_wallet(marks, needed, with_options=True)

    def available(self, marks: Marks) -> Floats:
        margins = self.at(marks)
        initial = _PORTFOLIO_INITIAL * (margins.maintenance - self.maintenance_offset)
        return margins.balance - initial - self.initial_offset

    @cached_property
    def _option_values(self) -> dict[tuple[str, str], tuple[Floats, Floats]]:
        """By coin and underlying: prices, and its options' value at each, by case of volatility."""
        held: dict[tuple[str, str], list[tuple[float, ...]]] = defaultdict(list)
        for each in self._options:
            if each.black_terms and each.black_terms[1] > 0:
                held[each.coin, each.underlying].append((each.size, *each.black_terms))
        found = {}
        for key, rows in held.items():
            sizes, strikes, years, volatility, sides = floats(rows).T
            prices = np.median(strikes) * _PRICE_RATIOS
            shocks = floats(STRESS_VOLATILITY)[:, None, None] * (30 / 365 / years) ** 0.3
            shocked = volatility * np.maximum(1 + shocks, 0.01)
            found[key] = prices, black(prices[:, None], strikes, years, shocked, sides) @ sizes
        return found
