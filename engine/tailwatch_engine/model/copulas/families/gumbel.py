"""Gumbel: C = exp(−A), A = (x^δ + y^δ)^(1/δ), x = −ln u, y = −ln v (Nelsen 2006, family 4.2.4).

It has an upper tail only, so crashes need its 180° rotation.
"""

import math

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import INVERSE_ABOVE_ONE, Family, Parameter


@kernel
def _norm(x: float, y: float, delta: float) -> float:
    top = max(x, y)
    return top * math.exp(math.log1p((min(x, y) / top) ** delta) / delta)


@kernel
def log_density(u: float, v: float, delta: float) -> float:
    x, y = -math.log(u), -math.log(v)
    a = _norm(x, y, delta)
    return x + y - a + (delta - 1) * math.log(x * y / (a * a)) + math.log1p((delta - 1) / a)


@kernel
def conditional(u: float, v: float, delta: float) -> float:
    y = -math.log(v)
    a = _norm(-math.log(u), y, delta)
    return math.exp(y - a + (delta - 1) * math.log(y / a))


@kernel
def inverse(p: float, v: float, delta: float) -> float:
    """Newton's method on y·(eᵈ − 1) + (δ − 1)·d = −ln p, d = ln(A/y): convex, so from above."""
    y, target = -math.log(v), -math.log(p)
    d = min(math.log1p(target / y), target / (delta - 1))
    for _ in range(50):
        grown = y * math.expm1(d)
        step = (grown + (delta - 1) * d - target) / (grown + y + delta - 1)
        d -= step
        if step < 1e-8 * d:
            break
    return math.exp(-y * math.exp(d + math.log(-math.expm1(-delta * d)) / delta))


def _cdf(u: Floats, v: Floats, delta: float) -> Floats:
    powers = delta * np.log(-np.log(u)), delta * np.log(-np.log(v))
    return floats(np.exp(-np.exp(np.logaddexp(*powers) / delta)))


GUMBEL = Family(
    "gumbel",
    code=3,
    parameters=(Parameter("delta", INVERSE_ABOVE_ONE, 1.0001, 50.0),),
    rotations=(0, 90, 180, 270),
    cdf=_cdf,
    tau=lambda delta: 1 - 1 / delta,
    tails=lambda delta: (0.0, 2 - 2 ** (1 / delta)),
    from_tau=lambda tau: (1 / (1 - tau),),
)
