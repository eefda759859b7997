"""The kinds of alarm, what a detector reports, and how the budget of false alarms is shared."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

from tailwatch_engine.core.times import DAY, HOUR, YEAR

BOOK = "book"  # the subject for the dependence of all symbols together
COPULA = "copula"

Severity = Literal["info", "warning", "critical"]


class Kind(StrEnum):
    DEPENDENCE_SHIFT = "dependence_shift"
    FAMILY_CHANGE = "family_change"
    MODEL_MISFIT = "model_misfit"
    VAR_BREACHES = "var_breaches"
    RISK_SURGE = "risk_surge"
    PEG_LOST = "peg_lost"


ALL_KINDS = frozenset(Kind)
# These read the market as it stands. The others judge outcomes, in a `DetectorSet`.
BETWEEN_CLOSES = frozenset({Kind.RISK_SURGE, Kind.PEG_LOST})
# No other kind changes a forecast.
ASK_FOR_A_REFIT = frozenset({Kind.MODEL_MISFIT, Kind.FAMILY_CHANGE})


@dataclass(frozen=True)
class Policy:
    severity: Severity
    share: float  # of the budget
    hold_horizons: int
    longest_hold: int

    def hold(self, horizon: int) -> int:
        """How long an alarm stays active after its detector last fired, at least."""
        return min(max(self.hold_horizons * horizon, HOUR), self.longest_hold)


POLICIES = {
    Kind.DEPENDENCE_SHIFT: Policy("warning", 0.4, 72, 14 * DAY),
    Kind.FAMILY_CHANGE: Policy("info", 0.15, 72, 14 * DAY),
    Kind.MODEL_MISFIT: Policy("warning", 0.15, 72, 14 * DAY),
    Kind.VAR_BREACHES: Policy("critical", 0.1, 72, 14 * DAY),
    Kind.RISK_SURGE: Policy("critical", 0.2, 12, DAY),
    Kind.PEG_LOST: Policy("critical", 0.0, 12, DAY),  # a threshold, which raises no false alarm
}


@dataclass(frozen=True)
class Budget:
    """One horizon's part of the false alarms allowed each year."""

    per_year: float
    horizon: int

    def steps_between(self, kind: Kind, detectors: int) -> float:
        """The mean steps between false alarms that each of a kind's detectors must keep."""
        allowed = self.per_year * POLICIES[kind].share / max(detectors, 1)
        return max(YEAR / self.horizon / allowed, 10.0)


@dataclass(frozen=True)
class Alarm:
    """One detector's finding. Times are the exchange's."""

    time: int
    kind: Kind
    subject: str
    horizon: int
    summary: str
    evidence: Mapping[str, float | str]
    changed_at: int | None = None

    @property
    def severity(self) -> Severity:
        return POLICIES[self.kind].severity


@dataclass(frozen=True)
class Reading:
    """How near a detector is to its threshold: 0 at rest, and 1 on it."""

    kind: Kind
    subject: str
    horizon: int
    level: float
