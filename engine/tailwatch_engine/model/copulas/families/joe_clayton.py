"""Patton's (2006) symmetrised Joe-Clayton, whose parameters are its two tail dependences.

It is an even mixture of a Joe-Clayton copula and the 180° rotation of one with its tails swapped.
Joe-Clayton is C = 1 − (1 − W)^(1/κ), W = (a^−γ + b^−γ − 1)^(−1/γ), a = 1 − ū^κ, b = 1 − v̄^κ,
with κ = 1/log₂(2 − upper) and γ = −1/log₂(lower).
"""

import math

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import (
    LOGIT,
    Family,
    Parameter,
    log_one_less_exp,
    log_sum_less_one,
)


@kernel
def _joe_clayton(u: float, v: float, lower: float, upper: float) -> tuple[float, float, float]:
    """ln c, ln ∂C/∂v, and ln(1 − C)."""
    kappa, gamma = 1 / math.log2(2 - upper), -1 / math.log2(lower)
    x, y = math.log1p(-u), math.log1p(-v)
    a, b = log_one_less_exp(kappa * x), log_one_less_exp(kappa * y)
    total = log_sum_less_one(-gamma * a, -gamma * b)
    rest = log_one_less_exp(-total / gamma)
    log_h = (1 / kappa - 1) * rest - (1 / gamma + 1) * total - (gamma + 1) * b + (kappa - 1) * y
    bend = kappa * (1 + gamma) * math.exp(rest) + (kappa - 1) * math.exp(-total / gamma)
    log_c = log_h - rest - total - (gamma + 1) * a + (kappa - 1) * x + math.log(bend)
    return log_c, log_h, rest / kappa


@kernel
def log_density(u: float, v: float, lower: float, upper: float) -> float:
    a, b = _joe_clayton(u, v, lower, upper)[0], _joe_clayton(1 - u, 1 - v, upper, lower)[0]
    return max(a, b) + math.log((1 + math.exp(-abs(a - b))) / 2)


@kernel
def conditional(u: float, v: float, lower: float, upper: float) -> float:
    a, b = _joe_clayton(u, v, lower, upper)[1], _joe_clayton(1 - u, 1 - v, upper, lower)[1]
    return (math.exp(a) - math.expm1(b)) / 2


def _cdf(u: Floats, v: Floats, lower: float, upper: float) -> Floats:
    parts = np.vectorize(_joe_clayton)
    a, b = parts(u, v, lower, upper)[2], parts(1 - u, 1 - v, upper, lower)[2]
    return floats((u + v - np.expm1(a) - np.exp(b)) / 2)


JOE_CLAYTON = Family(
    "sjc",
    code=6,
    parameters=(Parameter("lower", LOGIT, 1e-4, 0.95), Parameter("upper", LOGIT, 1e-4, 0.95)),
    # Its 180° rotation is itself with the parameters swapped.
    rotations=(0, 90, 270),
    cdf=_cdf,
    tau=None,
    tails=lambda lower, upper: (lower, upper),
    from_tau=None,
)
