"""Auto-concordance: rank correlation of a series with its own past. NaN marks a gap."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from tailwatch_engine.core.numeric import Floats

_BAND = 1.96  # standard deviations


@dataclass(frozen=True)
class Concordance:
    """At one lag. Independent values stay within ± a band 95% of the time."""

    lag: int
    tau: float
    tau_band: float
    rho: float
    rho_band: float
    autocorrelation: float  # Pearson's, whose band is ρ's


def lagged(series: Floats, lag: int) -> tuple[Floats, Floats]:
    """Each value, and the one `lag` steps after it, where both are there."""
    before, after = series[:-lag], series[lag:]
    both = np.isfinite(before + after)
    return before[both], after[both]


def kendall_at_lag(series: Floats, lag: int) -> float | None:
    """τ-b, which allows for ties. None if either side is constant."""
    before, after = lagged(series, lag)
    if len(before) < 3 or not (np.ptp(before) and np.ptp(after)):
        return None
    return float(stats.kendalltau(before, after).statistic)


def auto_concordance(series: Floats, lags: int) -> list[Concordance]:
    """Bouyé, Gaussel and Salmon's equations 36 and 37, at each lag that has a value.

    Under independence ρ has the variance 1/n, and τ-b has 4/(9n)·((1 − Σp³)/(1 − Σp²))², where
    the p are the shares of the distinct values. That is Kendall's variance with ties, for large n.
    """
    present = series[np.isfinite(series)]
    shares = np.unique(present, return_counts=True)[1] / len(present)
    found = []
    for lag in range(1, lags + 1):
        if (tau := kendall_at_lag(series, lag)) is None:
            continue
        before, after = lagged(series, lag)
        band = _BAND / math.sqrt(len(before))
        tau_band = band * 2 / 3 * float((1 - (shares**3).sum()) / (1 - (shares**2).sum()))
        rho, linear = stats.spearmanr(before, after).statistic, np.corrcoef(before, after)[0, 1]
        found.append(Concordance(lag, tau, tau_band, float(rho), band, float(linear)))
    return found
