"""Pair copulas whose parameters move: link(θₜ₊₁) = r₀ + r₁·dₜ + s₁·link(θₜ).

In Guégan and Zhang's recursions the driver d is the product of the two standardised residuals.
In the score-driven form (Creal, Koopman and Lucas 2013) it is ∂ ln c/∂ link(θ). Two things keep
the state finite after a twenty-sigma bar: d is clipped, and so is link(θ), to the family's range.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.core.search import maximise, most_probable
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.copulas.families import registry
from tailwatch_engine.model.copulas.families.base import from_link
from tailwatch_engine.model.copulas.pair import PairCopula, family_named

Driver = Literal["product", "score"]
PairRows = tuple[Floats, Floats, Floats]  # u, v, and the products of their residuals

MAX_DRIVER = 9.0  # two three-sigma residuals

_NUDGE = 1e-5
# A forecast's priors on the product's r₁ and on atanh(s₁), as standard deviations. Without them a
# short history gives recursions that follow its noise.
_GAIN_SPREAD, _MEMORY_SPREAD = 0.04, 0.5


@dataclass(frozen=True)
class Recursion:
    r0: float
    r1: float
    s1: float


@dataclass(frozen=True)
class PairPath:
    """For each row, the parameters before it and its log-density under them (NaN if absent)."""

    parameters: Floats
    log_density: Floats


class DynamicPair(Filter):
    """Any pair family, with one recursion for each of its parameters."""

    STATE = ("linked",)

    def __init__(self, start: PairCopula, recursions: Sequence[Recursion], driver: Driver) -> None:
        specs = start.kind.parameters
        self.family, self.rotation, self.driver = start.family, start.rotation, driver
        self.recursions = tuple(recursions)
        self._links = np.array([spec.link for spec in specs])
        self._terms = floats(
            [(r.r0, r.r1, r.s1, *s.linked_bounds) for r, s in zip(recursions, specs, strict=True)]
        )
        self.linked = floats([s.linked(x) for s, x in zip(specs, start.parameters, strict=True)])

    @property
    def copula(self) -> PairCopula:
        """The copula of the next row."""
        return PairCopula.from_linked(self.family, self.linked, self.rotation)

    def update(self, u: Floats, v: Floats, products: Floats | None = None) -> PairPath:
        """Step on each row without a NaN. Only the "product" driver needs `products`."""
        by_score = self.driver == "score"
        if products is None and not by_score:
            raise TypeError("Guégan and Zhang's recursions need the residuals' products")
        rows = floats((u, v, u if products is None else products))
        code = family_named(self.family).code
        return PairPath(
            *_step(code, self.rotation, by_score, self._links, self._terms, self.linked, rows)
        )


@kernel
def _step(
    code: int,
    rotation: int,
    by_score: bool,
    links: Ints,
    terms: Floats,
    state: Floats,
    rows: Floats,
) -> tuple[Floats, Floats]:
    path = np.empty((rows.shape[1], state.size))
    log_density = np.full(rows.shape[1], np.nan)
    for t in range(rows.shape[1]):
        u, v, driver = rows[0, t], rows[1, t], rows[2, t]
        for k in range(state.size):
            path[t, k] = from_link(links[k], state[k])
        if math.isnan(u + v + driver):
            continue
        a, b = path[t, 0], path[t, -1]
        log_density[t] = registry.log_density(code, rotation, u, v, a, b)
        for k in range(state.size):
            r0, r1, s1, low, high = terms[k]
            if by_score and r1 != 0:
                nudged = from_link(links[k], state[k] + _NUDGE)
                moved = registry.log_density(
                    code, rotation, u, v, a if k else nudged, nudged if k else b
                )
                driver = (moved - log_density[t]) / _NUDGE
            pushed = r0 + r1 * min(max(driver, -MAX_DRIVER), MAX_DRIVER) + s1 * state[k]
            state[k] = min(max(pushed, low), high)
    return path, log_density


def fit_dynamic_pair(
    static: PairCopula,
    driver: Driver,
    u: Floats,
    v: Floats,
    products: Floats | None = None,
    *,
    insist: bool = False,
    shrink: bool = False,
) -> DynamicPair:
    """Fit the recursions by maximum likelihood, starting from a static fit. Rows hold no NaN.

    The search is over each parameter's long-run level, r₁ and atanh(s₁), which are far less
    collinear than r₀, r₁ and s₁. The result stands before the first row. It is the best of a
    short search, unless `insist` asks for convergence or a `FitError`. To `shrink` is to hold r₁
    near 0 and s₁ near 0.96, as far as the rows leave them in doubt.
    """
    specs = static.kind.parameters
    mean_driver = 0.0
    if driver == "product" and products is not None:
        mean_driver = float(np.clip(products, -MAX_DRIVER, MAX_DRIVER).mean())
    # Puts the likelihood's curvature in r₁ on the same scale as in the other two.
    unit = 0.02 if driver == "product" else 0.1

    def build(point: Floats) -> DynamicPair:
        levels, gains, memories = point.reshape(3, -1)
        recursions = [
            Recursion(level * (1 - s1) - r1 * mean_driver, r1, s1)
            for level, r1, s1 in zip(levels, gains * unit, np.tanh(memories), strict=True)
        ]
        start = PairCopula.from_linked(static.family, levels, static.rotation)
        return DynamicPair(start, recursions, driver)

    levels = [spec.linked(value) for spec, value in zip(specs, static.parameters, strict=True)]
    gain, memory = (
        ((-50.0, 50.0), (-2.0, 3.8)) if driver == "product" else ((0.1, 20.0), (1.0, 3.8))
    )
    count = len(specs)
    start = levels + [0.0 if driver == "product" else 0.5] * count + [2.0] * count
    bounds = [spec.linked_bounds for spec in specs] + [gain] * count + [memory] * count

    def log_densities(point: Floats) -> Floats:
        return build(point).update(u, v, products).log_density

    if shrink or (driver == "score" and not insist):  # a third of the general search's time
        priors = (_GAIN_SPREAD / unit, _MEMORY_SPREAD) if shrink else (math.inf, math.inf)
        spreads = np.repeat([math.inf, *priors], count).tolist()
        return build(most_probable(log_densities, start, spreads, bounds))

    def log_likelihood(point: Floats) -> float:
        return float(log_densities(point).sum())

    result = optimize.minimize(
        lambda point: -log_likelihood(point) / 10,
        start,
        bounds=bounds,
        options={"eps": 1e-4, "ftol": 1e-6, "gtol": 5e-3, "maxiter": 60},
    )
    if insist and not result.success:
        return build(maximise(log_likelihood, result.x, bounds))
    return build(result.x)
