"""Student's t distribution, fast enough for inner loops and exact far into the tails.

SciPy's functions cannot be called from cached kernels, so they are tabulated once, in coordinates
that make them nearly straight lines. With p the probability beyond |x| and η = 1/ν:

    depth = √(1 − 2·ln 2p) − 1          width = √(ln(1 + η·x²) / η)

Cubic interpolation in (η, depth) or (η, width) is then good to about six digits. η = 0 is the
normal distribution, and ν is at least 2.

A *score* is a probability written as the normal quantile Φ⁻¹(u). Margins and copulas exchange
scores, since a probability near 1 rounds to 1 where its score is only about 8.
"""

import math

import numpy as np
from scipy import special

from tailwatch_engine.numeric import Floats, floats, kernel

MAX_SCORE = 12.0

_ETA_STEP, _ETA_NODES = 1 / 128, 65
_STEP, _NODES = 0.05, 261


def _tabulate() -> tuple[Floats, Floats]:
    eta = np.maximum(np.arange(_ETA_NODES)[:, None] * _ETA_STEP, 1e-12)
    axis = np.arange(_NODES) * _STEP
    quantile = special.stdtrit(1 / eta, np.exp((1 - (axis + 1) ** 2) / 2) / 2)
    tail = special.stdtr(1 / eta, -np.sqrt(np.expm1(eta * axis**2) / eta))
    return np.sqrt(np.log1p(eta * quantile**2) / eta), np.sqrt(1 - 2 * np.log(2 * tail)) - 1


_WIDTH_BY_DEPTH, _DEPTH_BY_WIDTH = _tabulate()


@kernel
def _cubic(a: float, b: float, c: float, d: float, at: float) -> float:
    """Newton's interpolating cubic through values at 0, 1, 2 and 3."""
    third = (d - a + 3 * (b - c)) / 6
    return a + at * (b - a + (at - 1) * ((c - 2 * b + a) / 2 + (at - 2) * third))


@kernel
def _look_up(table: Floats, eta: float, value: float) -> float:
    y, x = min(eta / _ETA_STEP, _ETA_NODES - 1.0), min(value / _STEP, _NODES - 1.0)
    i, j = min(max(int(y) - 1, 0), _ETA_NODES - 4), min(max(int(x) - 1, 0), _NODES - 4)
    x -= j
    return _cubic(
        _cubic(table[i, j], table[i, j + 1], table[i, j + 2], table[i, j + 3], x),
        _cubic(table[i + 1, j], table[i + 1, j + 1], table[i + 1, j + 2], table[i + 1, j + 3], x),
        _cubic(table[i + 2, j], table[i + 2, j + 1], table[i + 2, j + 2], table[i + 2, j + 3], x),
        _cubic(table[i + 3, j], table[i + 3, j + 1], table[i + 3, j + 2], table[i + 3, j + 3], x),
        y - i,
    )


@kernel
def quantile(u: float, eta: float) -> float:
    """The u-quantile of the t distribution with 1/η degrees of freedom."""
    if math.isnan(u):
        return math.nan
    depth = math.sqrt(1 - 2 * math.log(2 * max(min(u, 1 - u), 1e-300))) - 1
    width = _look_up(_WIDTH_BY_DEPTH, eta, depth)
    x = math.sqrt(math.expm1(eta * width * width) / eta) if eta > 0 else width
    return -x if u < 0.5 else x


@kernel
def cdf(x: float, eta: float) -> float:
    """P(T ≤ x) for the t distribution with 1/η degrees of freedom."""
    if math.isnan(x):
        return math.nan
    width = math.sqrt(math.log1p(eta * x * x) / eta) if eta > 0 else abs(x)
    tail = math.exp((1 - (_look_up(_DEPTH_BY_WIDTH, eta, width) + 1) ** 2) / 2) / 2
    return tail if x < 0 else 1 - tail


@kernel
def _apply(invert: bool, values: Floats, eta: Floats) -> Floats:
    out = np.empty(values.size)
    for i in range(values.size):
        out[i] = quantile(values[i], eta[i]) if invert else cdf(values[i], eta[i])
    return out


def _elementwise(invert: bool, values: Floats | float, nu: Floats | float) -> Floats:
    both = np.empty((2, *np.broadcast(values, nu).shape))
    both[0], both[1] = values, 1 / nu
    return _apply(invert, both[0].ravel(), both[1].ravel()).reshape(both.shape[1:])


def t_cdf(x: Floats | float, nu: Floats | float) -> Floats:
    return _elementwise(False, x, nu)


def t_quantile(u: Floats | float, nu: Floats | float) -> Floats:
    return _elementwise(True, u, nu)


def t_log_density(x: Floats, nu: Floats | float) -> Floats:
    """ln f(x) = −ln(√ν·B(ν/2, ½)) − (ν+1)/2·ln(1 + x²/ν)."""
    return floats(
        -np.log(nu) / 2 - special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * np.log1p(x * x / nu)
    )


def scores_to_t(scores: Floats, nu: Floats | float) -> Floats:
    """The t values that have the same probabilities as these scores."""
    return np.copysign(t_quantile(special.ndtr(-np.abs(scores)), nu), scores)


def t_to_scores(x: Floats, nu: Floats | float) -> Floats:
    return floats(np.copysign(np.minimum(-special.ndtri(t_cdf(-np.abs(x), nu)), MAX_SCORE), x))
