"""The distribution of standardised returns: a t on each side of a pivot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy import optimize, special

from tailwatch_engine.core.numeric import Flags, Floats, floats
from tailwatch_engine.core.student import (
    MAX_SCORE,
    scores_to_t,
    t_cdf,
    t_log_density,
    t_quantile,
    t_to_scores,
)

NU_RANGE = (2.1, 60.0)

# The share of shocks, by size, that a fit of the tails only counts. At 0.7 the body still made
# the far tails too thin.
_BODY = 0.9
_MOST_SHOCKS = 40_000


@dataclass(frozen=True, eq=False)
class Innovations:
    """z = pivot − s↓·|T(ν↓)| with probability `mass_below`, else pivot + s↑·|T(ν↑)|.

    Every field has one entry a symbol, and arrays passed in have symbols on their last axis.
    Student's t and Hansen's skewed t are special cases.
    """

    pivot: Floats
    mass_below: Floats
    scale_below: Floats
    scale_above: Floats
    nu_below: Floats
    nu_above: Floats

    @classmethod
    def skewed_t(cls, nu: Floats, skew: Floats, deviation: Floats | float = 1.0) -> Self:
        """Hansen (1994), equations 10 to 13: mean 0 and the given standard deviation."""
        nu = np.minimum(nu, 1e9)
        peak = np.exp(-special.betaln(nu / 2, 0.5)) / np.sqrt(nu - 2)
        a = 4 * skew * peak * (nu - 2) / (nu - 1)
        unit = deviation / np.sqrt(1 + 3 * skew**2 - a**2)
        scale = unit * np.sqrt((nu - 2) / nu)
        return cls(-a * unit, (1 - skew) / 2, scale * (1 - skew), scale * (1 + skew), nu, nu)

    @property
    def table(self) -> Floats:
        """A row for each field, and a column for each symbol."""
        return floats([getattr(self, each.name) for each in fields(self)])

    def select(self, columns: Sequence[int]) -> "Innovations":
        return Innovations(*floats(self.table[:, columns]))

    def to_scores(self, z: Floats) -> Floats:
        """Φ⁻¹(F(z)), computed from the nearer tail."""
        below = z < self.pivot
        if self._pivot_is_median:
            scale, nu = self._shape(below)
            return t_to_scores((z - self.pivot) / scale, nu)
        mass, scale, nu = self._side(below)
        score = special.ndtri(2 * mass * t_cdf(-np.abs(z - self.pivot) / scale, nu))
        return floats(np.maximum(score, -MAX_SCORE) * np.where(below, 1.0, -1.0))

    def from_scores(self, scores: Floats) -> Floats:
        if self._pivot_is_median:
            scale, nu = self._shape(scores < 0)
            return self.pivot + scale * scores_to_t(scores, nu)
        below = scores < special.ndtri(self.mass_below)
        mass, scale, nu = self._side(below)
        sign = np.where(below, 1.0, -1.0)
        return self.pivot + sign * scale * t_quantile(special.ndtr(sign * scores) / (2 * mass), nu)

    def log_density(self, z: Floats) -> Floats:
        mass, scale, nu = self._side(z < self.pivot)
        return floats(np.log(2 * mass / scale) + t_log_density((z - self.pivot) / scale, nu))

    @cached_property
    def _pivot_is_median(self) -> bool:
        """Then each side's scores are those of its own t, which are tabulated."""
        return bool((self.mass_below == 0.5).all())

    def _side(self, below: Flags) -> tuple[Floats, Floats, Floats]:
        return np.where(below, self.mass_below, 1 - self.mass_below), *self._shape(below)

    def _shape(self, below: Flags) -> tuple[Floats, Floats]:
        return (
            np.where(below, self.scale_below, self.scale_above),
            np.where(below, self.nu_below, self.nu_above),
        )


def fit_skewed_t(z: Floats, *, skewed: bool) -> Innovations:
    """Hansen's t for each column on its own, by maximum likelihood. NaN is ignored."""

    def innovations(point: Floats) -> Innovations:
        eta, skew, log_scale = point
        return Innovations.skewed_t(1 / eta, skew, np.exp(log_scale) / np.sqrt(1 - 2 * eta))

    def fit(column: Floats) -> Floats:
        sample = column[np.isfinite(column)]
        log_size = math.log(np.abs(sample).mean())
        bounds = [
            (1 / NU_RANGE[1], 1 / NU_RANGE[0]),
            (-0.5, 0.5) if skewed else (0.0, 0.0),
            (log_size - 2, log_size + 2),
        ]
        result = optimize.minimize(
            lambda point: -innovations(point).log_density(sample).mean(),
            [0.2, 0.0, log_size],
            bounds=bounds,
        )
        return floats(result.x)

    return innovations(np.column_stack([fit(column) for column in z.T]))


def fit_pooled_tails(
    z: Floats, independent_rows: float, most_nu: float = NU_RANGE[1]
) -> Innovations:
    """One distribution for all columns, with median zero and a separate t on each side.

    Far out, conditional stress depends on the ratio of two symbols' tail indices, and separate
    estimates of that ratio are mostly noise. The likelihood is censored, so that the many small
    shocks decide only how many large ones there are. Priors hold the two sides together, and
    near ν = 4, while `independent_rows` is small.
    """
    sample = z[np.isfinite(z)]
    sample = sample[:: len(sample) // _MOST_SHOCKS + 1]
    cut = max(float(np.quantile(np.abs(sample), _BODY)), 1e-3)
    tails = -sample[sample < -cut], sample[sample > cut]
    body = len(sample) - sum(map(len, tails))

    @cache  # a step in one side's parameters leaves the other's as it was
    def tail_fit(side: int, eta: float, scale: float) -> float:
        tail = tails[side]
        return float(t_log_density(tail / scale, 1 / eta).sum()) - len(tail) * math.log(scale)

    def cost(point: Floats) -> float:
        etas, log_scales = point.reshape(2, 2)
        scales = np.exp(log_scales)
        fit = body * math.log(1 - special.stdtr(1 / etas, -cut / scales).sum())
        fit += tail_fit(0, etas[0], scales[0]) + tail_fit(1, etas[1], scales[1])
        gaps = (
            ((etas[0] + etas[1]) / 2 - 0.25) / 0.05,
            (etas[0] - etas[1] - 0.03) / 0.04,
            (log_scales[1] - log_scales[0]) / 0.05,
        )
        return float(sum(gap * gap for gap in gaps) / 2 - fit * independent_rows / len(sample))

    centre = math.log(cut / float(special.stdtrit(4, (1 + _BODY) / 2)))
    bounds = [(1 / most_nu, 1 / 2.5)] * 2 + [(centre - 1, centre + 1)] * 2
    point = optimize.minimize(cost, [0.25, 0.25, centre, centre], bounds=bounds).x
    values = (0.0, 0.5, *np.exp(point[2:]), *(1 / point[:2]))
    return Innovations(*(np.full(z.shape[1], value) for value in values))
