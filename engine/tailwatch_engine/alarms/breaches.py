"""Is published VaR broken too often, in clusters, or by more than CVaR said?"""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from tailwatch_engine.alarms.detector import Detector, Outcome
from tailwatch_engine.alarms.kinds import Alarm, Kind
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import format_duration
from tailwatch_engine.risk.measures import Measure

_FAULTS = ("too often", "in clusters", "by more than CVaR said")
_ODDS_IF_OFTEN, _ODDS_IF_CLUSTERED = 3.0, 8.0
_CLUSTER = 3  # horizons after a breach
_STAKE = 0.5
_TOLERANCE = 0.1
_LEAST_TAIL = 1e-20  # in dollars. Far below this, the simulated losses all round to zero.


class BreachDetector(Detector):
    """One test for each portfolio and confidence.

    The first two faults multiply the odds of a breach: always, or just after one. The third bets
    on (loss − VaR)/(CVaR − VaR), whose mean over breaches is 1 if CVaR is right.
    """

    KIND = Kind.VAR_BREACHES
    STATE = ("test", "calm_for", "breaches")

    def __init__(
        self,
        horizon: int,
        portfolios: Sequence[str],
        confidences: Sequence[float],
        threshold: float,
    ) -> None:
        subjects = [name for name in portfolios for _ in confidences]
        super().__init__(
            horizon,
            subjects,
            ShiryaevRoberts(len(subjects), [_TOLERANCE] * len(_FAULTS), threshold),
        )
        self._confidences = confidences
        self.calm_for: Ints = np.full(len(subjects), _CLUSTER)
        # The breaches in each fault's present run of evidence.
        self.breaches: Ints = np.zeros((len(subjects), len(_FAULTS)), np.int64)

    @property
    def keys(self) -> Sequence[Hashable]:
        return list(zip(self.subjects, itertools.cycle(self._confidences)))

    def update(self, outcome: Outcome) -> list[Alarm]:
        log_ratios: Floats = np.full(self.breaches.shape, np.nan)
        self.breaches *= self.test.cusums > 0
        for row, name in enumerate(self.subjects):
            loss, measures = outcome.losses.get(name, (math.nan, ()))
            for measure in measures:
                if measure.confidence == self._confidences[row % len(self._confidences)]:
                    log_ratios[row] = self._weigh(row, loss, measure)
        alarms = []
        for crossing in self.test.update(outcome.start, log_ratios):
            confidence = self._confidences[crossing.subject % len(self._confidences)]
            fault = _FAULTS[crossing.alternative]
            count = int(self.breaches[crossing.subject, crossing.alternative])
            expected = crossing.steps * (1 - confidence)
            summary = (
                f"The {confidence * 100:g}% {format_duration(self.horizon)} VaR of "
                f"{self.subjects[crossing.subject]} is being broken {fault}: {count} times in the "
                f"last {crossing.steps} forecasts, where {expected:.1f} were expected."
            )
            alarms.append(
                self._alarm(
                    outcome,
                    crossing,
                    summary,
                    fault=fault,
                    confidence=confidence,
                    breaches=count,
                    expected=expected,
                )
            )
        return alarms

    def _weigh(self, row: int, loss: float, measure: Measure) -> list[float]:
        if measure.cvar - measure.var < _LEAST_TAIL:  # a book that holds all but nothing
            return [math.nan] * len(_FAULTS)
        broken, tail = loss > measure.var, 1 - measure.confidence
        odds = _ODDS_IF_OFTEN, _ODDS_IF_CLUSTERED if self.calm_for[row] < _CLUSTER else 1.0
        ratios = [(k if broken else 1.0) / (1 + (k - 1) * tail) for k in odds]
        depth = (loss - measure.var) / (measure.cvar - measure.var) if broken else 1.0
        self.calm_for[row] = 0 if broken else min(self.calm_for[row] + 1, _CLUSTER)
        self.breaches[row] += broken
        return [math.log(ratio) for ratio in (*ratios, 1 + _STAKE * (depth - 1))]
