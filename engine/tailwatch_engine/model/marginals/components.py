"""Volatility as a weighted sum of moving averages of the true range, fast and slow.

    σ = scale · season · Σₖ wₖ·Cₖ,     Cₖ ← Cₖ + λₖ·(true range / season − Cₖ)

The true range runs from the bar's high to its low, extended to the previous close, in logs; with
only closes it is the absolute return. The bar and the horizon each have their own weights, so the
horizon is forecast directly, as in Corsi's (2009) HAR model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize

from tailwatch_engine.core.numeric import Flags, Floats, Ints, floats, kernel
from tailwatch_engine.core.times import DAY
from tailwatch_engine.data.calendar import Event
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.seasonality import Season, fit_season
from tailwatch_engine.model.marginals.volatility import VolatilityFilter, VolatilityPath

# A wick counts for at most this many times the bar's body plus the recent range. That limits one
# wild print, but not a real crash, which has a large body or volatile bars before it.
WICK_LIMIT = 3.0

_HALF_LIVES_IN_HORIZONS = (1 / 8, 1 / 2, 2, 8, 32, 128, 512, 2048)
_LONGEST_HALF_LIFE = 180 * DAY
_LEAST_SIZE = 1e-7
_MOST_SAMPLES = 20_000
_WARM_UP_BARS = 20
# A return counts for at most this many mean absolute returns in its own symbol's scale, and this
# many deviations in the level that all share.
_OUTLIER, _WILD = 8.0, 15.0


@dataclass(frozen=True, eq=False)
class Mix:
    weights: Floats  # one a component, shared by all symbols
    scale: Floats  # one a symbol


class ComponentFilter(VolatilityFilter):
    STATE = ("totals", "masses")

    def __init__(self, rates: Floats, season: Season, bars: int, bar: Mix, horizon: Mix) -> None:
        self.rates, self.season, self.bar, self.horizon = rates, season, bar, horizon
        self._bars, self._season_ahead = bars, season.over(bars)
        # A component is total/mass, so that it is unbiased from its first bar.
        self.totals = np.zeros((len(bar.scale), len(rates)))
        self.masses = np.zeros_like(self.totals)

    @property
    def horizon_season(self) -> Season:
        return self._season_ahead

    def update(self, returns: Returns) -> VolatilityPath:
        ends = returns.ends
        season = self.season.at(ends - returns.seconds)
        weights = np.array((self.bar.weights, self.horizon.weights))
        state = self.totals, self.masses
        bar, horizon = _step(
            returns.high, returns.low, returns.close, season, self.rates, *state, weights, 1
        )
        ahead = self._season_ahead.at(ends)[:, None]
        return VolatilityPath(
            bar[:-1] * self.bar.scale * season[:, None],
            horizon[1:] * self.horizon.scale * ahead,
            ahead / math.sqrt(self._bars),
        )


@kernel
def _step(
    high: Floats,
    low: Floats,
    close: Floats,
    season: Floats,
    rates: Floats,
    totals: Floats,
    masses: Floats,
    mixes: Floats,
    stride: int,
) -> Floats:
    """Weighted sums of the components, before every `stride`-th row, counting one after the last.

    The shape is (mixes, those rows, symbols).
    """
    rows, symbols = close.shape
    out, now = np.empty((len(mixes), rows // stride + 1, symbols)), np.empty(rates.size)
    for t in range(rows + 1):
        place, skipped = t // stride, t % stride
        for i in range(symbols):
            for k in range(rates.size):
                mass = masses[i, k]
                now[k] = max(totals[i, k] / mass, _LEAST_SIZE) if mass > 0 else math.nan
            for mix in range(0 if skipped else len(mixes)):
                total = 0.0
                for k in range(rates.size):
                    total += mixes[mix, k] * now[k]
                out[mix, place, i] = total
            if t == rows or math.isnan(close[t, i]):
                continue
            size = (max(high[t, i], 0.0) - min(low[t, i], 0.0)) / season[t]
            if masses[i, 0] > 0:
                body = abs(close[t, i]) / season[t]
                size = min(size, body + WICK_LIMIT * (body + max(now[0], now[rates.size // 2])))
            for k in range(rates.size):
                totals[i, k] += rates[k] * (size - totals[i, k])
                masses[i, k] += rates[k] * (1 - masses[i, k])
    return out


def fit_components(
    returns: Returns, bars: int, fitted: Flags | None = None, events: Sequence[Event] = ()
) -> ComponentFilter:
    """Fit the season, the weights and the scales. The result stands before the first row.

    What the symbols share is decided by those that are `fitted`, by default all.
    """
    seconds, symbols = returns.seconds, returns.close.shape[1]
    own = np.ones(symbols, bool) if fitted is None else fitted
    half_lives = bars * np.array(_HALF_LIVES_IN_HORIZONS)
    longest = max(_LONGEST_HALF_LIFE / seconds, 128)
    rates = 1 - 0.5 ** (1 / half_lives[(half_lives >= 0.4) & (half_lives <= longest)])
    starts = returns.ends - seconds
    ranges = np.maximum(returns.high, 0) - np.minimum(returns.low, 0)
    season = fit_season(starts, seconds, ranges[:, own], events)
    inputs = returns.high, returns.low, returns.close, season.at(starts), rates
    warm = np.cumsum(np.isfinite(ranges), axis=0) > _WARM_UP_BARS
    squares = ranges**2

    @lru_cache(1)
    def components(stride: int) -> Floats:
        totals, masses = np.zeros((2, symbols, len(rates)))
        return _step(*inputs, totals, masses, np.eye(len(rates)), stride)

    def mix(ahead: int, usual_scale: Floats) -> Mix:
        stride = max(1, ahead // 4, len(returns) * int(own.sum()) // _MOST_SAMPLES)
        # An odd stride visits every minute of the hour, and every hour of the day.
        rows = np.arange(0, len(returns) - ahead + 1, stride | 1)
        sizes = (
            components(stride | 1)[:, : len(rows)] * season.over(ahead).at(starts[rows])[:, None]
        )
        sizes[:, ~warm[rows]] = np.nan
        share = min(1.0, (stride | 1) / ahead)
        realised = np.where(own, np.sqrt(_sum_ahead(squares, rows, ahead)), np.nan)
        weights = fit_weights(sizes, realised, share)
        z = _sum_ahead(returns.close, rows, ahead) / np.tensordot(weights, sizes, 1) / usual_scale
        return Mix(weights, usual_scale * _fit_scale(z, own, 0.0 if ahead == 1 else 500 / share))

    bar = mix(1, np.ones(symbols))
    return ComponentFilter(rates, season, bars, bar, mix(bars, bar.scale) if bars > 1 else bar)


def _sum_ahead(values: Floats, rows: Ints, ahead: int) -> Floats:
    """The sum over `ahead` rows from each of `rows`; NaN if over half are absent."""
    windows = values[rows + np.arange(ahead)[:, None]]
    present = np.isfinite(windows)
    total, count = np.where(present, windows, 0.0).sum(axis=0), present.sum(axis=0)
    return floats(np.where(count >= ahead / 2, total, np.nan))


def fit_weights(sizes: Floats, realised: Floats, share: float) -> Floats:
    """Weights that best forecast the realised range, under the loss ln f + y/f.

    The range is a far less noisy target than the return. Overlapping samples count for `share`
    each, and a normal prior on the log-weights keeps them near equal while there are few.
    """
    usable = np.isfinite(realised) & np.isfinite(sizes[0])
    x, y = sizes.reshape(len(sizes), -1).compress(usable.ravel(), axis=1), realised[usable]
    count = len(sizes)
    evidence = 3 * share * usable.any(axis=1).sum() / max(len(y), 1)

    def cost(point: Floats) -> tuple[float, Floats]:
        weights = np.exp(point)
        inverse, spread = 1 / (weights @ x), point - point.mean()
        ratio = y * inverse
        loss = evidence * (ratio.sum() - np.log(inverse).sum()) + spread @ spread / 2
        return loss, evidence * (x @ (inverse - ratio * inverse)) * weights + spread

    start = np.full(count, -math.log(count))
    weights = np.exp(optimize.minimize(cost, start, jac=True, bounds=[(-9, 2)] * count).x)
    return floats(weights / weights.sum())


def _fit_scale(z: Floats, fitted: Flags, patience: float) -> Floats:
    """Each column's standard deviation, shrunk toward that of the `fitted` ones.

    Columns are compared with their outliers capped, which would otherwise decide the matter.
    """
    seen = np.isfinite(z)
    if not seen[:, fitted].any():
        return np.ones(z.shape[1])
    typical = np.nansum(np.abs(z), axis=0) / np.maximum(seen.sum(axis=0), 1)
    squares = np.minimum(np.abs(z), _OUTLIER * typical) ** 2
    prior = (patience + 1) * squares[seen & fitted].mean()
    sizes = np.sqrt((np.nansum(squares, axis=0) + prior) / (seen.sum(axis=0) + patience + 1))
    sizes = np.maximum(sizes, _LEAST_SIZE)
    whole = np.minimum(np.abs(z / sizes)[seen & fitted], _WILD) ** 2
    return floats(sizes * max(np.sqrt(whole.mean()), 1.0))
