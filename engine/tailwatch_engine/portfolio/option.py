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
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from tailwatch_engine.core.black import black, greeks
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints, floats, inlined, kernel
from tailwatch_engine.core.times import YEAR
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

    @classmethod
    def marks(cls, instruments: Sequence[Self]) -> Floats:
        return black(*_black_terms(instruments))

    @classmethod
    def deltas(cls, instruments: Sequence[Self]) -> Floats:
        """Black's, as Bybit shows it, in dollars of the coin. An expired one has none."""
        terms = _black_terms(instruments)
        deltas, live = np.zeros(len(instruments)), terms[2] > 0
        deltas[live] = greeks(*terms[:, live])[0]
        return deltas

    def margined(self, symbol: str, size: float) -> OptionPosition:
        option = self.option
        strike = option.strike * self.price / self.forward
        terms = (strike, self.years, self.volatility, option.side)
        return OptionPosition(
            symbol, size, option.underlying, option.settles, option.coin, black_terms=terms
        )

    def value(self, levels: Mapping[str, Floats], time: float) -> Floats:
        out = np.empty((1, len(levels[self.option.underlying])))
        self.write_gains([self], levels, time, np.zeros(1), np.ones(1), out)
        return floats(out[0])

    @classmethod
    def write_gains(
        cls,
        instruments: Sequence[Self],
        levels: Mapping[str, Floats],
        time: float,
        before: Floats,
        scales: Floats,
        out: Floats,
    ) -> None:
        """In single precision, a value is within a millionth of its coin's price."""
        alike: dict[tuple[str, float], list[int]] = {}
        for row, each in enumerate(instruments):
            alike.setdefault((each.option.coin, each.price), []).append(row)
        years = floats([each.option.expiry - time for each in instruments]) / YEAR
        for rows in alike.values():
            moves = instruments[rows[0]]._moves(levels, out.dtype)
            if live := [row for row in rows if years[row] > 0]:
                own = floats([instruments[row]._terms for row in live])
                terms = np.column_stack((own, years[live], before[live], scales[live]))
                _reprice(moves, terms.astype(out.dtype), np.array(live), out)
            for row in set(rows).difference(live):
                out[row] = (instruments[row]._payoff(moves, time) - before[row]) * scales[row]

    def _moves(self, levels: Mapping[str, Floats], precision: DTypeLike) -> Floats:
        """Rows of the price's ratio and log-return, three factors' sinh, and the path's log."""
        price, *others = (levels[factor] for factor in self.factors)
        ratios = np.array([price / self.price, *others], precision)
        ratio, *implied, path = np.maximum(ratios, _LEAST_LEFT)
        return np.array([ratio, np.log(ratio), *((x - 1 / x) / 2 for x in implied), np.log(path)])

    def _payoff(self, moves: Floats, time: float) -> Floats:
        """It settles a share f of the way through the horizon, on a Brownian bridge.

        The log-return by then is f·r + √(f·(1 − f))·path, where r is the whole horizon's.
        """
        share = (self.option.expiry - self.time) / (time - self.time) if self.years > 0 else 0.0
        log_return = floats(share * moves[1] + math.sqrt(share * (1 - share)) * moves[-1])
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


def _black_terms(options: Sequence[QuotedOption]) -> Floats:
    """A row for each argument of `black`."""
    rows = [(x.forward, x.option.strike, x.years, x.volatility, x.option.side) for x in options]
    return floats(rows).reshape(-1, 5).T


@inlined
def _normal_cdf(x: float, real: type[float]) -> float:
    """Within 1.5e-7 (Abramowitz and Stegun 1964, 26.2.19). Unlike erfc, it runs as vectors."""
    z = min(abs(x), real(10))
    p = real(0.0000380036) + z * (real(0.0000488906) + z * real(0.0000053830))
    p = real(1) + z * (
        real(0.0498673470) + z * (real(0.0211410061) + z * (real(0.0032776263) + z * p))
    )
    p *= p
    p *= p
    p *= p
    tail = real(0.5) / (p * p)
    return tail if x < 0 else real(1) - tail


@kernel
def _reprice(moves: Floats, terms: Floats, rows: Ints, out: Floats) -> None:
    """Constants are cast to the arrays' type, or single precision would be widened to double.

    Four short loops take two thirds of the time of one, whose every root waits for the last.
    """
    real: Any = out.dtype.type
    ratios, log_returns, levels, skews, twists = moves[0], moves[1], moves[2], moves[3], moves[4]
    xs, spreads, ds = np.empty_like(ratios), np.empty_like(ratios), np.empty_like(ratios)
    for n in range(len(rows)):
        t, gains = terms[n], out[rows[n]]
        side, strike, forward, log_strike, volatility = t[0], t[1], t[2], t[3], t[4]
        skew, curvature, smile, on_level, on_skew, on_term = t[5], t[6], t[7], t[8], t[9], t[10]
        deviation, before, scale = volatility * math.sqrt(t[11]), t[12], t[13]
        for j in range(gains.size):
            k = log_strike - log_returns[j]
            xs[j] = k / math.sqrt(deviation * deviation + k * k * real(1 / WING**2))
        for j in range(gains.size):
            y = on_level * levels[j] + on_term * twists[j] - on_skew * xs[j] * skews[j]
            y = max(y + xs[j] * (curvature * xs[j] - skew) - smile, real(-100))
            spreads[j] = side * deviation * (y + math.sqrt(real(1) + y * y))
        for j in range(gains.size):
            ds[j] = spreads[j] * real(0.5) - (log_strike - log_returns[j]) / spreads[j]
        for j in range(gains.size):
            gain = forward * ratios[j] * _normal_cdf(ds[j], real)
            gain -= strike * _normal_cdf(ds[j] - spreads[j], real)
            gains[j] = (side * gain - before) * scale
