"""Black's (1976) formula on a forward, undiscounted, which is how Bybit marks an option."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import DAY, YEAR

VOLATILITY_RANGE = (1e-3, 50.0)


def black(
    forward: ArrayLike, strike: ArrayLike, years: ArrayLike, volatility: ArrayLike, side: ArrayLike
) -> Floats:
    """s·(F·Φ(s·d) − K·Φ(s·(d − σ√T))), where d = ln(F/K)/σ√T + σ√T/2.

    The side s is 1 for a call, and −1 for a put. The value is per coin, in the forward's unit.
    """
    f, k, s = floats(forward), floats(strike), floats(side)
    spread = np.maximum(floats(volatility) * np.sqrt(np.maximum(years, 0.0)), 1e-12)
    d = np.log(f / k) / spread + spread / 2
    return floats(s * (f * special.ndtr(s * d) - k * special.ndtr(s * (d - spread))))


@dataclass(frozen=True)
class Greeks:
    """In dollars.

    `delta` is dollars of the coin, and `gamma` its change for +1%. `vega` is the gain for one
    point of volatility, and `theta` the gain in a day.
    """

    delta: float = 0.0
    gamma: float = 0.0
    vega: float = 0.0
    theta: float = 0.0


def greeks(
    forward: ArrayLike, strike: ArrayLike, years: ArrayLike, volatility: ArrayLike, side: ArrayLike
) -> Floats:
    """Of one coin's option that has not expired: a row for each field of `Greeks`.

    In its last day, theta is for the time that is left.
    """
    f, t, s = floats(forward), floats(years), floats(side)
    spread = floats(volatility) * np.sqrt(t)
    d = np.log(f / floats(strike)) / spread + spread / 2
    density = f * np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
    theta = -density * spread / 2 * np.minimum(DAY / YEAR / t, 1.0)
    return floats(
        [s * f * special.ndtr(s * d), density / spread / 100, density * np.sqrt(t) / 100, theta]
    )


def implied_volatility(
    value: float, forward: float, strike: float, years: float, side: int
) -> float | None:
    """None if no volatility gives that value, as when it has no time value."""

    def excess(volatility: float) -> float:
        return float(black(forward, strike, years, volatility, side)) - value

    least, most = VOLATILITY_RANGE
    if not excess(least) < -1e-9 * forward < 0 < excess(most):
        return None
    return float(optimize.brentq(excess, least, most))
