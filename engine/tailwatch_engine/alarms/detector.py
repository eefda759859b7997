"""What the detectors see, and what they have in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from tailwatch_engine.alarms.kinds import Alarm, Kind, Reading
from tailwatch_engine.alarms.sequential import Crossing, ShiryaevRoberts
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter, shared_rows
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.factors.structure import Structure
from tailwatch_engine.risk.measures import Measure


@dataclass(frozen=True)
class Outcome:
    """One horizon that has ended, against the forecast made at its start."""

    start: int
    end: int
    distribution: ReturnDistribution
    scores: Floats  # of the symbols' moves; NaN for one without a price at either end
    losses: Mapping[str, tuple[float, tuple[Measure, ...]]]  # by portfolio, if it was published
    structure: Structure | None = None  # of the forecast, whose prices `distribution` is of


class Detector(Filter, ABC):
    KIND: ClassVar[Kind]

    def __init__(self, horizon: int, subjects: list[str], test: ShiryaevRoberts) -> None:
        self.horizon, self.subjects, self.test = horizon, subjects, test

    @abstractmethod
    def update(self, outcome: Outcome) -> list[Alarm]: ...

    @property
    def keys(self) -> Sequence[Hashable]:
        """What each row of its state is about."""
        return self.subjects

    def inherit(self, earlier: Self) -> None:
        """Take over the evidence on whatever both watch."""
        self.take_rows(earlier, *shared_rows(self.keys, earlier.keys))

    def read(self) -> list[Reading]:
        """For each subject, the level of its test that is nearest to firing."""
        levels: dict[str, float] = {}
        for subject, level in zip(self.subjects, self.test.levels, strict=True):
            levels[subject] = max(level, levels.get(subject, 0.0))
        return [
            Reading(self.KIND, subject, self.horizon, level) for subject, level in levels.items()
        ]

    def _alarm(
        self, outcome: Outcome, crossing: Crossing, summary: str, **evidence: float | str
    ) -> Alarm:
        evidence |= {"observations": crossing.steps, "log_odds": crossing.log_odds}
        subject = self.subjects[crossing.subject]
        return Alarm(
            outcome.end, self.KIND, subject, self.horizon, summary, evidence, crossing.since
        )
