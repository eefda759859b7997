"""Clayton: C = (u^−θ + v^−θ − 1)^(−1/θ), with a lower tail (Nelsen 2006, family 4.2.1)."""

import math

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import (
    LOG,
    Family,
    Parameter,
    log_one_less_exp,
    log_sum_less_one,
)


@kernel
def log_density(u: float, v: float, theta: float) -> float:
    x, y = -math.log(u), -math.log(v)
    total = log_sum_less_one(theta * x, theta * y)
    return math.log1p(theta) + (1 + theta) * (x + y) - (2 + 1 / theta) * total


@kernel
def conditional(u: float, v: float, theta: float) -> float:
    x, y = -math.log(u), -math.log(v)
    return math.exp((1 + theta) * (y - log_sum_less_one(theta * x, theta * y) / theta))


@kernel
def inverse(p: float, v: float, theta: float) -> float:
    """u^−θ = 1 + v^−θ·(p^(−θ/(1+θ)) − 1)."""
    power = -theta / (1 + theta) * math.log(p)
    excess = power + log_one_less_exp(-power) - theta * math.log(v)
    return math.exp(-(max(excess, 0.0) + math.log1p(math.exp(-abs(excess)))) / theta)


def _cdf(u: Floats, v: Floats, theta: float) -> Floats:
    low, high = np.minimum(u, v), np.maximum(u, v)
    return floats(low * (1 + (low / high) ** theta - low**theta) ** (-1 / theta))


CLAYTON = Family(
    "clayton",
    code=2,
    parameters=(Parameter("theta", LOG, 1e-4, 50.0),),
    rotations=(0, 90, 180, 270),
    cdf=_cdf,
    tau=lambda theta: theta / (theta + 2),
    tails=lambda theta: (2 ** (-1 / theta), 0.0),
    from_tau=lambda tau: (2 * tau / (1 - tau),),
)
