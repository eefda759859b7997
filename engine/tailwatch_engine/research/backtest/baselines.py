"""Three textbook forecasts of a book's VaR and CVaR from its own past returns.

Each takes the returns, the index of the first to forecast, and the tail probabilities. It gives
shape (2, tails, forecasts): VaR, then CVaR, as positive losses.
"""

import numpy as np
from scipy import signal, special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import t_log_density
from tailwatch_engine.model.marginals.garch import GarchFilter, fit_garch

MIN_RETURNS = 60

_HISTORY_WINDOW = 1_000
_DECAY = 0.94
_GARCH_WINDOW, _GARCH_REFIT = 5_000, 500


def history(returns: Floats, first: int, tails: Floats) -> Floats:
    """The quantile of the last 1,000 returns, and their mean beyond it."""
    out = np.empty((2, len(tails), len(returns) - first))
    for column, index in enumerate(range(first, len(returns))):
        window = np.sort(returns[max(0, index - _HISTORY_WINDOW) : index])
        places = tails * (len(window) - 1)
        below = places.astype(int)
        out[0, :, column] = -window[below] - (places - below) * (window[below + 1] - window[below])
        out[1, :, column] = -np.cumsum(window[: below.max() + 1])[below] / (below + 1)
    return out


def ewma(returns: Floats, first: int, tails: Floats) -> Floats:
    """RiskMetrics: normal, with a variance that decays by 0.94 a step."""
    total, mass = signal.lfilter([1.0], [1.0, -_DECAY], [returns**2, np.ones(len(returns))])
    z = -special.ndtri(tails)
    multiples = np.array([z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / tails])
    return floats(multiples[..., None] * np.sqrt(total / mass)[first - 1 : -1])


def garch_t(returns: Floats, first: int, tails: Floats) -> Floats:
    """GARCH(1,1) with t shocks, refitted every 500 returns on the last 5,000."""
    blocks = []
    for start in range(first, len(returns), _GARCH_REFIT):
        oldest = max(0, start - _GARCH_WINDOW)
        garch = fit_garch(returns[oldest:start])
        seen = floats(returns[oldest : start + _GARCH_REFIT, None])
        variance = GarchFilter([garch], 1).variances(seen)[start - oldest : -1, 0]
        nu = garch.nu
        q = -special.stdtrit(nu, tails)
        beyond = np.exp(t_log_density(q, nu)) * (nu + q * q) / (nu - 1) / tails
        blocks.append(np.array([q, beyond])[..., None] * np.sqrt(variance * (nu - 2) / nu))
    return np.concatenate(blocks, axis=-1)


BASELINES = {"history": history, "ewma": ewma, "garch-t": garch_t}
