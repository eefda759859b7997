"""The Gaussian and t copulas. Kernels take η = 1/ν, and η = 0 is the Gaussian.

With x = T⁻¹(u), y = T⁻¹(v), x given y is t with ν + 1 degrees of freedom, centre ρ·y and scale
√((1 − ρ²)(ν + y²)/(ν + 1)) (Aas, Czado, Frigessi and Bakken 2009, appendix).
"""

import math

import numpy as np
from scipy import special

from tailwatch_engine.core import student
from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families.base import (
    FISHER,
    INVERSE_ABOVE_TWO,
    Family,
    Parameter,
)

RHO = Parameter("rho", FISHER, -0.9999, 0.9999)
NU = Parameter("nu", INVERSE_ABOVE_TWO, 2.01, 100.0)


@kernel
def log_density(u: float, v: float, rho: float, eta: float) -> float:
    x, y = student.quantile(u, eta), student.quantile(v, eta)
    room = 1 - rho * rho
    distance = (x - rho * y) ** 2 / room + y * y
    if eta == 0:
        return (x * x + y * y - distance - math.log(room)) / 2
    half = 0.5 / eta
    return (
        math.log(half / math.sqrt(room))
        + 2 * (math.lgamma(half) - math.lgamma(half + 0.5))
        - (half + 1) * math.log1p(eta * distance)
        + (half + 0.5) * math.log((1 + eta * x * x) * (1 + eta * y * y))
    )


@kernel
def _spread(y: float, rho: float, eta: float) -> float:
    return math.sqrt((1 - rho * rho) * (1 + eta * y * y) / (1 + eta))


@kernel
def conditional(u: float, v: float, rho: float, eta: float) -> float:
    x, y = student.quantile(u, eta), student.quantile(v, eta)
    return student.cdf((x - rho * y) / _spread(y, rho, eta), eta / (1 + eta))


@kernel
def inverse(p: float, v: float, rho: float, eta: float) -> float:
    y = student.quantile(v, eta)
    return student.cdf(rho * y + _spread(y, rho, eta) * student.quantile(p, eta / (1 + eta)), eta)


def _gaussian_cdf(u: Floats, v: Floats, rho: float) -> Floats:
    """By Owen's (1956) T function, whose formula has no value at a score of exactly 0."""
    x, y = (special.ndtri(np.where(p == 0.5, 0.5 + 1e-15, p)) for p in (u, v))
    room = math.sqrt(1 - rho * rho)
    owen = special.owens_t(x, (y / x - rho) / room) + special.owens_t(y, (x / y - rho) / room)
    return floats((u + v - (x * y < 0)) / 2 - owen)


def _tau(rho: float, nu: float = math.inf) -> float:
    return 2 / math.pi * math.asin(rho)


def _student_tails(rho: float, nu: float) -> tuple[float, float]:
    """λ = 2·T_{ν+1}(−√((ν + 1)(1 − ρ)/(1 + ρ))) (Embrechts, McNeil and Straumann 2002)."""
    both = 2 * float(special.stdtr(nu + 1, -math.sqrt((nu + 1) * (1 - rho) / (1 + rho))))
    return both, both


GAUSSIAN = Family(
    "gaussian",
    code=0,
    parameters=(RHO,),
    rotations=(0,),
    cdf=_gaussian_cdf,
    tau=_tau,
    tails=lambda rho: (0.0, 0.0),
    from_tau=lambda tau: (math.sin(math.pi / 2 * tau),),
)
STUDENT = Family(
    "student",
    code=1,
    parameters=(RHO, NU),
    rotations=(0,),
    cdf=None,
    tau=_tau,
    tails=_student_tails,
    # τ says nothing of ν, so this is only a place to start.
    from_tau=lambda tau: (math.sin(math.pi / 2 * tau), 6.0),
)
