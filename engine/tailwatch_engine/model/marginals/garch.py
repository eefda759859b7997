"""GARCH(1,1) and GJR marginals: fitted by `arch`, then stepped in constant time."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, kernel
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.volatility import VolatilityFilter, VolatilityPath

InnovationFamily = Literal["normal", "t", "skewt"]

MIN_RETURNS = 50


@dataclass(frozen=True)
class Garch:
    """σ²ₜ₊₁ = ω + (α + γ·[ξₜ < 0])·ξₜ² + β·σ²ₜ, with ξ = r − μ and r a log-return.

    Glosten, Jagannathan and Runkle (1993); γ = 0 is Bollerslev (1986). The shocks ξ/σ follow
    Hansen's (1994) skewed t with ν degrees of freedom (infinite for normal) and skew λ.
    With an AR(1) mean, r is the log-return less φ times the one before, and filters take that r.
    """

    mu: float
    omega: float
    alpha: float
    gamma: float
    beta: float
    nu: float
    skew: float
    first_variance: float
    phi: float = 0.0

    @property
    def persistence(self) -> float:
        return self.alpha + self.gamma / 2 + self.beta

    def variance_over(self, bars: int) -> tuple[float, float]:
        """(a, b) such that the variance of the next `bars` returns' sum is a + b·σ²ₜ₊₁.

        The forecasts are summed term by term, as 1 − persistence may be zero.
        """
        decay = min(self.persistence, 1.0) ** np.arange(bars)
        return self.omega * float(np.cumsum(decay)[:-1].sum()), float(decay.sum())


def fit_garch(
    returns: Floats,
    *,
    asymmetric: bool = False,
    innovations: InnovationFamily = "t",
    mean: bool = False,
    autoregressive: bool = False,
) -> Garch:
    """Fit by maximum likelihood, on returns rescaled to unit variance so that it converges."""
    # Imported here: it brings pandas and statsmodels, which only the fitting process needs.
    from arch import arch_model

    if len(returns) < MIN_RETURNS:
        raise FitError(f"{len(returns)} returns are too few for GARCH, which needs {MIN_RETURNS}")
    scale = float(returns.std())
    if scale < 1e-12:
        raise FitError("the price never moves")
    model = arch_model(
        returns / scale,
        mean="AR" if autoregressive else "Constant" if mean else "Zero",
        lags=int(autoregressive),
        o=int(asymmetric),
        dist=innovations,
        rescale=False,
    )
    # The optimiser's trial points overflow harmlessly; its verdict is read from the flag.
    with warnings.catch_warnings(action="ignore"):
        result = model.fit(disp="off", show_warning=False)
        if result.convergence_flag:
            shape = {"normal": [], "t": [5.0], "skewt": [5.0, 0.0]}[innovations]
            means = 2 if autoregressive else int(mean)
            start = [0.0] * means + [0.1, 0.1] + [0.0] * asymmetric + [0.8, *shape]
            result = model.fit(disp="off", show_warning=False, starting_values=np.array(start))
    if result.convergence_flag or not np.isfinite(result.params).all():
        raise FitError(f"GARCH did not converge: {result.optimization_result.message}")
    fitted = {name: float(value) for name, value in result.params.items()}
    return Garch(
        mu=fitted.get("mu", fitted.get("Const", 0.0)) * scale,
        omega=fitted["omega"] * scale**2,
        alpha=fitted["alpha[1]"],
        gamma=fitted.get("gamma[1]", 0.0),
        beta=fitted["beta[1]"],
        nu=fitted.get("nu", fitted.get("eta", math.inf)),
        skew=fitted.get("lambda", 0.0),
        first_variance=float(result.conditional_volatility[int(autoregressive)] * scale) ** 2,
        phi=fitted.get("y[1]", 0.0),
    )


class GarchFilter(VolatilityFilter):
    """One GARCH for each symbol, forecasting the next `bars` bars."""

    STATE = ("variance",)

    def __init__(self, marginals: Sequence[Garch], bars: int) -> None:
        self._coefficients = np.array(
            [[g.mu, g.omega, g.alpha, g.gamma, g.beta] for g in marginals]
        )
        self._constant, self._slope = np.array([g.variance_over(bars) for g in marginals]).T
        self.variance = np.array([g.first_variance for g in marginals])

    def update(self, returns: Returns) -> VolatilityPath:
        path = self.variances(returns.close)
        ahead = np.sqrt(self._constant + self._slope * path[1:])
        return VolatilityPath(np.sqrt(path[:-1]), ahead, np.ones((len(returns), 1)))

    def variances(self, log_returns: Floats) -> Floats:
        """Step on bare returns. Gives the variance before each row, and after the last."""
        return _step(log_returns, self._coefficients, self.variance)


@kernel
def _step(returns: Floats, coefficients: Floats, variance: Floats) -> Floats:
    rows, symbols = returns.shape
    path = np.empty((rows + 1, symbols))
    for i in range(symbols):
        mu, omega, alpha, gamma, beta = coefficients[i]
        path[0, i] = variance[i]
        for t in range(rows):
            shock = returns[t, i] - mu
            if not math.isnan(shock):
                variance[i] = omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variance[i]
            path[t + 1, i] = variance[i]
    return path
