"""A chain's marginal: Burr III on each side of zero, or the sample's own distribution."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Flags, Floats, Ints, floats

# A value is a tie if it holds this share of the sample. Rarer repeats are as good as points.
_LEAST_TIED_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class Spans:
    """What is known of each value's probability: it lies from F(x−) to F(x).

    Where `tied` is false the two ends are equal. Time runs along the first axis.
    """

    low: Floats
    high: Floats
    tied: Flags

    def __getitem__(self, index: slice | Flags | Ints) -> "Spans":
        if isinstance(index, np.ndarray) and index.dtype == bool and index.ndim == 1:
            index = np.flatnonzero(index)  # an irregular mask is slow to apply three times
        return Spans(self.low[index], self.high[index], self.tied[index])

    @property
    def width(self) -> Floats:
        return np.maximum(self.high - self.low, 1e-14)


@dataclass(frozen=True, eq=False)
class Empirical:
    ordered: Floats

    def spans(self, x: Floats) -> Spans:
        """Mid-ranks over n + 1, but the whole step for a tie."""
        count = len(self.ordered)
        below, through = self.ordered.searchsorted(x), self.ordered.searchsorted(x, side="right")
        tied = through - below >= max(_LEAST_TIED_SHARE * count, 2)
        middle = (below + through + 1) / 2 / (count + 1)
        low, high = (np.where(tied, ends / count, middle) for ends in (below, through))
        return Spans(low, high, tied)

    def quantile(self, u: Floats) -> Floats:
        count = len(self.ordered)
        return floats(self.ordered[np.minimum((u * count).astype(int), count - 1)])


@dataclass(frozen=True)
class Burr:
    """Burr III for x > 0: F = (1 + (x/τ)^−α)^−λ (Bouyé, Gaussel and Salmon, equation 34)."""

    alpha: float
    lam: float
    tau: float

    @classmethod
    def with_median(cls, alpha: float, lam: float, median: float) -> Self:
        """The median is far less entangled with α and λ than τ is, which helps a search."""
        return cls(alpha, lam, median * math.expm1(math.log(2) / lam) ** (1 / alpha))

    def log_cdf(self, x: Floats) -> Floats:
        return floats(self.lam * special.log_expit(self.alpha * np.log(x / self.tau)))

    def log_density(self, x: Floats) -> Floats:
        """f = α·λ/x · F · (1 − F^(1/λ))."""
        y = self.alpha * np.log(x / self.tau)
        return floats(np.log(self.alpha * self.lam / x) + (self.lam + 1) * special.log_expit(y) - y)

    def quantile(self, u: Floats) -> Floats:
        power = -np.log(u.clip(1e-15, 1 - 1e-15)) / self.lam
        return floats(self.tau * np.exp(-(power + np.log(-np.expm1(-power))) / self.alpha))


@dataclass(frozen=True)
class TwoSidedBurr:
    """The sizes of falls and of rises are each Burr III. What mass is left is at exactly zero."""

    mass_below: float
    mass_above: float
    below: Burr | None  # None for a side without mass
    above: Burr | None

    def spans(self, x: Floats) -> Spans:
        low = np.full(x.shape, self.mass_below)
        if self.below:
            low[x < 0] = -self.mass_below * np.expm1(self.below.log_cdf(-x[x < 0]))
        if self.above:
            low[x > 0] = 1 + self.mass_above * np.expm1(self.above.log_cdf(x[x > 0]))
        return Spans(low, np.where(x == 0, 1 - self.mass_above, low), x == 0)

    def log_density(self, x: Floats) -> Floats:
        """At zero, the log of its mass."""
        out = np.full(x.shape, math.log(max(1 - self.mass_below - self.mass_above, 1e-300)))
        if self.below:
            out[x < 0] = math.log(self.mass_below) + self.below.log_density(-x[x < 0])
        if self.above:
            out[x > 0] = math.log(self.mass_above) + self.above.log_density(x[x > 0])
        return out

    def quantile(self, u: Floats) -> Floats:
        out, falls, rises = np.zeros(u.shape), u < self.mass_below, u > 1 - self.mass_above
        if self.below:
            out[falls] = -self.below.quantile(1 - u[falls] / self.mass_below)
        if self.above:
            out[rises] = self.above.quantile(1 - (1 - u[rises]) / self.mass_above)
        return out


Marginal = Empirical | TwoSidedBurr
