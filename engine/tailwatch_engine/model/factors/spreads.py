"""Each spread s = ln(price / anchor's price), forecast as a pull toward its means, and noise.

    next change = b₁·(s − fast mean) + b₂·(s − slow mean) + scale·z

The scale is a weighted sum of moving averages of the bars' errors, and of the anchor's volatility.
The bar and the horizon each have their own b and weights. A dated future's spread also closes, in
even steps, by its expiry. A price in another stablecoin is first converted at that coin's price.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tailwatch_engine.core.averages import MovingAverages
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.factors.structure import Structure
from tailwatch_engine.model.marginals.components import fit_weights
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.trend import TrendFilter
from tailwatch_engine.model.marginals.volatility import VolatilityPath

# In bars. The first keeps the latest level. A few other choices forecast about as well.
_MEAN_HALF_LIVES = (0, 2, 48)
_SIZE_HALF_LIVES = (2, 16, 128, 1024)
# In scales. A spread that has blown out may stay out, so no more of its return is counted on.
MOST_PULL = 1.5
_LEAST_SCALE = 1e-6  # two series may be copies of each other
_WARM_UP_BARS = 20
_ROWS_OF_DOUBT = 10  # b is shrunk toward zero as if this many horizons had shown no pull


@dataclass(frozen=True, eq=False)
class SpreadForecast:
    """Of the change over some span. There is a row for each spread."""

    pulls: Floats  # b
    weights: Floats  # on the errors' averages, and last on the anchor's volatility

    def scale(self, sizes: Floats) -> Floats:
        return floats(np.maximum((sizes * self.weights).sum(axis=-1), _LEAST_SCALE))

    def pull(self, means: Floats) -> Floats:
        return floats(((means[..., :1] - means[..., 1:]) * self.pulls).sum(axis=-1))


@dataclass(frozen=True)
class Factors:
    """Every column as its risk factor: a spread's where it has one, and otherwise its price's."""

    returns: Returns  # a spread's `close` is its error, and its `log_price` its level
    volatility: VolatilityPath
    drift: Floats  # the expected change over the horizon that starts at each close
    tilts: Floats  # and that horizon's γ·trend

    @classmethod
    def of_prices(cls, returns: Returns, volatility: VolatilityPath) -> Self:
        zeros = np.zeros(returns.close.shape)
        return cls(returns, volatility, zeros, zeros)

    def tilted(self, trend: TrendFilter | None) -> "Factors":
        """It steps the filter."""
        tilts = trend.update(self.residuals) if trend else self.tilts
        return Factors(self.returns, self.volatility, self.drift, tilts)

    @cached_property
    def residuals(self) -> Floats:
        """Each bar's, over its volatility. One that spans a gap says nothing of dependence."""
        return np.where(self.returns.span == 1, self.returns.close / self.volatility.bar, np.nan)


class SpreadFilter(Filter):
    STATE = ("means", "sizes")

    def __init__(
        self,
        structure: Structure,
        expiries: Ints,
        horizon: int,
        bar: SpreadForecast,
        ahead: SpreadForecast,
    ) -> None:
        """`expiries` has an entry for each spread, which is 0 if it never expires."""
        self._structure, self._expiries, self._horizon = structure, expiries, horizon
        self.bar, self.ahead = bar, ahead
        self.means = MovingAverages(len(expiries), _MEAN_HALF_LIVES)
        self.sizes = MovingAverages(len(expiries), _SIZE_HALF_LIVES)

    def update(self, returns: Returns, volatility: VolatilityPath) -> Factors:
        path, columns = self._step(returns, volatility), self._structure.spreads
        scale = self.ahead.scale(path.sizes_ahead)
        pull = self.ahead.pull(path.means[1:]).clip(-MOST_PULL * scale, MOST_PULL * scale)

        def placed(spreads: Floats, prices: Floats) -> Floats:
            both = np.array(np.broadcast_to(prices, returns.close.shape))
            both[:, columns] = spreads
            return both

        return Factors(
            replace(
                returns,
                close=placed(path.errors, returns.close),
                log_price=placed(path.means[1:, :, 0], returns.log_price),
                age=placed(path.age, returns.age),
            ),
            VolatilityPath(
                placed(self.bar.scale(path.sizes_before), volatility.bar),
                placed(scale, volatility.horizon),
                placed(np.ones(1), volatility.season),
            ),
            placed(pull + path.closing, np.zeros(1)),
            np.zeros(returns.close.shape),
        )

    def _step(self, returns: Returns, volatility: VolatilityPath) -> "_Path":
        structure = self._structure
        anchors = [structure.anchors[column] for column in structure.spreads]
        currencies = np.array([structure.currencies[column] for column in structure.spreads])
        age = np.maximum(returns.age[:, structure.spreads], returns.age[:, anchors])
        levels = returns.log_price[:, structure.spreads] - returns.log_price[:, anchors]
        levels += np.where(currencies >= 0, np.nan_to_num(returns.log_price[:, currencies]), 0)
        levels[age > 0] = np.nan
        means = self.means.update(levels)
        errors = levels - means[:-1, :, 0] - self.bar.pull(means[:-1])
        sizes = self.sizes.update(np.abs(errors))
        # A price may be for 1,000 coins, and that is no premium.
        premium = means[1:, :, 1] - math.log(10) * np.round(means[1:, :, 1] / math.log(10))
        left = np.maximum(self._expiries - returns.ends[:, None], self._horizon)
        return _Path(
            levels,
            age,
            means,
            errors,
            np.dstack((sizes[:-1], volatility.bar[:, anchors])),
            np.dstack((sizes[1:], volatility.horizon[:, anchors])),
            np.where(self._expiries > 0, -premium * self._horizon / left, 0.0),
        )


