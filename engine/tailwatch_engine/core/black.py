"""Black's (1976) formula on a forward, undiscounted, which is how Bybit marks an option."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import DAY

YEAR = 365 * DAY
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

    def plus(self, other: "Greeks", times: float = 1.0) -> "Greeks":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Greeks(*(ours + times * theirs for ours, theirs in pairs))


def greeks(forward: float, strike: float, years: float, volatility: float, side: int) -> Greeks:
    """Of one coin's option. In its last day, theta is for the time that is left."""
    if years <= 0:
        return Greeks()
    spread = volatility * math.sqrt(years)
    d = math.log(forward / strike) / spread + spread / 2
    density = forward * math.exp(-d * d / 2) / math.sqrt(2 * math.pi)
    return Greeks(
        side * forward * math.erfc(-side * d / math.sqrt(2)) / 2,
        density / spread / 100,
        density * math.sqrt(years) / 100,
        -density * spread / 2 * min(DAY / YEAR / years, 1.0),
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
