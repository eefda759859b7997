"""Each coin's own risk, apart from the market's, and how it changes the correlations.

The market is the coins' mean standardised return, and λ holds their correlations with it. Then
R = λλᵀ + E, where E is what is their own. A forecast rescales that part:

    R′ ∝ λλᵀ + D·E·D,     ln Dᵢ = θ₁·sizeᵢ + θ₂·dispersion + θ₃·leadᵢ

`size` is the log of a coin's recent own returns over what R and its volatility imply. `dispersion`
is a faster form of the same, averaged over the coins. `lead` is its recent own return with its
sign: a coin that has outrun the market goes on moving by itself. The θ are fitted.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.averages import MovingAverages
from tailwatch_engine.core.numeric import Flags, Floats, floats, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.volatility import VolatilityPath

# In horizons. Of 2 to 256, these forecast own returns best, and further ones added little.
SIZE_HALF_LIFE, DISPERSION_HALF_LIFE, LEAD_HALF_LIFE = 8, 2, 8
SIGNALS = 3
_LARGEST_RESIDUAL = 5.0  # deviations that one bar can count for
_LEAST_SIZE = 0.01  # of a coin's volatility; flat bars would otherwise give ln 0
_LEAST_OWN_VARIANCE = 1e-4
_LARGEST_LOG_SCALE = 1.0  # so own risk is never scaled by over e, either way


def market_loadings(correlation: Floats, coins: Flags) -> Floats:
    """Every column's correlation with the mean of the coins."""
    totals = correlation @ coins
    return floats(totals / math.sqrt(max(float(totals @ coins), _LEAST_OWN_VARIANCE)))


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
        seen = np.isfinite(residuals) & self._coins
        weight = (seen * self._loadings).sum(axis=1, keepdims=True)
        enough = (seen.sum(axis=1, keepdims=True) > 1) & (weight > 0)
        total = np.where(seen, residuals, 0.0).sum(axis=1, keepdims=True)
        market = total / np.where(enough, weight, np.nan)
        own = np.where(seen, (residuals - self._loadings * market) / self._own, np.nan)
        own = own.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        sizes = self.sizes.update(np.abs(own) * volatility.bar)[1:] * math.sqrt(self._bars)
        logs = np.log(sizes / volatility.horizon[:, :, None] + _LEAST_SIZE)
        known = np.isfinite(logs[:, :, 1])
        counts = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
        logs[:, :, 1] = (np.where(known, logs[:, :, 1], 0.0).sum(axis=1) / counts)[:, None]
        leads = self.leads.update(own)[1:] * math.sqrt(self._bars)
        return np.concatenate((logs, leads), axis=2)


@dataclass(frozen=True, eq=False)
class OwnRiskResponse:
    weights: Floats  # θ
    centres: Floats  # the signals' means, at which R is left as it is
    coins: Flags

    def apply(self, correlations: Floats, usual: Floats, signals: Floats) -> Floats:
        """R′ for a stack of R, and a row of `OwnRiskFilter.update` for each."""
        usual_variance = 1 - market_loadings(usual, self.coins) ** 2
        return _rescale(
            correlations,
            np.maximum(usual_variance, _LEAST_OWN_VARIANCE),
            floats(signals - self.centres),
            self.weights,
            floats(self.coins),
        )


@kernel
def _rescale(
    correlations: Floats, usual_variance: Floats, signals: Floats, weights: Floats, coins: Floats
) -> Floats:
    count, n, _ = correlations.shape
    out = np.empty((count, n, n))
    common, excess, own, norm = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for row in range(count):
        variance, mean_excess, members = 0.0, 0.0, 0.0
        for i in range(n):
            common[i] = 0.0
            for j in range(n):
                common[i] += correlations[row, i, j] * coins[j]
            variance += common[i] * coins[i]
        for i in range(n):
            common[i] /= math.sqrt(max(variance, _LEAST_OWN_VARIANCE))
            # The signals are measured against the usual R, and this R already holds part of them.
            now = max(1 - common[i] ** 2, _LEAST_OWN_VARIANCE)
            excess[i] = math.log(now / usual_variance[i]) / 2
            mean_excess += excess[i] * coins[i]
            members += coins[i]
        for i in range(n):
            log_scale = (
                weights[0] * (signals[row, i, 0] - excess[i])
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
