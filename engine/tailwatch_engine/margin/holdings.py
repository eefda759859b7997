"""What an account holds, each with Bybit's formulas for it. The source is Bybit's help centre."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tailwatch_engine.core.denomination import LINEAR, Denomination
from tailwatch_engine.core.numeric import Floats, floats, inlined
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

# Each symbol's mark price in each scenario. A coin's is its index price, in dollars.
Marks = Mapping[str, Floats]

TAKER_FEE = 0.00055  # Bybit's base rate for perpetuals and futures
OPTION_TAKER_FEE, _MOST_OF_PREMIUM = 0.0003, 0.07
LOAN_RATE = 0.04  # the maintenance rate of the one loan that Bybit's documentation shows

_OPTION_FACTOR, _OPTION_LIQUIDATION_FEE = 0.03, 0.002
SHORT_OPTION_RATE = _OPTION_FACTOR + _OPTION_LIQUIDATION_FEE  # of the index, beside its mark


@dataclass(frozen=True)
class Coin:
    """A coin in the wallet. It is priced as `symbol` or, with none, at a fixed `price`."""

    name: str
    balance: float = 0.0  # less what is borrowed for spot trades
    collateral: CollateralTiers = CollateralTiers()  # noqa: RUF009
    symbol: str | None = None
    price: float = 1.0
    loan_rate: float = LOAN_RATE
    hedging: float = 0.0  # the part that portfolio margin nets against derivatives
    borrowed: float = 0.0  # for spot trades
    locked: float = 0.0  # by spot orders
    reserved: float = 0.0  # under isolated margin, what orders and the like keep from new positions

    def index(self, marks: Marks) -> Floats:
        return marks[self.symbol] if self.symbol else floats([self.price])

    def margins(self, amount: Floats) -> Floats:
        """What this amount counts for as collateral, and what it needs as a loan, in coins.

        Cash and profit do not repay a spot loan. Whatever is lacking beyond it, once spot orders
        have locked their part, is borrowed too.
        """
        loan = np.maximum(self.locked - amount, self.borrowed)
        return floats([self.collateral.counted(amount), self.loan_rate * loan])


@dataclass(frozen=True)
class FuturesPosition:
    """A position in a perpetual or a future. Its amounts are in the coin that it `settles` in.

    `size` is negative when short, and is in dollars if it is inverse.
    """

    symbol: str
    size: float
    entry: float
    tiers: RiskTiers
    settles: str = "USDT"
    unit: Denomination = LINEAR
    leverage: float = math.inf
    taker_fee: float = TAKER_FEE
    coin: str = ""  # its underlying, by which portfolio margin nets positions
    posted: float = 0.0  # under isolated margin, the margin that is its own
    has_tiers: bool = True  # or else `tiers` only stands in for Bybit's
    share: float = 1.0  # of what its tiers give, that Bybit says it needs
    adds_margin: bool = False  # under isolated margin, from the wallet, as it nears liquidation

    def value(self, mark: Floats) -> Floats:
        return abs(self.size) * self.unit.value(mark)

    def notional(self, mark: Floats) -> Floats:
        """In dollars, and negative when short."""
        return np.atleast_1d(self.size * self.unit.dollars(mark))

    @property
    def coins(self) -> float:
        """How many coins would gain the same dollars as it does."""
        return self.size * self.unit.coins(self.entry)

    def gain(self, mark: Floats) -> Floats:
        """Unrealised."""
        return self.size * self.unit.gain(self.entry, mark)

    def maintenance(self, mark: Floats) -> Floats:
        """Before the closing fee."""
        return self.share * self.tiers.maintenance(self.value(mark))

    def isolated_gain(self, mark: Floats, *, in_order: bool = False) -> Floats:
        """In dollars, if it can lose no more than its posted margin.

        Marks that are `in_order` follow one another, so once it is liquidated that margin is gone.
        """
        gain = np.maximum(self.gain(mark), -self.posted)
        if in_order:
            is_gone = np.logical_or.accumulate(self.posted + gain < self.maintenance(mark))
            gain[is_gone] = -self.posted
        return gain * self.unit.settlement_price(mark)

    @property
    def closing_fee(self) -> float:
        """The taker's fee at the bankruptcy price: value at entry · (1 ∓ 1/leverage) · rate."""
        return self._cost * max(1 - self._side / self.leverage, 0.0) * self.taker_fee

    def isolated(self, added: float = 0.0) -> Self:
        """With its initial margin posted, and this much `added` by hand."""
        extra = added / (1 - self._side * self.taker_fee)
        return replace(self, posted=self._cost / self.leverage + extra)

    def liquidated_at(self, price: float) -> Self:
        """With the margin posted that runs out at this price."""
        mark = floats([price])
        return replace(self, posted=float((self.maintenance(mark) - self.gain(mark))[0]))

    @property
    def liquidation_price(self) -> float | None:
        """Under isolated margin: where posted margin + gain = maintenance margin. None if never.

        With s its side, and V₀ its value at entry, the value there is
        (V₀ − s·(posted + deduction))/(1 − s·rate), in the tier that is reached first.
        """
        tiers, side = self.tiers, self._side
        terms = self.share * floats([tiers.rates, tiers.deductions])
        values = [
            (self._cost - side * (self.posted + deduction)) / (1 - side * rate)
            for rate, deduction in terms.T.tolist()
            if side * rate < 1
        ]
        value = side * max((side * each for each in values), default=0.0)
        if value <= 0 or not self.size:
            return None
        return self.unit.value(value / abs(self.size))

    def traded(self, quantity: float, price: float) -> tuple[Self, float]:
        """The position after a trade, and the gain that the trade realises, less its fee."""
        at, size = floats([price]), self.size + quantity
        kept = replace(self, size=statistics.median([0.0, self.size, size]))
        opened = replace(self, size=size - kept.size, entry=price).isolated()
        fee = self.taker_fee * replace(self, size=quantity).value(at)
        realised = float((self.gain(at) - kept.gain(at) - fee)[0])
        cost = kept._cost + opened._cost
        entry = self.unit.value(cost / abs(size)) if size else price
        posted = opened.posted + (self.posted * kept.size / self.size if self.size else 0.0)
        return replace(self, size=size, entry=entry, posted=posted), realised

    @property
    def _cost(self) -> float:
        return abs(self.size) * self.unit.value(self.entry)

    @property
    def _side(self) -> float:
        """1 if it gains as its value rises."""
        return math.copysign(1.0, self.size * self.unit.side)


@dataclass(frozen=True)
class OptionPosition:
    """`size` is in coins, and negative when short. `underlying` prices its coin."""

    symbol: str
    size: float
    underlying: str
    settles: str = "USDT"
    coin: str = ""
    taker_fee: float = OPTION_TAKER_FEE
    # For portfolio margin: its strike, years to expiry, volatility and side, as `black` takes them.
    black_terms: tuple[float, float, float, int] | None = None
    surcharge: float = 0.0  # the share of the index that Bybit asks beyond `short_option_margin`


@inlined
def short_option_margin(index: float, mark: float) -> float:
    """For each coin that is short, 3% · max(index, mark) + mark + 0.2% · index. A long needs none.

    The 3% is BTC's, of December 2023. Today's factors, and other coins', are not published.
    """
    return _OPTION_FACTOR * max(index, mark) + mark + _OPTION_LIQUIDATION_FEE * index


def option_fee(quantity: float, premium: float, index: float, rate: float) -> float:
    """The rate is on the coin's index price, up to 7% of the premium."""
    return abs(quantity) * min(rate * index, _MOST_OF_PREMIUM * premium)
