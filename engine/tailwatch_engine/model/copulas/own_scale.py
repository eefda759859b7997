"""One scale for all coins' own risk, at which hedged books break their VaR as often as promised.

The copula is fitted to standardised returns, which carry the error of each coin's σ. A book in
dollars does not, so the likelihood alone overstates what a hedge leaves. This measures that on
books of fixed dollars: each coin against the market, at the usual volatilities and correlations.

    ln scale = n/(n + n₀) · ln(real quantile / model's quantile)

The quantiles are of the size of those books' returns in their forecast deviations, over n horizons.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.averages import MovingAverages
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.copulas.elliptical import valid_correlation
from tailwatch_engine.model.copulas.skewed import Skew, SkewedCopula
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.model.marginals.tail_calibration import TAIL

_USUAL_HALF_LIFE = 512  # horizons
_ROWS_OF_DOUBT = 500  # n₀
_LIMIT = 0.15  # on ln scale
_FORECASTS, _DRAWS_OF_EACH = 64, 256
_LEAST_DEVIATION = 1e-6


@dataclass(frozen=True)
class PastMarginals:
    volatility: Floats  # a row for each horizon, as forecast at its start
    innovations: Innovations

    def select(self, rows: Ints, columns: Ints) -> "PastMarginals":
        volatility = self.volatility[np.ix_(rows, columns)]
        return PastMarginals(volatility, self.innovations.select(columns.tolist()))


def fit_own_scale(
    scores: Floats, marginals: PastMarginals, correlations: Floats, usual: Floats, skew: Skew
) -> float:
    """ln scale, from each horizon's scores and the R that was forecast for it. None may be NaN."""
    books = _hedged_books(marginals.volatility, correlations, usual)
    innovations = marginals.innovations
    real = books @ innovations.from_scores(scores)[:, :, None]
    rng, simulated = np.random.default_rng(0), []
    for row in np.linspace(0, len(scores) - 1, _FORECASTS).astype(int):
        copula = SkewedCopula(valid_correlation(correlations[row]), skew.nu, skew)
        simulated.append(books[row] @ innovations.from_scores(_draw(copula, rng)).T)
    seen, promised = (np.quantile(np.abs(each), 1 - 2 * TAIL) for each in (real, floats(simulated)))
    log_ratio = math.log(max(seen, _LEAST_DEVIATION) / max(promised, _LEAST_DEVIATION))
    return min(max(log_ratio * len(scores) / (len(scores) + _ROWS_OF_DOUBT), -_LIMIT), _LIMIT)


def _hedged_books(volatility: Floats, correlations: Floats, usual: Floats) -> Floats:
    """Weights on the standardised returns, each for a deviation of 1: (horizons, books, coins)."""
    logs = np.log(volatility)
    averages = MovingAverages(len(usual), [_USUAL_HALF_LIFE]).update(logs)[1:, :, 0]
    betas = usual.sum(axis=1) / usual.sum()  # on the coins' sum
    books = (np.eye(len(usual)) - betas[:, None]) * np.exp(logs - averages)[:, None, :]
    variances = ((books @ correlations) * books).sum(axis=2, keepdims=True)
    return floats(books / np.sqrt(np.maximum(variances, _LEAST_DEVIATION**2)))


def _draw(copula: SkewedCopula, rng: np.random.Generator) -> Floats:
    """Scores, with a row for each draw."""
    factor = copula.latent.factor
    white = rng.standard_normal((_DRAWS_OF_EACH, len(factor)))
    white[:, 0] = -np.abs(white[:, 0])  # the hidden coordinate
    white *= np.sqrt(copula.nu / rng.chisquare(copula.nu, (_DRAWS_OF_EACH, 1)))
    return copula.from_latent(t_to_scores(white @ factor[1:].T, copula.nu))
