"""The time-varying t copula of many assets.

Each component is a moving average of outer products of the bars' t values x,

    Qₖ ← (1 − λₖ)·Qₖ + λₖ·w·xxᵀ,     w = (ν + n)/(ν + xᵀR⁻¹x),

and R is w₀·Q̄ + Σ wₖ·Qₖ scaled to a unit diagonal. This is Engle's (2002) DCC with the weight w
of the t likelihood's own score (Creal, Koopman and Lucas 2011), so one outlier cannot swamp it.
A symbol without a bar enters by its expectation given the others, which keeps R valid.
"""

import math
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.core.state import Filter
from tailwatch_engine.core.student import scores_to_t
from tailwatch_engine.model.copulas.elliptical import (
    StudentCopula,
    eliminate,
    fisher,
    from_fisher,
    valid_correlation,
)
from tailwatch_engine.model.copulas.own_risk import OwnRiskResponse
from tailwatch_engine.model.copulas.skewed import Skew, SkewedCopula

_BEFORE_ANY, _NO_ROWS = np.array([-1]), np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class CorrelationDynamics:
    level: Floats  # Q̄
    rates: Floats  # λₖ, a bar
    weights: Floats  # wₖ; the rest is the level's
    nu: float


@dataclass(frozen=True)
class HorizonMap:
    """From the bars' correlation to the horizon's: z′ = level·z̄ + response·(z − z̄), z = atanh ρ.

    Short bars understate correlation (the Epps effect), and part of its swings die out within
    the horizon. The horizon also has its own ν, and may have a skew and follow own risk.
    """

    level: float
    response: float
    nu: float
    skew: Skew | None = None
    own_risk: OwnRiskResponse | None = None

    def apply(self, correlation: Floats, usual: Floats) -> Floats:
        both = fisher(np.array((correlation, usual)))
        return valid_correlation(self.of_fisher(both[:1], both[1])[0])

    def of_fisher(self, now: Floats, mean: Floats) -> Floats:
        """From a stack of z, and z̄. The result may not be valid."""
        return from_fisher(now, float(self.response), (self.level - self.response) * mean)


@dataclass(frozen=True)
class CorrelationPath:
    distance: Floats  # xᵀR⁻¹x of each row, under the R before it
    log_determinant: Floats
    kept: Floats  # R after each of the rows asked for


class CorrelationFilter(Filter):
    STATE = ("components",)

    def __init__(self, dynamics: CorrelationDynamics, horizon: HorizonMap | None = None) -> None:
        self.dynamics = dynamics
        self.horizon = horizon or HorizonMap(1.0, 1.0, dynamics.nu)
        self.usual = self.horizon.apply(dynamics.level, dynamics.level)  # over the horizon
        self.components = np.repeat(dynamics.level[None], len(dynamics.rates), axis=0)

    @property
    def correlation(self) -> Floats:
        """R for the next bar."""
        return floats(self.update_t(np.empty((0, len(self.usual))), _BEFORE_ANY).kept[0])

    def copula(self, signals: Floats | None = None) -> StudentCopula:
        """Of the returns over the coming horizon. `signals` are `OwnRiskFilter`'s latest."""
        horizon, level = self.horizon, self.dynamics.level
        mapped = horizon.apply(self.correlation, level)
        if horizon.own_risk and signals is not None:
            rescaled = horizon.own_risk.apply(mapped[None], level, signals[None])
            mapped = valid_correlation(rescaled[0])
        if horizon.skew:
            return SkewedCopula(mapped, horizon.nu, horizon.skew)
        return StudentCopula(mapped, horizon.nu)

    def update(self, scores: Floats) -> None:
        self.update_t(scores_to_t(scores, self.dynamics.nu))

    def update_t(self, x: Floats, keep: Ints | None = None) -> CorrelationPath:
        """Step on t values, keeping R after the rows listed in `keep`, in ascending order."""
        d = self.dynamics
        rows = _NO_ROWS if keep is None else keep
        return CorrelationPath(
            *_step(floats(x), d.level, d.rates, d.weights, d.nu, self.components, rows)
        )


@kernel
def _step(
    x: Floats, level: Floats, rates: Floats, weights: Floats, nu: float, state: Floats, keep: Ints
) -> tuple[Floats, Floats, Floats]:
    rows, n = x.shape
    distance, log_determinant = np.empty(rows), np.empty(rows)
    kept, stored = np.empty((keep.size, n, n)), 0
    blend, product, work = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    order, scale, rest, filled = np.empty(n, np.uint64), np.empty(n), np.empty(n), np.empty(n)
    # Flat views make one long loop of each pass over a matrix.
    blends, products, levels = blend.reshape(n * n), product.reshape(n * n), level.reshape(n * n)
    states, level_weight = state.reshape(rates.size, n * n), 1.0
    for k in range(rates.size):
        level_weight -= weights[k]
    for t in range(rows + 1):
        for cell in range(n * n):
            blends[cell] = level_weight * levels[cell]
        for k in range(rates.size):
            share = weights[k]
            for cell in range(n * n):
                blends[cell] += share * states[k, cell]
        for i in range(n):
            scale[i] = 1 / math.sqrt(blend[i, i])
        if stored < keep.size and keep[stored] == t - 1:
            for i in range(n):
                for j in range(n):
                    kept[stored, i, j] = blend[i, j] * (scale[i] * scale[j])
            stored += 1
        if t == rows:
            break
        absent, first_present = 0, n
        for i in range(n):
            filled[i] = x[t, i]
            if math.isnan(x[t, i]):
                order[absent], rest[absent] = i, 0.0
                absent += 1
            else:
                first_present -= 1
                order[first_present], rest[first_present] = i, x[t, i]
        for i in range(n):
            for j in range(i + 1):
                work[i, j] = blend[order[i], order[j]] * scale[order[i]] * scale[order[j]]
        distance[t], log_determinant[t], _ = eliminate(work, rest, n - absent)
        if n - absent < 2:
            continue
        weight = (nu + n - absent) / (nu + distance[t])
        for i in range(absent):
            filled[order[i]] = -rest[i]
        for i in range(n):
            for j in range(n):
                product[i, j] = filled[i] * filled[j] * weight
        for i in range(absent):
            for j in range(absent):
                product[order[i], order[j]] += work[i, j] if j < i else work[j, i]
        for k in range(rates.size):
            rate = rates[k]
            for cell in range(n * n):
                states[k, cell] += rate * (products[cell] - states[k, cell])
    return distance, log_determinant, kept
