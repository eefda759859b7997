"""Incidents as JSON, for the API and for `tailwatch alarms`."""

from msgspec import Struct
from msgspec.structs import asdict

from tailwatch_engine.alarms.incidents import AlarmState, Incident
from tailwatch_engine.alarms.kinds import Alarm, Kind, Severity
from tailwatch_engine.core.times import format_duration, format_time


class Finding(Struct):
    """What one detector found. Times are the market's."""

    time: str
    kind: Kind
    subject: str
    severity: Severity
    horizon: str
    summary: str
    evidence: dict[str, float | str]
    changed_at: str | None


class IncidentEntry(Finding):
    """The finding that opened an incident, with the later ones that joined it."""

    id: int
    active: bool
    cleared_at: str | None
    latest_summary: str
    subjects: list[str]
    joined: list[Finding]


class DetectorEntry(Struct):
    """`level` is 0 at rest, and 1 at the threshold."""

    kind: Kind
    subject: str
    horizon: str
    level: float


class AlarmsDocument(Struct):
    """Incidents are oldest first."""

    false_alarms_per_year: float
    alarms: list[IncidentEntry]
    detectors: list[DetectorEntry]


def alarms_document(state: AlarmState, budget: float) -> AlarmsDocument:
    detectors = [
        DetectorEntry(r.kind, r.subject, format_duration(r.horizon), r.level)
        for r in state.readings
    ]
    return AlarmsDocument(budget, list(map(incident_entry, state.incidents)), detectors)


def incident_entry(incident: Incident) -> IncidentEntry:
    first, *joined = map(_finding, incident.alarms)
    return IncidentEntry(
        **asdict(first),
        id=incident.id,
        active=incident.cleared_at is None,
        cleared_at=format_time(incident.cleared_at) if incident.cleared_at else None,
        latest_summary=incident.latest.summary,
        subjects=list(dict.fromkeys(alarm.subject for alarm in incident.alarms)),
        joined=joined,
    )


def _finding(alarm: Alarm) -> Finding:
    return Finding(
        format_time(alarm.time),
        alarm.kind,
        alarm.subject,
        alarm.severity,
        format_duration(alarm.horizon),
        alarm.summary,
        dict(alarm.evidence),
        format_time(alarm.changed_at) if alarm.changed_at else None,
    )
