"""Frank: C = −ln(D/(1 − e^−θ))/θ, with no tail (Nelsen 2006, family 4.2.5).

D = e^−θu·(1 − e^−θv) + e^−θv·(1 − e^−θ(1−v)) is written as two terms of one sign, so that
nothing cancels when θ is large.
"""

import math

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import SINH, Family, Parameter

_INDEPENDENT = 1e-6


@kernel
def _denominator(u: float, v: float, theta: float) -> float:
    first = math.exp(-theta * u) * math.expm1(-theta * v)
    return -first - math.exp(-theta * v) * math.expm1(-theta * (1 - v))


@kernel
def log_density(u: float, v: float, theta: float) -> float:
    if abs(theta) < _INDEPENDENT:
        return 0.0
    scale = math.log(-theta * math.expm1(-theta))
    return scale - theta * (u + v) - 2 * math.log(abs(_denominator(u, v, theta)))


@kernel
def conditional(u: float, v: float, theta: float) -> float:
    if abs(theta) < _INDEPENDENT:
        return u
    return -math.exp(-theta * v) * math.expm1(-theta * u) / _denominator(u, v, theta)


@kernel
def inverse(p: float, v: float, theta: float) -> float:
    if abs(theta) < _INDEPENDENT:
        return p
    rest = math.exp(-theta * v) * (1 - p)
    return -math.log((rest + p * math.exp(-theta)) / (rest + p)) / theta


def _cdf(u: Floats, v: Floats, theta: float) -> Floats:
    if abs(theta) < _INDEPENDENT:
        return u * v
    return floats(-np.log(np.vectorize(_denominator)(u, v, theta) / -math.expm1(-theta)) / theta)


def _tau(theta: float) -> float:
    """τ = 1 − 4/θ + 4/θ²·∫₀^θ t/(eᵗ − 1) dt; the integral is the dilogarithm Li₂(1 − e^−θ)."""
    size = abs(theta)
    if size < 1e-2:
        return theta / 9
    return math.copysign(1 - 4 / size + 4 * special.spence(math.exp(-size)) / size**2, theta)


FRANK = Family(
    "frank",
    code=4,
    parameters=(Parameter("theta", SINH, -100.0, 100.0),),
    rotations=(0,),
    cdf=_cdf,
    tau=_tau,
    tails=lambda theta: (0.0, 0.0),
    from_tau=None,
)
