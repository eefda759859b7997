"""One coin's implied volatility at 30 days, as a level and a skew, from its options' quotes."""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats

TENOR = 30 / 365  # years
# Beyond about this many deviations from the money, the smile is taken to flatten out.
WING = 2.5

# Quotes are weighted by a bell in moneyness, and one in the log of their time to expiry.
_MONEYNESS_WIDTH, _TENOR_WIDTH = 1.0, 0.6
_LEAST_WEIGHT = 0.1  # of all the quotes together, for a level
_LEAST_VARIANCE = 0.05  # of their moneyness, for a skew
_RIDGE = 1e-3


@dataclass(frozen=True)
class Smile:
    """ln σ = ln `level` − `skew`·x + `curvature`·x², for x = `moneyness`.

    So a skew of 0.1 means that a put one deviation out has about a tenth more volatility.
    It is None if the quotes were all of one strike. `forward` is the one near 30 days.
    """

    level: float
    skew: float | None
    curvature: float
    forward: float


def moneyness(log_strike: Floats, deviation: Floats) -> Floats:
    """ln(K/F) in deviations, bent so that it stays within ±`WING`."""
    return np.asarray(log_strike / np.sqrt(deviation**2 + (log_strike / WING) ** 2))


def fit_smile(years: Floats, forwards: Floats, strikes: Floats, volatility: Floats) -> Smile | None:
    """By weighted least squares. The weights are smooth, so it does not jump as expiries roll.

    None if no quote is near the money and 30 days.
    """
    tenor, log_strike = np.log(years / TENOR), np.log(strikes / forwards)
    plain = log_strike / (volatility * np.sqrt(years))
    weights = np.exp(-((plain / _MONEYNESS_WIDTH) ** 2 + (tenor / _TENOR_WIDTH) ** 2) / 2)
    if (total := weights.sum()) < _LEAST_WEIGHT:
        return None
    weights, y = weights / total, np.log(volatility)
    x = moneyness(log_strike, math.exp(weights @ y) * np.sqrt(years))
    has_skew = weights @ (x - weights @ x) ** 2 > _LEAST_VARIANCE
    terms = np.array([np.ones(len(x)), -x * has_skew, x * x * (has_skew and total > 3), tenor])
    ridge = _RIDGE * np.diag([0.0, 1, 1, 1])
    level, skew, curvature, _ = np.linalg.solve(
        (terms * weights) @ terms.T + ridge, terms @ (weights * y)
    ).tolist()
    forward = math.exp(weights @ np.log(forwards))
    return Smile(math.exp(level), skew if has_skew else None, curvature, forward)
