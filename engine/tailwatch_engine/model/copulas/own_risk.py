"""Each coin's own risk, apart from the market's, and how it changes the correlations.

The market is the coins' mean standardised return, and λ holds their correlations with it. Then
R = λλᵀ + E, where E is what is their own. A forecast rescales that part:

    R′ ∝ λλᵀ + D·E·D,     ln Dᵢ = θ₀ + θ₁·sizeᵢ + θ₂·dispersion + θ₃·leadᵢ

`size` is the log of a coin's recent own returns over what R and its volatility imply. `dispersion`
is a faster form of the same, averaged over the coins. `lead` is its recent own return with its
sign: a coin that has outrun the market goes on moving by itself. The θ are fitted,
θ₀ by `own_scale` and the others by the likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.averages import MovingAverages
from tailwatch_engine.core.numeric import Flags, Floats, floats, inlined, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.volatility import VolatilityPath

# In horizons. Of 2 to 256, these forecast own returns best, and further ones added little.
SIZE_HALF_LIFE, DISPERSION_HALF_LIFE, LEAD_HALF_LIFE = 8, 2, 8
SIGNALS = 3
_LARGEST_RESIDUAL = 5.0  # deviations that one bar can count for
_LEAST_SIZE = 0.01  # of a coin's volatility; flat bars would otherwise give ln 0
_LEAST_OWN_VARIANCE = 1e-4
_LARGEST_LOG_SCALE = 1.0  # so own risk is never scaled by over e, either way


@kernel
def market_loadings(correlation: Floats, coins: Flags) -> Floats:
    """Every column's correlation with the mean of the coins."""
    loadings = np.empty(coins.size)
    _write_loadings(correlation, coins, loadings)
    return loadings


@inlined
def _write_loadings(correlation: Floats, coins: Flags, loadings: Floats) -> None:
    variance = 0.0
    for i in range(coins.size):
        total = 0.0
        for j in range(coins.size):
            total += correlation[i, j] * coins[j]
        loadings[i], variance = total, variance + total * coins[i]
    unit = 1 / math.sqrt(max(variance, _LEAST_OWN_VARIANCE))
    for i in range(coins.size):
        loadings[i] *= unit


class OwnRiskFilter(Filter):
    STATE = ("sizes", "leads")

    def __init__(self, level: Floats, coins: Flags, bars: int) -> None:
        """`level` is the usual correlation, and a horizon has `bars` bars."""
        self._coins, self._bars = coins, bars
        self._loadings = market_loadings(level, coins)
        self._own = np.sqrt(np.maximum(1 - self._loadings**2, _LEAST_OWN_VARIANCE))
        self.sizes = MovingAverages(
            len(coins), [bars * SIZE_HALF_LIFE, bars * DISPERSION_HALF_LIFE]
        )
        self.leads = MovingAverages(len(coins), [bars * LEAD_HALF_LIFE])

    def update(self, residuals: Floats, volatility: VolatilityPath) -> Floats:
        """The signals after each row: shape (rows, columns, `SIGNALS`). NaN if unknown."""
        own = _own_returns(floats(residuals), self._coins, self._loadings, self._own)
        sizes, leads = self.sizes.update(np.abs(own) * volatility.bar), self.leads.update(own)
        return _signals(sizes, leads, floats(volatility.horizon), math.sqrt(self._bars))


@kernel
def _own_returns(residuals: Floats, coins: Flags, loadings: Floats, deviations: Floats) -> Floats:
    """What the market leaves of each coin's, in its deviations. It takes two coins to tell."""
    own = np.empty(residuals.shape)
    for t in range(len(own)):
        total, weight, count = 0.0, 0.0, 0
        for i in range(coins.size):
            if coins[i] and math.isfinite(residuals[t, i]):
                total, weight, count = total + residuals[t, i], weight + loadings[i], count + 1
        for i in range(coins.size):
            own[t, i] = math.nan
            if coins[i] and math.isfinite(residuals[t, i]) and count > 1 and weight > 0:
                left = (residuals[t, i] - loadings[i] * total / weight) / deviations[i]
                own[t, i] = min(max(left, -_LARGEST_RESIDUAL), _LARGEST_RESIDUAL)
    return own


@kernel
def _signals(sizes: Floats, leads: Floats, volatility: Floats, root_of_bars: float) -> Floats:
    """The averages have one more row at the start, from before the first bar."""
    rows, columns = volatility.shape
    signals = np.empty((rows, columns, SIGNALS))
    for t in range(rows):
        total, count = 0.0, 0.0
        for i in range(columns):
            unit = root_of_bars / volatility[t, i]
            signals[t, i, 0] = math.log(sizes[t + 1, i, 0] * unit + _LEAST_SIZE)
            signals[t, i, 2] = leads[t + 1, i, 0] * root_of_bars
            faster = math.log(sizes[t + 1, i, 1] * unit + _LEAST_SIZE)
            if math.isfinite(faster):
                total, count = total + faster, count + 1
        for i in range(columns):
            signals[t, i, 1] = total / count
    return signals


@dataclass(frozen=True, eq=False)
class OwnRiskResponse:
    weights: Floats  # θ
    centres: Floats  # the signals' means, at which they add nothing
    coins: Flags
    log_scale: float = 0.0  # θ₀

    def apply(self, correlations: Floats, usual: Floats, signals: Floats) -> Floats:
        """R′ for a stack of R, and a row of `OwnRiskFilter.update` for each."""
        return _rescale(
            correlations,
            usual,
            floats(signals - self.centres),
            self.weights,
            self.log_scale,
            self.coins,
        )


@kernel
def _rescale(
    correlations: Floats,
    usual: Floats,
    signals: Floats,
    weights: Floats,
    constant: float,
    coins: Flags,
) -> Floats:
    count, n, _ = correlations.shape
    out, usually = np.empty((count, n, n)), np.empty(n)
    common, excess, own, norm = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    _write_loadings(usual, coins, usually)
    for row in range(count):
        _write_loadings(correlations[row], coins, common)
        mean_excess, members = 0.0, 0.0
        for i in range(n):
            # The signals are measured against the usual R, and this R already holds part of them.
            now = max(1 - common[i] ** 2, _LEAST_OWN_VARIANCE)
            excess[i] = math.log(now / max(1 - usually[i] ** 2, _LEAST_OWN_VARIANCE)) / 2
            mean_excess += excess[i] * coins[i]
            members += coins[i]
        for i in range(n):
            log_scale = (
                constant
                + weights[0] * (signals[row, i, 0] - excess[i])
                + weights[1] * (signals[row, i, 1] - mean_excess / members)
                + weights[2] * signals[row, i, 2]
            )
            log_scale = 0.0 if math.isnan(log_scale) else log_scale
            scale = math.exp(min(max(log_scale, -_LARGEST_LOG_SCALE), _LARGEST_LOG_SCALE))
            norm[i] = 1 / math.sqrt(common[i] ** 2 + scale**2 * (1 - common[i] ** 2))
            own[i] = scale * norm[i]
        for i in range(n):
            for j in range(n):
                shared = common[i] * common[j]
                rest = correlations[row, i, j] - shared
                out[row, i, j] = shared * norm[i] * norm[j] + rest * own[i] * own[j]
    return out
