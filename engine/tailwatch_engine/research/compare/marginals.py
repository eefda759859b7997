"""Returns as probabilities under rolling GARCH forecasts, which never see a row that is scored."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.marginals.garch import GarchFilter, fit_garch
from tailwatch_engine.model.marginals.innovations import Innovations


@dataclass(frozen=True, eq=False)
class MarginalJob:
    """Fit one symbol on its first `fitted` returns, and transform its last `wanted`."""

    returns: Floats
    fitted: int
    wanted: int
    paper: bool  # an AR(1) mean, GJR variance and empirical shocks; else GARCH(1,1) and t shocks


@dataclass(frozen=True, eq=False)
class Transformed:
    """All NaN if the fit failed."""

    uniforms: Floats
    residuals: Floats
    volatility: Floats
    failure: str = ""


def transform(job: MarginalJob) -> Transformed:
    try:
        garch = fit_garch(
            job.returns[: job.fitted], asymmetric=job.paper, mean=True, autoregressive=job.paper
        )
    except FitError as error:
        unknown = np.full(job.wanted, np.nan)
        return Transformed(unknown, unknown, unknown, str(error))
    returns = job.returns - garch.phi * np.append(0.0, job.returns[:-1])
    volatility = np.sqrt(GarchFilter([garch], 1).variances(returns[:, None])[:-1, 0])
    residuals = (returns - garch.mu) / volatility
    wanted = residuals[-job.wanted :]
    if job.paper:
        seen = np.sort(residuals[: job.fitted])
        ranks = seen.searchsorted(wanted, "left") + seen.searchsorted(wanted, "right")
        uniforms = (ranks + 1) / (2 * (len(seen) + 1))
    else:
        innovations = Innovations.skewed_t(np.array([garch.nu]), np.array([garch.skew]))
        uniforms = special.ndtr(innovations.to_scores(wanted[:, None])[:, 0])
    return Transformed(uniforms, wanted, volatility[-job.wanted :])
