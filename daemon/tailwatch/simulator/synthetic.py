"""An invented market: volatility clusters, fat tails, a break in correlation, and a crash."""

import numpy as np
from scipy import linalg

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import DAY, MINUTE, parse_time
from tailwatch_engine.data.bars import Bars

# In the future, so that nobody takes these prices for history.
START = parse_time("2040-01-09T12:00:00Z")
BREAK_AFTER, BREAK_LASTS = 30 * MINUTE, 110 * MINUTE
CRASH_AFTER, CRASH_LASTS, CRASH_DEPTH = 150 * MINUTE, 12 * MINUTE, -0.11

# The price at START, the volatility a day, and the loading on the common factor.
ASSETS = {
    "BTCUSDT": (90_000.0, 0.022, 0.92),
    "ETHUSDT": (3_000.0, 0.032, 0.90),
    "SOLUSDT": (150.0, 0.040, 0.86),
}
_BREAKS_AWAY = "SOLUSDT"
_FREEDOM = 5
_DRIFT = 0.2  # of each loading, in Fisher's z


def synthetic_market(
    seed: int = 7, days_before: float = 100, days_after: float = 30
) -> dict[str, Bars]:
    """One-minute bars around START. The break and the crash follow it."""
    rng = np.random.default_rng(seed)
    offsets = np.arange(-int(days_before * DAY), int(days_after * DAY), MINUTE)
    count, start = len(offsets), int(offsets.searchsorted(0))
    since_crash = offsets - CRASH_AFTER
    crashing = (since_crash >= 0) & (since_crash < CRASH_LASTS)
    activity = np.exp(
        0.3 * _wander(rng, count, half_life=60)
        + 0.25 * _wander(rng, count, half_life=3 * 1440)
        + 0.25 * np.cos(2 * np.pi * ((START + offsets) / DAY - 15 / 24))
        + 1.5 * (since_crash >= 0) * np.exp(-np.abs(since_crash) / (45 * MINUTE))
    )
    # One mixing variable for all makes their tails fat together.
    size = activity * np.sqrt((_FREEDOM - 2) / rng.chisquare(_FREEDOM, count) * MINUTE / DAY)
    common = rng.standard_normal(count)
    broken = (offsets >= BREAK_AFTER) & (offsets < BREAK_AFTER + BREAK_LASTS)
    fall = crashing * CRASH_DEPTH * MINUTE / CRASH_LASTS / ASSETS["BTCUSDT"][1]
    market = {}
    for symbol, (price, volatility, usual_loading) in ASSETS.items():
        loading = np.tanh(np.arctanh(usual_loading) + _DRIFT * _wander(rng, count, half_life=240))
        loading[broken & (symbol == _BREAKS_AWAY)] = -0.4
        shocks = loading * common + np.sqrt(1 - loading**2) * rng.standard_normal(count)
        returns = volatility * (size * shocks + usual_loading * fall)
        path = np.cumsum(returns)
        # The extremes of a Brownian bridge from each open to its close.
        reach = np.sqrt(
            returns**2 + 2 * (volatility * size) ** 2 * rng.exponential(size=(2, count))
        )
        close = price * np.exp(path - path[start - 1])
        market[symbol] = Bars.of(
            MINUTE,
            START + offsets,
            close,
            open=close * np.exp(-returns),
            high=close * np.exp((reach[0] - returns) / 2),
            low=close * np.exp((-reach[1] - returns) / 2),
            volume=1e6 * activity / price,
        )
    return market


def _wander(rng: np.random.Generator, count: int, half_life: float) -> Floats:
    """An AR(1) series with unit variance, as the solution of its own banded system."""
    memory = 0.5 ** (1 / half_life)
    bands = np.array([np.ones(count), np.full(count, -memory)])
    return floats(
        linalg.solve_banded((1, 0), bands, np.sqrt(1 - memory**2) * rng.standard_normal(count))
    )
