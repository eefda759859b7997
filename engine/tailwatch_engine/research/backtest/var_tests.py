"""Tests of VaR and CVaR forecasts against the losses that followed them."""

import math
from typing import Literal

import numpy as np
from scipy import special, stats

from tailwatch_engine.core.numeric import Flags, Floats, Ints, floats

_FEWEST_BREACHES, _FEWEST_PAIRS = 5, 30
_RESAMPLES = 4_000


def kupiec(breaches: Flags, tail: float) -> float:
    """The p-value that breaches come at the rate `tail` (Kupiec 1995), from χ²(1)."""
    counts = np.array([breaches.sum(), (~breaches).sum()])
    return _likelihood_ratio_p(counts, len(breaches) * np.array([tail, 1 - tail]))


def christoffersen(breaches: Flags) -> float | None:
    """The p-value that a breach makes the next no likelier (Christoffersen 1998), χ²(1)."""
    counts = np.bincount(2 * breaches[:-1] + breaches[1:], minlength=4).reshape(2, 2)
    if not (counts.sum(axis=0).all() and counts.sum(axis=1).all()):
        return None
    return _likelihood_ratio_p(
        counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    )


def _likelihood_ratio_p(counts: Ints, expected: Floats) -> float:
    return float(stats.chi2.sf(2 * special.xlogy(counts, counts / expected).sum(), 1))


def traffic_light(breaches: Flags, tail: float) -> Literal["green", "yellow", "red"]:
    """Basel's (1996) zones: yellow from the 95% point of the count, and red from the 99.99%."""
    reached = stats.binom.cdf(breaches.sum(), len(breaches), tail) if breaches.any() else 0.0
    return "green" if reached < 0.95 else "yellow" if reached < 0.9999 else "red"


def tail_ratios(loss: Floats, var: Floats, cvar: Floats) -> Floats:
    """loss/CVaR in each breach."""
    broken = (loss > var) & (cvar > 0)
    return floats(loss[broken] / cvar[broken])


def shortfall_test(ratios: Floats) -> float | None:
    """The p-value that loss/CVaR averages 1 over the breaches.

    McNeil and Frey's (2000) bootstrap, two-sided and studentised, as the ratios are skewed.
    """
    if len(ratios) < _FEWEST_BREACHES or not np.ptp(ratios):
        return None
    rng = np.random.default_rng(0)
    observed = (ratios.mean() - 1) / ratios.std()
    blocks = (rng.choice(ratios, (100, len(ratios))) for _ in range(_RESAMPLES // 100))
    below = sum((x.mean(1) - ratios.mean() <= observed * x.std(1)).sum() for x in blocks)
    return float(min(1.0, 2 * (min(below, _RESAMPLES - below) + 1) / (_RESAMPLES + 1)))


def quantile_loss(loss: Floats, var: Floats, tail: float) -> Floats:
    """(loss − VaR)⁺ + tail·(VaR − loss), in the unit of the losses. The true VaR minimises it."""
    return np.maximum(loss - var, 0) + tail * (var - loss)


def fissler_ziegel_loss(loss: Floats, var: Floats, cvar: Floats, tail: float) -> Floats:
    """FZ0 of Patton, Ziegel and Chen (2019), which the true VaR and CVaR minimise together.

    (loss − VaR)⁺/(tail·CVaR) + VaR/CVaR + ln CVaR − 1, and NaN unless CVaR is positive.
    """
    cvar = np.where(cvar > 0, cvar, np.nan)
    return floats(np.maximum(loss - var, 0) / (tail * cvar) + var / cvar + np.log(cvar) - 1)


def diebold_mariano(first: Floats, second: Floats) -> float | None:
    """The two-sided p-value that two series of losses have one mean (Diebold and Mariano 1995).

    The variance is Newey and West's, with 4·(n/100)^(2/9) lags.
    """
    gaps = first - second
    count = len(gaps)
    if count < _FEWEST_PAIRS or not np.isfinite(gaps).all() or not np.ptp(gaps):
        return None
    centred, lags = gaps - gaps.mean(), int(4 * (count / 100) ** (2 / 9))
    variance = centred @ centred + 2 * sum(
        (1 - lag / (lags + 1)) * centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)
    )
    return float(2 * special.ndtr(-abs(gaps.sum()) / math.sqrt(variance)))
