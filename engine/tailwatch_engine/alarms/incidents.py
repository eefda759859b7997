"""Alarms grouped into incidents, and the rule by which they clear."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from tailwatch_engine.alarms.kinds import POLICIES, Alarm, Kind, Reading

# An alarm clears only while its detector is under this share of the way to its threshold.
CLEAR_BELOW = 0.6

_KEPT = 500

_Key = tuple[Kind, str, int]  # kind, subject, horizon


@dataclass(frozen=True)
class Incident:
    """Alarms of one kind that one event caused. The first opened it."""

    id: int
    alarms: tuple[Alarm, ...]
    latest: Alarm  # the first alarm's detector, as it last fired
    cleared_at: int | None = None


@dataclass(frozen=True)
class AlarmState:
    incidents: tuple[Incident, ...] = ()  # oldest first
    active: tuple[Alarm, ...] = ()
    totals: Mapping[tuple[Kind, str], int] = field(default_factory=dict)  # by kind and subject
    readings: tuple[Reading, ...] = ()

    @property
    def latest_by_subject(self) -> dict[tuple[Kind, str], Alarm]:
        """The active alarms, with a subject's several horizons counted once."""
        return {(a.kind, a.subject): a for a in sorted(self.active, key=lambda alarm: alarm.time)}


@dataclass(frozen=True)
class ActiveAlarm:
    alarm: Alarm
    incident: int
    until: int


@dataclass(frozen=True)
class IncidentsState:
    incidents: dict[int, Incident]
    active: dict[_Key, ActiveAlarm]
    totals: dict[tuple[Kind, str], int]
    readings: dict[_Key, Reading]
    last_fired: dict[_Key, int]
    opened: int


class Incidents:
    """An alarm clears once its hold has passed since it last fired, and its detector is at rest.

    It joins its kind's latest open incident if that opened within the hold, and else opens one.
    """

    def __init__(self) -> None:
        self._incidents: dict[int, Incident] = {}
        self._active: dict[_Key, ActiveAlarm] = {}
        self._totals: Counter[tuple[Kind, str]] = Counter()
        self._readings: dict[_Key, Reading] = {}
        self._last_fired: dict[_Key, int] = {}  # of the alarms that have cleared
        self._opened = 0

    def save(self) -> IncidentsState:
        return IncidentsState(
            dict(self._incidents),
            dict(self._active),
            dict(self._totals),
            dict(self._readings),
            dict(self._last_fired),
            self._opened,
        )

    def restore(self, state: IncidentsState) -> None:
        self._incidents, self._active = dict(state.incidents), dict(state.active)
        self._totals, self._readings = Counter(state.totals), dict(state.readings)
        self._last_fired, self._opened = dict(state.last_fired), state.opened

    @property
    def active(self) -> tuple[Alarm, ...]:
        return tuple(active.alarm for active in self._active.values())

    def read(self) -> AlarmState:
        return AlarmState(
            tuple(self._incidents.values()),
            self.active,
            dict(self._totals),
            tuple(self._readings.values()),
        )

    def update(self, time: int, alarms: Iterable[Alarm], readings: Iterable[Reading]) -> None:
        """A number that is not finite is no evidence, so it raises nothing and clears nothing."""
        known = (r for r in readings if math.isfinite(r.level))
        self._readings |= {(r.kind, r.subject, r.horizon): r for r in known}
        for alarm in alarms:
            if all(isinstance(v, str) or math.isfinite(v) for v in alarm.evidence.values()):
                self._raise(alarm)
        for key, active in list(self._active.items()):
            reading = self._readings.get(key)
            if time >= active.until and not (reading and reading.level >= CLEAR_BELOW):
                del self._active[key]
                self._last_fired[key] = active.alarm.time
                if len(self._last_fired) > _KEPT:
                    del self._last_fired[min(self._last_fired, key=self._last_fired.__getitem__)]
                if all(other.incident != active.incident for other in self._active.values()):
                    self._incidents[active.incident] = replace(
                        self._incidents[active.incident], cleared_at=time
                    )

    def forget(self, unwatched: Callable[[Reading], bool]) -> None:
        """Drop the detectors that no longer run. Their alarms clear after their holds."""
        self._readings = {key: r for key, r in self._readings.items() if not unwatched(r)}

    def _raise(self, alarm: Alarm) -> None:
        key = (alarm.kind, alarm.subject, alarm.horizon)
        hold = POLICIES[alarm.kind].hold(alarm.horizon)
        # When late bars make the monitor replay a period, its alarms are not raised again.
        if alarm.time <= self._last_fired.get(key, -1):
            return
        if active := self._active.get(key):
            if alarm.time >= active.alarm.time:
                if (incident := self._incidents[active.incident]).latest == active.alarm:
                    self._incidents[incident.id] = replace(incident, latest=alarm)
                self._active[key] = replace(active, alarm=alarm, until=alarm.time + hold)
            return
        peers = [active for active in self._active.values() if active.alarm.kind == alarm.kind]
        self._totals[alarm.kind, alarm.subject] += all(
            p.alarm.subject != alarm.subject for p in peers
        )
        latest = self._incidents[max(peer.incident for peer in peers)] if peers else None
        if latest and alarm.time - latest.alarms[0].time <= hold:
            incident = replace(latest, alarms=(*latest.alarms, alarm))
        else:
            self._opened += 1
            incident = Incident(self._opened, (alarm,), alarm)
        self._incidents[incident.id] = incident
        self._active[key] = ActiveAlarm(alarm, incident.id, alarm.time + hold)
        if len(self._incidents) > _KEPT and (
            old := next((i for i in self._incidents.values() if i.cleared_at), None)
        ):
            del self._incidents[old.id]
