"""Maximum likelihood that either converges or says that it did not."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from tailwatch_engine.errors import FitError
from tailwatch_engine.numeric import Floats, floats


def maximise(
    log_likelihood: Callable[[Floats], float],
    start: ArrayLike,
    bounds: Sequence[tuple[float, float]],
) -> Floats:
    """L-BFGS-B; where a kink or a ridge stops that, a simplex goes on from there."""

    def cost(point: Floats) -> float:
        return -log_likelihood(point) / 10  # keeps the first step, a whole gradient, short

    options = {"eps": 1e-6, "ftol": 1e-7, "gtol": 1e-3, "maxiter": 200}
    result = optimize.minimize(cost, start, bounds=bounds, options=options)
    if not result.success and np.isfinite(result.fun):
        options = {"xatol": np.inf, "fatol": 1e-4, "maxfev": 3_000}
        result = optimize.minimize(
            cost, result.x, method="Nelder-Mead", bounds=bounds, options=options
        )
    if not (result.success and np.isfinite(result.fun)):
        raise FitError("the likelihood's search did not converge")
    return floats(result.x)
