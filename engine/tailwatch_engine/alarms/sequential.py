"""The one sequential test behind every statistical alarm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.core.state import Filter


@dataclass(frozen=True)
class Crossing:
    subject: int
    alternative: int  # the one with the most evidence
    since: int  # the likeliest time of the change
    steps: int  # since then
    log_odds: float  # for the alternative over those steps


class ShiryaevRoberts(Filter):
    """For each subject and alternative, R ← (1 + R)·L. It fires when the mean R reaches A.

    L is a likelihood ratio, or any other factor whose mean is at most 1 while nothing has changed.
    Then R − n is a supermartingale, and false alarms come at most once in A steps on average
    (Pollak 1987; Shin, Ramdas and Rinaldo 2024). Page's CUSUM runs beside it to date the change.

    An estimated model is never exactly right, so L is replaced by L/(1 − ε + ε·L). The bound then
    also holds if the truth lies up to a share ε of the way to the alternative, and no single step
    can count for more than 1/ε. `tolerances` has each alternative's ε.
    """

    STATE = ("sums", "cusums", "since", "steps")

    def __init__(self, subjects: int, tolerances: Sequence[float], threshold: float) -> None:
        self.threshold = threshold
        self._tolerances = floats(tolerances)
        self.sums: Floats = np.zeros((subjects, len(tolerances)))
        self.cusums: Floats = np.zeros_like(self.sums)
        self.since: Ints = np.zeros(self.sums.shape, np.int64)
        self.steps: Ints = np.zeros_like(self.since)

    @property
    def levels(self) -> list[float]:
        """ln R / ln A for each subject."""
        means = (sum(row) / len(row) for row in self.sums.tolist())
        return [math.log(mean, self.threshold) if mean > 1 else 0.0 for mean in means]

    def update(self, start: int, log_ratios: Floats) -> list[Crossing]:
        """Take the step that began at `start`. A subject whose row holds a NaN is skipped."""
        state = self.sums, self.cusums, self.since, self.steps
        if _step(start, floats(log_ratios), self._tolerances, *state) < self.threshold:
            return []
        crossings = []
        for subject in np.flatnonzero(self.sums.mean(axis=1) >= self.threshold).tolist():
            best = subject, int(self.cusums[subject].argmax())
            crossings.append(
                Crossing(
                    *best, int(self.since[best]), int(self.steps[best]), float(self.cusums[best])
                )
            )
            self.sums[subject] = self.cusums[subject] = 0.0
        return crossings


@kernel
def _step(
    start: int,
    log_ratios: Floats,
    tolerances: Floats,
    sums: Floats,
    cusums: Floats,
    since: Ints,
    steps: Ints,
) -> float:
    """Gives the highest of the subjects' mean R."""
    highest = 0.0
    for i in range(len(sums)):
        seen, total = True, 0.0
        for k in range(tolerances.size):
            seen &= not math.isnan(log_ratios[i, k])
        for k in range(tolerances.size):
            if cusums[i, k] <= 0:
                cusums[i, k], since[i, k], steps[i, k] = 0.0, start, 0
            if seen:
                inverse = math.exp(-min(max(log_ratios[i, k], -100.0), 100.0))
                factor = 1 / (tolerances[k] + (1 - tolerances[k]) * inverse)
                cusums[i, k] += math.log(factor)
                sums[i, k] = (sums[i, k] + 1) * factor
                steps[i, k] += 1
            total += sums[i, k]
        highest = max(highest, total / tolerances.size)
    return highest
