"""A forecast of an implied level or skew: its response to the price, and what is left over.

    change = on_falls·max(−r, 0) + on_rises·max(r, 0) − drift + scale·T(ν)

Here r is the coin's log-return, and the change is in the log of the level. Everything is estimated
afresh from the series, with weights that fade and a prior that counts as a few horizons. So a
forecast depends on the series alone, and there is no state to store.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import DAY, HOUR

MOST_POINTS = 3_000

_PRIOR_HORIZONS = 5.0
_SLOW_HALF_LIFE, _SLOW_HORIZONS, _FAST_HORIZONS = 30 * DAY, 100, 3
# The scale follows the residuals' recent size, and the price's volatility, to these powers. They
# and the tails are rounded from fits to Deribit's BTC and ETH indices before May 2025.
_FOLLOWS_RESIDUALS, _FOLLOWS_PRICE = 0.45, 0.33
_HOURLY_NU, _MOST_NU = 2.7, 8.0
_MEAN_SIZE = 0.7  # of a fat-tailed return, over its deviation
_SLOPES = (-1.0, 3.0)


@dataclass(frozen=True, eq=False)
class ImpliedSeries:
    """Oldest first. `values` and the coin's `prices` at the same times are both in logs."""

    times: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))
    prices: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.times)

    def is_current(self, time: float) -> bool:
        return bool(len(self) and time - self.times[-1] <= HOUR)

    def until(self, time: float) -> "ImpliedSeries":
        """The latest points by then, and no more than a forecast reads."""
        last = int(self.times.searchsorted(time, "right"))
        rows = slice(max(last - MOST_POINTS, 0), last)
        return ImpliedSeries(self.times[rows], self.values[rows], self.prices[rows])

    def then(self, time: float, value: float, price: float) -> "ImpliedSeries":
        kept = self.until(math.nextafter(time, 0))
        pairs = zip(vars(kept).values(), (time, value, price), strict=True)
        return ImpliedSeries(*(np.append(old, new) for old, new in pairs))


@dataclass(frozen=True)
class Prior:
    on_falls: float
    on_rises: float
    hourly_size: float  # the mean size of what is left over

    def response(self, log_return: float) -> float:
        return self.on_falls * max(-log_return, 0.0) + self.on_rises * max(log_return, 0.0)


# Rounded from Deribit's indices and chains of BTC and ETH.
LEVEL, SKEW = Prior(1.2, 0.35, 0.006), Prior(0.25, -0.3, 0.0015)


@dataclass(frozen=True)
class ImpliedForecast:
    on_falls: float
    on_rises: float
    drift: float  # the response's mean, so that the level has none
    scale: float
    nu: float
    history_share: float  # of the weight; the rest is the prior's


def forecast_implied(
    series: ImpliedSeries, prior: Prior, time: float, horizon: int, volatility: float
) -> ImpliedForecast:
    """`volatility` is the forecast deviation of the coin's log-return over the horizon."""
    lag = max(horizon, float(np.median(np.diff(series.times[-50:]))) if len(series) > 2 else HOUR)
    ages, shares, y, r = _changes(series, time, lag, horizon)
    slow = shares * 0.5 ** (ages / max(_SLOW_HALF_LIFE, _SLOW_HORIZONS * lag))
    fast = shares * 0.5 ** (ages / (_FAST_HORIZONS * lag))
    size, total = _MEAN_SIZE * volatility, slow.sum() + _PRIOR_HORIZONS

    terms = np.array([np.ones(len(r)), np.maximum(-r, 0), np.maximum(r, 0)])
    usual = (slow @ np.abs(r) + _PRIOR_HORIZONS * size) / total
    ridge = _PRIOR_HORIZONS * floats([1e-6, usual**2, usual**2]) + 1e-18
    fitted = np.linalg.solve(
        (terms * slow) @ terms.T + np.diag(ridge),
        terms @ (slow * y) + ridge * [0.0, prior.on_falls, prior.on_rises],
    )
    on_falls, on_rises = fitted[1:].clip(*_SLOPES).tolist()

    residuals = np.abs(y - fitted @ terms)
    expected = prior.hourly_size * math.sqrt(horizon / HOUR)
    base = (slow @ residuals + _PRIOR_HORIZONS * expected) / total
    recent = (fast @ residuals + 0.5 * base) / (fast.sum() + 0.5)
    base *= (recent / base) ** _FOLLOWS_RESIDUALS * (size / usual) ** _FOLLOWS_PRICE
    nu = round(min(_HOURLY_NU * max(horizon / HOUR, 1.0) ** 0.25, _MOST_NU), 1)
    drift = (on_falls + on_rises) / 2 * size
    share = float(slow.sum() / total)
    return ImpliedForecast(on_falls, on_rises, drift, float(base) / _mean_size(nu), nu, share)


def _changes(series: ImpliedSeries, time: float, lag: float, horizon: int) -> Floats:
    """Each point's age, share of a whole observation, and changes of value and price over `lag`.

    The changes are scaled to the horizon by the root of time. Those across a gap are left out.
    """
    times = series.times
    before = times.searchsorted(times - 0.8 * lag, "right") - 1
    spans = times - times[before]
    (rows,) = ((before >= 0) & (spans < 3 * lag)).nonzero()
    before, spans = before[rows], spans[rows]
    changes = [
        (x[rows] - x[before]) * np.sqrt(horizon / spans) for x in (series.values, series.prices)
    ]
    return floats([np.maximum(time - times[rows], 0), 1 / (rows - before), *changes])


def _mean_size(nu: float) -> float:
    """E|T(ν)|."""
    ratio = math.exp(math.lgamma((nu - 1) / 2) - math.lgamma(nu / 2))
    return math.sqrt(nu / math.pi) * ratio
