"""Joe: C = 1 − S^(1/θ), S = ū^θ + v̄^θ − ū^θ·v̄^θ, ū = 1 − u (Nelsen 2006, family 4.2.6)."""

import math

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import INVERSE_ABOVE_ONE, Family, Parameter


@kernel
def _log_sum(a: float, b: float) -> float:
    """ln S, from a = ln ū^θ and b = ln v̄^θ."""
    top, other = max(a, b), min(a, b)
    return top + math.log1p(-math.exp(other - top) * math.expm1(top))


@kernel
def log_density(u: float, v: float, theta: float) -> float:
    x, y = math.log1p(-u), math.log1p(-v)
    total = _log_sum(theta * x, theta * y)
    return (1 / theta - 2) * total + (theta - 1) * (x + y) + math.log(theta - 1 + math.exp(total))


@kernel
def conditional(u: float, v: float, theta: float) -> float:
    x, y = math.log1p(-u), math.log1p(-v)
    total = _log_sum(theta * x, theta * y)
    return -math.expm1(theta * x) * math.exp((1 / theta - 1) * total + (theta - 1) * y)


def _cdf(u: Floats, v: Floats, theta: float) -> Floats:
    total = np.vectorize(_log_sum)(theta * np.log1p(-u), theta * np.log1p(-v))
    return floats(-np.expm1(total / theta))


def _tau(theta: float) -> float:
    """τ = 1 + 2·(ψ(2) − ψ(2/θ + 1))/(2 − θ), whose limit at θ = 2 is 1 − ψ′(2)."""
    if abs(theta - 2) < 1e-7:
        return 1 - float(special.polygamma(1, 2))
    return 1 + 2 * float(special.digamma(2) - special.digamma(2 / theta + 1)) / (2 - theta)


JOE = Family(
    "joe",
    code=5,
    parameters=(Parameter("theta", INVERSE_ABOVE_ONE, 1.0001, 50.0),),
    rotations=(0, 90, 180, 270),
    cdf=_cdf,
    tau=_tau,
    tails=lambda theta: (0.0, 2 - 2 ** (1 / theta)),
    from_tau=None,
)
