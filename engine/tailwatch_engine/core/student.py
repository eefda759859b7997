"""Student's t distribution, fast enough for inner loops and exact far into the tails.

SciPy's functions cannot be called from cached kernels, so they are tabulated once, in coordinates
that make them nearly straight lines. With p the probability beyond |x| and η = 1/ν:

    depth = √(1 − 2·ln 2p) − 1          width = √(ln(1 + η·x²) / η)

Cubic interpolation in η and depth, width or score is then good to about six digits. η = 0 is the
normal distribution, and ν is at least 2.

A *score* is a probability written as the normal quantile Φ⁻¹(u). Marginals and copulas exchange
scores, since a probability near 1 rounds to 1 where its score is only about 8.
"""

import math

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, bicubic, floats, inlined, kernel

MAX_SCORE = 12.0

_ETA_STEP, _ETA_NODES = 1 / 128, 65
_STEP, _NODES = 0.05, 261
_SMALL = 1e-5  # under it, one term of a series is exact to 1e-11


def _tabulate() -> Floats:
    eta = np.maximum(np.arange(_ETA_NODES)[:, None] * _ETA_STEP, 1e-12)
    axis = np.arange(_NODES) * _STEP
    tails = np.array((np.exp((1 - (axis + 1) ** 2) / 2) / 2, special.ndtr(-axis)))
    widths = np.sqrt(np.log1p(eta * special.stdtrit(1 / eta, tails[:, None]) ** 2) / eta)
    tail = special.stdtr(1 / eta, -np.sqrt(np.expm1(eta * axis**2) / eta))
    tables = np.array(
        (widths[0], np.sqrt(1 - 2 * np.log(2 * tail)) - 1, widths[1], -special.ndtri(tail))
    )
    tables.flags.writeable = False  # like a kernel's constants, so that one look-up serves all
    return tables


_WIDTH_BY_DEPTH, _DEPTH_BY_WIDTH, _WIDTH_BY_SCORE, _SCORE_BY_WIDTH = _tabulate()
_CDF, _QUANTILE, _FROM_SCORE, _TO_SCORE = range(4)


@inlined
def _look_up(table: Floats, eta: float, value: float) -> float:
    return bicubic(table, eta * (1 / _ETA_STEP), value * (1 / _STEP))


# These two avoid `expm1` and `log1p`, which take three times as long as `exp` and `log`.
@inlined
def _size_of_width(width: float, eta: float) -> float:
    y = eta * width * width
    return math.sqrt((math.exp(y) - 1) / eta) if y > _SMALL else width * (1 + y / 4)


@inlined
def _width_of(x: float, eta: float) -> float:
    y = eta * x * x
    return math.sqrt(math.log(1 + y) / eta) if y > _SMALL else abs(x) * (1 - y / 4 if eta else 1.0)


@kernel
def quantile(u: float, eta: float) -> float:
    """The u-quantile of the t distribution with 1/η degrees of freedom."""
    if math.isnan(u):
        return math.nan
    depth = math.sqrt(1 - 2 * math.log(2 * max(min(u, 1 - u), 1e-300))) - 1
    x = _size_of_width(_look_up(_WIDTH_BY_DEPTH, eta, depth), eta)
    return -x if u < 0.5 else x


@kernel
def cdf(x: float, eta: float) -> float:
    """P(T ≤ x) for the t distribution with 1/η degrees of freedom."""
    if math.isnan(x):
        return math.nan
    tail = math.exp((1 - (_look_up(_DEPTH_BY_WIDTH, eta, _width_of(x, eta)) + 1) ** 2) / 2) / 2
    return tail if x < 0 else 1 - tail


@kernel
def _apply(
    function: int, values: Floats, etas: Floats, width_by_score: Floats, score_by_width: Floats
) -> Floats:
    """`etas` repeat along `values`."""
    out, place = np.empty(values.size), 0
    for i in range(values.size):
        x, eta = values[i], etas[place]
        place = place + 1 if place + 1 < etas.size else 0
        if math.isnan(x):
            out[i] = x
        elif function == _FROM_SCORE:
            out[i] = math.copysign(_size_of_width(_look_up(width_by_score, eta, abs(x)), eta), x)
        elif function == _TO_SCORE:
            score = _look_up(score_by_width, eta, _width_of(x, eta))
            out[i] = math.copysign(min(score, MAX_SCORE), x)
        else:
            out[i] = quantile(x, eta) if function == _QUANTILE else cdf(x, eta)
    return out


def _elementwise(function: int, values: Floats | float, nu: Floats | float) -> Floats:
    x, etas = floats(values), np.array(1 / nu, np.float64, order="C")
    if etas.ndim and etas.shape != x.shape[x.ndim - etas.ndim :]:
        x, etas = (each.copy() for each in np.broadcast_arrays(x, etas))
    return _apply(function, x.ravel(), etas.ravel(), _WIDTH_BY_SCORE, _SCORE_BY_WIDTH).reshape(
        x.shape
    )


def t_cdf(x: Floats | float, nu: Floats | float) -> Floats:
    return _elementwise(_CDF, x, nu)


def t_quantile(u: Floats | float, nu: Floats | float) -> Floats:
    return _elementwise(_QUANTILE, u, nu)


def t_log_density(x: Floats, nu: Floats | float) -> Floats:
    """ln f(x) = −ln(√ν·B(ν/2, ½)) − (ν+1)/2·ln(1 + x²/ν)."""
    return floats(
        -np.log(nu) / 2 - special.betaln(nu / 2, 0.5) - (nu + 1) / 2 * np.log1p(x * x / nu)
    )


def scores_to_t(scores: Floats, nu: Floats | float) -> Floats:
    """The t values that have the same probabilities as these scores."""
    return _elementwise(_FROM_SCORE, scores, nu)


def t_to_scores(x: Floats, nu: Floats | float) -> Floats:
    return _elementwise(_TO_SCORE, x, nu)
