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

from tailwatch_engine.copulas.elliptical import (
    StudentCopula,
    fisher,
    from_fisher,
    t_copula_log_density,
)
from tailwatch_engine.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.state import Filter
from tailwatch_engine.student import scores_to_t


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
    the horizon. The horizon also has its own ν.
    """

    level: float
    response: float
    nu: float

    def apply(self, correlation: Floats, usual: Floats) -> Floats:
        now, mean = fisher(correlation), fisher(usual)
        return from_fisher(self.level * mean + self.response * (now - mean))


@dataclass(frozen=True)
class CorrelationPath:
    x: Floats
    nu: float
    distance: Floats  # xᵀR⁻¹x of each row, under the R before it
    log_determinant: Floats
    mean_product: Floats  # the mean of w·xxᵀ, which estimates Q̄
    kept: Floats  # R after each of the rows asked for

    @property
    def log_density(self) -> Floats:
        return t_copula_log_density(self.x, self.distance, self.log_determinant, self.nu)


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
        out = np.empty_like(self.dynamics.level)
        _blend(self.dynamics.level, self.dynamics.weights, self.components, out)
        return out

    @property
    def copula(self) -> StudentCopula:
        """The copula of the returns over the coming horizon."""
        mapped = self.horizon.apply(self.correlation, self.dynamics.level)
        return StudentCopula(mapped, self.horizon.nu)

    def update(self, scores: Floats) -> CorrelationPath:
        return self.update_t(scores_to_t(scores, self.dynamics.nu))

    def update_t(self, x: Floats, keep: Ints | None = None) -> CorrelationPath:
        """Step on t values, keeping R after the rows listed in `keep`, in ascending order."""
        d = self.dynamics
        rows = np.empty(0, np.int64) if keep is None else keep
        return CorrelationPath(
            x, d.nu, *_step(floats(x), d.level, d.rates, d.weights, d.nu, self.components, rows)
        )


@kernel
def _blend(level: Floats, weights: Floats, components: Floats, out: Floats) -> None:
    n = len(level)
    for i in range(n):
        for j in range(i + 1):
            total = level[i, j]
            for k in range(weights.size):
                total += weights[k] * (components[k, i, j] - level[i, j])
            out[i, j] = total
    for i in range(n):
        out[i, i] = 1 / math.sqrt(out[i, i])
        for j in range(i):
            out[i, j] = out[j, i] = out[i, j] * out[i, i] * out[j, j]
    for i in range(n):
        out[i, i] = 1.0


@kernel
def _factor(matrix: Floats, order: Ints, out: Floats) -> None:
    """Cholesky's factor of the matrix with its rows and columns taken in `order`."""
    for i in range(order.size):
        for j in range(i + 1):
            total = matrix[order[i], order[j]]
            for k in range(j):
                total -= out[i, k] * out[j, k]
            out[i, j] = math.sqrt(max(total, 1e-9)) if i == j else total / out[j, j]


@kernel
def _step(
    x: Floats, level: Floats, rates: Floats, weights: Floats, nu: float, state: Floats, keep: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    rows, n = x.shape
    distance, log_determinant = np.zeros(rows), np.zeros(rows)
    mean_product, kept = np.zeros((n, n)), np.empty((keep.size, n, n))
    correlation, factor = np.empty((n, n)), np.zeros((n, n))
    order, white, filled = np.empty(n, np.int64), np.empty(n), np.empty(n)
    _blend(level, weights, state, correlation)
    stored = 0
    for t in range(rows):
        present, absent = 0, n
        for i in range(n):
            if math.isnan(x[t, i]):
                absent -= 1
                order[absent] = i
            else:
                order[present] = i
                present += 1
        _factor(correlation, order, factor)
        determinant = 1.0
        for i in range(n):
            expected = 0.0
            for j in range(min(i, present)):
                expected += factor[i, j] * white[j]
            filled[i] = expected
            if i < present:
                filled[i] = x[t, order[i]]
                white[i] = (filled[i] - expected) / factor[i, i]
                distance[t] += white[i] ** 2
                determinant *= factor[i, i]
        log_determinant[t] = 2 * math.log(determinant)
        weight = (nu + present) / (nu + distance[t])
        for i in range(n):
            for j in range(i + 1):
                product = weight * filled[i] * filled[j]
                for k in range(present, j + 1):
                    product += factor[i, k] * factor[j, k]
                a, b = order[i], order[j]
                mean_product[a, b] = mean_product[b, a] = mean_product[a, b] + product / rows
                for k in range(rates.size if present > 1 else 0):
                    moved = state[k, a, b] + rates[k] * (product - state[k, a, b])
                    state[k, a, b] = state[k, b, a] = moved
        _blend(level, weights, state, correlation)
        if stored < keep.size and keep[stored] == t:
            _blend(level, weights, state, kept[stored])
            stored += 1
    return distance, log_determinant, mean_product, kept
