"""Every pair family by name, and kernels that serve them all, rotations included.

A kernel takes a family's code, a rotation in degrees, two probabilities, and two parameters, of
which one-parameter families ignore the second. 90° reflects u, 270° reflects v, and 180° both.
"""

import math

from tailwatch_engine.core.numeric import kernel
from tailwatch_engine.model.copulas.families import (
    clayton,
    elliptical,
    frank,
    gumbel,
    joe,
    joe_clayton,
)
from tailwatch_engine.model.copulas.families.base import EDGE

FAMILIES = {
    family.name: family
    for family in (
        elliptical.GAUSSIAN,
        elliptical.STUDENT,
        clayton.CLAYTON,
        gumbel.GUMBEL,
        frank.FRANK,
        joe.JOE,
        joe_clayton.JOE_CLAYTON,
    )
}
_GAUSSIAN, _STUDENT, _CLAYTON, _GUMBEL, _FRANK, _JOE, _ = (f.code for f in FAMILIES.values())


@kernel
def _inside(u: float, reflect: bool) -> float:
    u = min(max(u, EDGE), 1 - EDGE)
    return 1 - u if reflect else u


@kernel
def transposed(rotation: int) -> int:
    """The rotation that gives the same copula with u and v exchanged."""
    return (360 - rotation) % 360


@kernel
def log_density(code: int, rotation: int, u: float, v: float, a: float, b: float) -> float:
    u, v = _inside(u, 0 < rotation < 270), _inside(v, rotation >= 180)
    if code <= _STUDENT:
        return elliptical.log_density(u, v, a, 0.0 if code == _GAUSSIAN else 1 / b)
    if code == _CLAYTON:
        return clayton.log_density(u, v, a)
    if code == _GUMBEL:
        return gumbel.log_density(u, v, a)
    if code == _FRANK:
        return frank.log_density(u, v, a)
    if code == _JOE:
        return joe.log_density(u, v, a)
    return joe_clayton.log_density(u, v, a, b)


@kernel
def conditional(code: int, rotation: int, u: float, v: float, a: float, b: float) -> float:
    """The h-function P(U ≤ u | V = v)."""
    reflect = 0 < rotation < 270
    u, v = _inside(u, reflect), _inside(v, rotation >= 180)
    if code <= _STUDENT:
        p = elliptical.conditional(u, v, a, 0.0 if code == _GAUSSIAN else 1 / b)
    elif code == _CLAYTON:
        p = clayton.conditional(u, v, a)
    elif code == _GUMBEL:
        p = gumbel.conditional(u, v, a)
    elif code == _FRANK:
        p = frank.conditional(u, v, a)
    elif code == _JOE:
        p = joe.conditional(u, v, a)
    else:
        p = joe_clayton.conditional(u, v, a, b)
    return _inside(p, reflect)


@kernel
def inverse(code: int, rotation: int, p: float, v: float, a: float, b: float) -> float:
    """The u for which P(U ≤ u | V = v) = p."""
    reflect = 0 < rotation < 270
    p, v = _inside(p, reflect), _inside(v, rotation >= 180)
    if code <= _STUDENT:
        u = elliptical.inverse(p, v, a, 0.0 if code == _GAUSSIAN else 1 / b)
    elif code == _CLAYTON:
        u = clayton.inverse(p, v, a)
    elif code == _GUMBEL:
        u = gumbel.inverse(p, v, a)
    elif code == _FRANK:
        u = frank.inverse(p, v, a)
    else:
        u = _solve(code, p, v, a, b)
    return _inside(u, reflect)


@kernel
def _solve(code: int, p: float, v: float, a: float, b: float) -> float:
    """Newton's method on the logits of u and p, falling back on bisection when it strays."""
    low, high = math.log(EDGE), -math.log(EDGE)
    target, x = math.log(p / (1 - p)), math.log(v / (1 - v))
    unrotated = code * 0  # a plain 0 would compile the kernels below a second time
    for _ in range(100):
        u = 1 / (1 + math.exp(-x))
        h = conditional(code, unrotated, u, v, a, b)
        miss = math.log(h / (1 - h)) - target
        low, high = (low, x) if miss > 0 else (x, high)
        slope = math.exp(log_density(code, unrotated, u, v, a, b)) * u * (1 - u) / (h * (1 - h))
        step = miss / slope
        if abs(step) < 1e-6 or high - low < 1e-10:
            return 1 / (1 + math.exp(-(x - step if low < x - step < high else x)))
        x = x - step if low < x - step < high else (low + high) / 2
    return 1 / (1 + math.exp(-x))
