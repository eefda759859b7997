"""Is a book's VaR far above its usual level?"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.alarms.kinds import POLICIES, Alarm, Budget, Kind, Reading
from tailwatch_engine.core.guard import finite
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.times import format_duration
from tailwatch_engine.model.distribution import Baseline, ReturnDistribution
from tailwatch_engine.portfolio.valuation import Valuation

# Bounds on the threshold. A smaller rise is not worth a page, and a larger one always is.
LEAST_MULTIPLE, MOST_MULTIPLE = 3.0, 6.0


@dataclass(frozen=True)
class Surge:
    portfolio: str
    horizon: int
    multiple: float  # of the usual VaR
    threshold: float

    @property
    def reading(self) -> Reading:
        level = math.log(max(self.multiple, 1.0)) / math.log(self.threshold)
        return Reading(Kind.RISK_SURGE, self.portfolio, self.horizon, level)

    def alarm(self, time: int) -> Alarm | None:
        if self.multiple < self.threshold:
            return None
        summary = (
            f"The {format_duration(self.horizon)} VaR of {self.portfolio} has surged to "
            f"{self.multiple:.1f} times its usual level."
        )
        evidence = {"multiple": self.multiple, "threshold": self.threshold}
        return Alarm(time, Kind.RISK_SURGE, self.portfolio, self.horizon, summary, evidence)


def measure_surges(
    valuations: Iterable[Valuation],
    distribution: ReturnDistribution,
    baseline: Baseline,
    budget: Budget,
    portfolio_count: int,
) -> list[Surge]:
    """The budget is shared among `portfolio_count` portfolios, valued now or not."""
    steps, horizon = budget.steps_between(Kind.RISK_SURGE, portfolio_count), budget.horizon
    # Volatility persists, so the horizons within one hold count as one look.
    looks = max(steps * horizon / POLICIES[Kind.RISK_SURGE].hold(horizon), 10)
    count = len(distribution.symbols)  # a proxy's factor, which comes after, has no usual level
    held = {
        v.portfolio.name: distribution.factor_exposures(v.exposures[:count]) for v in valuations
    }
    return [
        Surge(name, horizon, *_surge(exposures, distribution, baseline, looks))
        for name, exposures in held.items()
    ]


def _surge(
    exposures: Floats, distribution: ReturnDistribution, baseline: Baseline, looks: float
) -> tuple[float, float]:
    """The book's VaR over its usual VaR, and the multiple at which that is a surge.

    VaR is taken in proportion to √(eᵀΣe), for the dollar deltas e. Both sides hold today's
    positions, so a larger book is no surge. The threshold is the multiple that a log-normal
    volatility, with the spread seen so far, passes once in this many independent `looks`.
    """
    # Only the book's proportions matter, and the square of a tiny or a huge book is no number.
    exposures = np.ldexp(exposures, -math.frexp(np.abs(exposures).max())[1])
    now, normally = exposures * distribution.volatility, exposures * baseline.volatility
    sizes = np.abs(normally)
    if not (total := sizes.sum()):
        return 1.0, MOST_MULTIPLE
    multiple = math.sqrt(
        now @ distribution.copula.correlation @ now / (normally @ baseline.correlation @ normally)
    )
    spread = baseline.spread @ sizes / total
    threshold = math.exp(-special.ndtri(1 / looks) * spread)
    return finite((multiple, min(max(threshold, LEAST_MULTIPLE), MOST_MULTIPLE)))
