"""The variance that scheduled events add, and how much each kind adds.

    added after t minutes = burst·(1 − (1 + t)^−0.9) + aftermath·(1 − (1 + t/35)·exp(−t/35))

The unit is a second of an average week's variance, so one shape serves every size of bar. Half of
the burst comes in the first minute, and the aftermath is strongest after 35. The shape and the
priors are rounded from BTC, ETH and SOL in 2022 to 2025; see docs/reference/measurements.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from tailwatch_engine.core.numeric import Floats, Ints, floats, inlined, kernel
from tailwatch_engine.core.times import HOUR, MINUTE
from tailwatch_engine.data.calendar import REOPENING, Event

LASTS = 4 * HOUR  # under 1% of the aftermath comes later

# Each kind's burst and aftermath in minutes, and the deviation of their logs.
_PRIORS = {
    "cpi": (320, 130, 0.6),
    "fomc": (110, 650, 0.6),
    "payrolls": (150, 180, 0.6),
    REOPENING: (30, 80, 0.6),
}
_ANY_OTHER_KIND = (100, 100, 1.2)
_RETURN_OVER_RANGE, _HALVED_OVER = 1.35, 8 * HOUR
# A case is judged on these two spans after it. The log of its size in each varies by about a half.
_BURST_SPAN, _AFTERMATH_SPAN, _CASE_PRECISION = 15 * MINUTE, 3 * HOUR, 4.0


@dataclass(frozen=True, eq=False)
class EventVariance:
    times: Ints  # ascending
    amounts: Floats  # each event's burst and aftermath, in seconds

    @classmethod
    def prior(cls, events: Sequence[Event]) -> Self:
        amounts = floats([_PRIORS.get(each.kind, _ANY_OTHER_KIND)[:2] for each in events])
        return cls(np.array([each.time for each in events], np.int64), MINUTE * amounts)

    def of_returns(self, span: int) -> Self:
        """From the amounts in bars' ranges to those in the return over `span` seconds.

        News moves a price one way, so it ends further off than its range suggests. But over a day
        the wait before it, and the moves that are taken back, leave little of that.
        """
        share = _RETURN_OVER_RANGE / (1 + (span / _HALVED_OVER) ** 2)
        return replace(self, amounts=share * self.amounts)

    def added(self, starts: Ints, span: int) -> Floats:
        """Within `span` seconds from each start."""
        return _added(starts, span, self.times, self.amounts)


@inlined
def _so_far(seconds: int, burst: float, aftermath: float) -> float:
    t = min(max(seconds, 0), LASTS) / MINUTE
    return float(burst * (1 - (1 + t) ** -0.9) + aftermath * (1 - (1 + t / 35) * math.exp(-t / 35)))


@kernel
def _added(starts: Ints, span: int, times: Ints, amounts: Floats) -> Floats:
    total = np.zeros(len(starts))
    for row in range(len(starts)):
        k = np.searchsorted(times, starts[row] - LASTS)
        while k < len(times) and times[k] < starts[row] + span:
            since, burst, aftermath = starts[row] - times[k], amounts[k, 0], amounts[k, 1]
            total[row] += _so_far(since + span, burst, aftermath) - _so_far(since, burst, aftermath)
            k += 1
    return total


def fit_events(
    events: Sequence[Event], starts: Ints, seconds: int, sizes: Floats, weekly: Floats
) -> EventVariance:
    """Each kind's most probable amounts, given its cases among these bars and its prior.

    `sizes` are the bars', over those of an average week; NaN if unknown. `weekly` is what the time
    of week alone would make them. Each span of a case costs ln f + y/f, for its size y and the
    forecast f.
    """
    fitted = EventVariance.prior(events)
    for kind in sorted({each.kind for each in events}):
        own = np.array([each.kind == kind for each in events])
        rows, spans = _cases(fitted.times[own], starts, seconds, sizes)
        if len(rows):
            # The variance that it does not explain, and what each of its two amounts adds to that.
            others, *parts = (
                EventVariance(fitted.times, fitted.amounts * share).added(starts[rows], seconds)
                / seconds
                for share in (~own[:, None], np.outer(own, (1, 0)), np.outer(own, (0, 1)))
            )
            fitted.amounts[own] *= _most_probable(
                floats(np.bincount(spans, sizes[rows])),
                spans,
                weekly[rows] ** 2 + others,
                floats(parts),
                _PRIORS.get(kind, _ANY_OTHER_KIND)[2],
            )
    return fitted


def _cases(times: Ints, starts: Ints, seconds: int, sizes: Floats) -> tuple[Ints, Ints]:
    """The known bars that follow these times, and for each the number of its span."""
    latest = times.searchsorted(starts + seconds) - 1
    since = starts - times[latest]
    rows = np.flatnonzero((latest >= 0) & (since < _AFTERMATH_SPAN) & np.isfinite(sizes))
    spans = 2 * latest[rows] + (since[rows] >= _BURST_SPAN)
    return rows, np.unique(spans, return_inverse=True)[1]


def _most_probable(
    observed: Floats, spans: Ints, rest: Floats, parts: Floats, deviation: float
) -> Floats:
    """The multipliers of the two `parts`."""

    def cost(logs: Floats) -> float:
        expected = np.bincount(spans, np.sqrt(rest + np.exp(logs) @ parts))
        misfit = (np.log(expected) + observed / expected).sum()
        return float(_CASE_PRECISION * misfit + logs @ logs / (2 * deviation**2))

    return floats(np.exp(optimize.minimize(cost, np.zeros(2)).x))
