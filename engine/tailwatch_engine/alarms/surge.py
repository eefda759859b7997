"""Is a book's VaR far above its usual level?"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.alarms.kinds import Alarm, Kind, Reading
from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk.outlook import Outlook, Usual
from tailwatch_engine.times import format_duration

# Under the first multiple a rise is not worth a page. Over the second it is never a false one.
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


def surge_of(
    exposures: Floats, outlook: Outlook, usual: Usual, looks: float
) -> tuple[float, float]:
    """The book's VaR over its usual VaR, and the multiple at which that is a surge.

    VaR is taken in proportion to √(eᵀΣe). Both sides hold today's positions, so a larger book is
    no surge. The threshold is the multiple that a log-normal volatility, with the spread seen so
    far, passes once in this many independent `looks`.
    """
    now, normally = exposures * outlook.volatility, exposures * usual.volatility
    sizes = np.abs(normally)
    if not (total := sizes.sum()):
        return 1.0, MOST_MULTIPLE
    multiple = math.sqrt(
        now @ outlook.copula.correlation @ now / (normally @ usual.correlation @ normally)
    )
    spread = usual.spread @ sizes / total
    threshold = math.exp(-special.ndtri(1 / looks) * spread)
    return multiple, min(max(threshold, LEAST_MULTIPLE), MOST_MULTIPLE)
