"""A European option, repriced in full as its coin's price and implied volatility move.

In a scenario its volatility is its quoted one times exp(asinh y), which is exp(y) for small y and
cannot explode. With x its moneyness and T its days to expiry,

    y = g(T)·level + w(T)·term − min(g, √g)·x·skew + (smile at the new x) − (smile at the old x)

where each factor enters as the sinh of its log-move. `level_loading` and `_term_loading` are g
and w.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tailwatch_engine.core.black import YEAR, Greeks, black, greeks
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, floats, inlined, kernel
from tailwatch_engine.data.smile import WING
from tailwatch_engine.margin.holdings import OptionPosition
from tailwatch_engine.portfolio.instrument import Instrument

# A coin's further risk factors, as in "iv:BTC". Each stands at 1 now. `term` is the move of 7-day
# volatility that the level does not explain, and `path` is where the price is within the horizon.
IMPLIED_KINDS = ("iv", "skew", "term", "path")

_LEAST_LEFT = 1e-4  # of a factor, however far it falls


def implied_factors(coin: str) -> tuple[str, ...]:
    return tuple(f"{kind}:{coin}" for kind in IMPLIED_KINDS)


def implied_coin(factor: str) -> str | None:
    """The coin, if this is one of its `implied_factors`."""
    kind, _, coin = factor.partition(":")
    return coin if coin and kind in IMPLIED_KINDS else None


def level_loading(days: float) -> float:
    """How many times as far as the 30-day level this expiry moves. Fitted to Deribit's chains."""
    return float((33 / (days + 3)) ** 0.7)


def _term_loading(days: float) -> float:
    """1 at 7 days, and 0 at 30."""
    return (31 / (days + 1) - 1) / (31 / 8 - 1)


@dataclass(frozen=True)
class Option(Instrument):
    """One coin's worth. A monitor values it from the quotes that it is given."""

    KIND = "option"

    coin: str
    underlying: str  # the symbol that prices the coin
    strike: float
    expiry: int
    is_call: bool
    settles: str = "USDT"

    @property
    def side(self) -> int:
        return 1 if self.is_call else -1

    @property
    def factors(self) -> tuple[str, ...]:
        return (self.underlying,)

    def payoff(self, price: float) -> float:
        return max(self.side * (price - self.strike), 0.0)

    def value(self, levels: Mapping[str, Floats], time: float) -> Floats:
        raise InputError(f"an option on {self.coin} cannot be valued without a quote")


@dataclass(frozen=True)
class QuotedOption(Instrument):
    """An option as it stands at `time`, when its underlying is at `price`.

    Once it has expired, `forward` is the price at which it settled, and it is worth that cash.
    """

    KIND = "quoted option"

    option: Option
    time: float
    price: float
    forward: float
    volatility: float
    skew: float = 0.0  # of the coin's smile, along which it slides
    curvature: float = 0.0

    @property
    def years(self) -> float:
        return (self.option.expiry - self.time) / YEAR

    @cached_property
    def factors(self) -> tuple[str, ...]:
        return (self.option.underlying, *implied_factors(self.option.coin))

    @cached_property
    def mark(self) -> float:
        option = self.option
        return float(black(self.forward, option.strike, self.years, self.volatility, option.side))

    @property
    def greeks(self) -> Greeks:
        option = self.option
        return greeks(self.forward, option.strike, self.years, self.volatility, option.side)

    def margined(self, symbol: str, size: float) -> OptionPosition:
        option = self.option
        strike = option.strike * self.price / self.forward
        terms = (strike, self.years, self.volatility, option.side)
        return OptionPosition(
            symbol, size, option.underlying, option.settles, option.coin, black_terms=terms
        )

    def value(self, levels: Mapping[str, Floats], time: float) -> Floats:
        return floats(self.values([self], levels, time)[0])

    @classmethod
    def values(
        cls, instruments: Sequence[Self], levels: Mapping[str, Floats], time: float
    ) -> Floats:
        values = np.empty((len(instruments), len(levels[instruments[0].option.underlying])))
        moves: dict[tuple[str, float], Floats] = {}
        for row, each in zip(values, instruments, strict=True):
            coin = each.option.coin, each.price
            if coin not in moves:
                moves[coin] = each._moves(levels)
            left = (each.option.expiry - time) / YEAR
            if left > 0:
                _reprice(moves[coin], each._terms, left, row)
            else:
                row[:] = each._payoff(moves[coin], time)
        return values

    def _moves(self, levels: Mapping[str, Floats]) -> Floats:
        """Rows of the price's ratio and log-return, three factors' sinh, and the path's log."""
        price, *others = (levels[factor] for factor in self.factors)
        ratio, *implied, path = (np.maximum(x, _LEAST_LEFT) for x in (price / self.price, *others))
        return floats([ratio, np.log(ratio), *((x - 1 / x) / 2 for x in implied), np.log(path)])

    def _payoff(self, moves: Floats, time: float) -> Floats:
        """It settles a share f of the way through the horizon, on a Brownian bridge.

        The log-return by then is f·r + √(f·(1 − f))·path, where r is the whole horizon's.
        """
        share = (self.option.expiry - self.time) / (time - self.time) if self.years > 0 else 0.0
        log_return = share * moves[1] + math.sqrt(share * (1 - share)) * moves[-1]
        gain = self.option.side * (self.forward * np.exp(log_return) - self.option.strike)
        return floats(np.maximum(gain, 0.0))

    @cached_property
    def _terms(self) -> Floats:
        days, log_strike = 365 * self.years, math.log(self.option.strike / self.forward)
        level, deviation = level_loading(days), self.volatility * math.sqrt(self.years)
        x = log_strike / math.hypot(deviation, log_strike / WING)
        quoted = self.option.side, self.option.strike, self.forward, log_strike, self.volatility
        smile = self.skew, self.curvature, x * (self.curvature * x - self.skew)
        return floats([*quoted, *smile, level, min(level, math.sqrt(level)), _term_loading(days)])


@inlined
def _normal_cdf(x: float) -> float:
    """Within 1.5e-7 (Abramowitz and Stegun 1964, 26.2.19). Unlike erfc, it runs as vectors."""
    z = min(abs(x), 10.0)
    p = 0.0032776263 + z * (0.0000380036 + z * (0.0000488906 + z * 0.0000053830))
    p = 1 + z * (0.0498673470 + z * (0.0211410061 + z * p))
    p *= p
    p *= p
    p *= p
    tail = 0.5 / (p * p)
    return tail if x < 0 else 1 - tail


@kernel
def _reprice(moves: Floats, terms: Floats, years: float, out: Floats) -> None:
    side, strike, forward, log_strike, volatility = terms[0], terms[1], terms[2], terms[3], terms[4]
    skew, curvature, smile = terms[5], terms[6], terms[7]
    on_level, on_skew, on_term = terms[8], terms[9], terms[10]
    ratios, log_returns, levels, skews, twists = moves[0], moves[1], moves[2], moves[3], moves[4]
    deviation = volatility * math.sqrt(years)
    for j in range(out.size):
        k = log_strike - log_returns[j]
        x = k / math.sqrt(deviation * deviation + k * k * (1 / WING**2))
        y = on_level * levels[j] + on_term * twists[j] - on_skew * x * skews[j]
        y = max(y + x * (curvature * x - skew) - smile, -100.0)
        spread = deviation * (y + math.sqrt(1 + y * y))
        d = side * (spread / 2 - k / spread)
        gain = forward * ratios[j] * _normal_cdf(d) - strike * _normal_cdf(d - side * spread)
        out[j] = side * gain