@dataclass(frozen=True)
class _Path:
    levels: Floats  # NaN unless both symbols traded
    age: Floats
    means: Floats  # before each row, and after the last
    errors: Floats
    sizes_before: Floats  # what the bar's scale is made of
    sizes_ahead: Floats  # and the horizon's
    closing: Floats  # the part of a premium that the horizon takes away


def fit_spreads(
    structure: Structure, expiries: Ints, returns: Returns, volatility: VolatilityPath, horizon: int
) -> SpreadFilter:
    """The result stands before the first row."""
    count, bars = len(expiries), horizon // returns.seconds
    bar = SpreadForecast(np.zeros((count, 2)), np.zeros((count, len(_SIZE_HALF_LIVES) + 1)))
    for _ in range(2):  # the errors' averages depend on b, which the first pass finds
        path = SpreadFilter(structure, expiries, horizon, bar, bar)._step(returns, volatility)
        changes = path.levels - path.means[:-1, :, 0]
        bar = _fit_forecast(changes, path.means[:-1], path.sizes_before, 1)
    changes = (path.levels[bars:] - path.levels[:-bars]) - path.closing[:-bars]
    ahead = _fit_forecast(changes, path.means[1:][:-bars], path.sizes_ahead[:-bars], bars)
    return SpreadFilter(structure, expiries, horizon, bar, ahead)


def _fit_forecast(changes: Floats, means: Floats, sizes: Floats, bars: int) -> SpreadForecast:
    fits = [
        _fit_one(changes[:, i], means[:, i], sizes[:, i], bars) for i in range(changes.shape[1])
    ]
    return SpreadForecast(*(floats(part) for part in zip(*fits, strict=True)))


def _fit_one(changes: Floats, means: Floats, sizes: Floats, bars: int) -> tuple[Floats, Floats]:
    """b by least squares on rows of like size, and then weights for the size of what is left."""
    rows = np.flatnonzero(np.isfinite(changes + sizes.sum(axis=1)))[_WARM_UP_BARS:]
    if not len(rows):  # with nothing to go on, it is a random walk
        return np.zeros(2), np.append(np.full(len(_SIZE_HALF_LIVES), math.sqrt(bars) / 2), 0)
    changes, gaps = changes[rows], means[rows, :1] - means[rows, 1:]
    sizes = np.maximum(sizes[rows], _LEAST_SCALE)
    recent = sizes[:, 1]
    pulls = np.linalg.lstsq(gaps / recent[:, None], changes / recent)[0]
    pulls *= len(rows) / (len(rows) + _ROWS_OF_DOUBT * bars)
    errors = np.maximum(np.abs(changes - gaps @ pulls), _LEAST_SCALE)
    units = (errors[:, None] / sizes).mean(axis=0)  # with which each alone would be unbiased
    weights = units * fit_weights((sizes * units).T[:, :, None], errors[:, None], 1 / (3 * bars))
    # √(π/2) turns a mean absolute error into a normal's deviation.
    return pulls, weights * (errors / (sizes @ weights)).mean() * math.sqrt(math.pi / 2)
