"""The alerts that the daemon raises itself, with the labels that the Prometheus rules give them.

Staleness is left to Prometheus: one stale replica must not inhibit a healthy one's alerts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from tailwatch.publish.catalogue import Metric
from tailwatch.publish.metrics import limit_labels
from tailwatch.publish.report import Report
from tailwatch_engine.alarms.kinds import Kind

LIMIT_BREACHED = "TailwatchLimitBreached"
HEARTBEAT = "TailwatchHeartbeat"
# A limit's alert fires until it has been kept for this many seconds, as its rule does.
LIMIT_CLEARS_AFTER = 30.0
# Alertmanager believes whoever spoke last, and Prometheus or a replica learns of an end a little
# later. So an alert that has ended is not mentioned for this long, and only then resolved.
SILENT_FOR = 60.0
RESOLVED_FOR = 300.0  # a resolved alert is repeated this long, in case a peer has restarted

_Labels = tuple[tuple[str, str], ...]


def alert_name(kind: Kind) -> str:
    return "Tailwatch" + kind.title().replace("_", "")


@dataclass
class Alert:
    """Times are the wall's."""

    labels: dict[str, str]
    summary: str
    starts: float
    held: float  # when its condition last did, or could not be known
    lingers: float
    ended: float | None = None
    proposal: str = ""


@dataclass(frozen=True)
class _Condition:
    labels: dict[str, str]
    summary: str
    holds: bool | None  # None when it cannot be known, which neither raises nor resolves
    lingers: float = 0.0
    proposal: str = ""


class Alerts:
    def __init__(self) -> None:
        self._alerts: dict[_Labels, Alert] = {}
        self._updated = 0.0

    def read(self) -> list[Alert]:
        """Those to post: the ones that hold now, and the ones that every sender has seen end."""
        return [
            alert
            for alert in self._alerts.values()
            if alert.held == self._updated
            or (alert.ended and self._updated >= alert.ended + SILENT_FOR)
        ]

    def update(self, report: Report, now: float) -> bool:
        """True if an alert has begun, returned or been resolved, or has a new proposal."""
        changed, before, self._updated = False, self._updated, now
        conditions = {tuple(sorted(c.labels.items())): c for c in _conditions(report)}
        for key, condition in conditions.items():
            alert = self._alerts.get(key)
            if condition.holds and (not alert or alert.ended):
                alert = self._alerts[key] = Alert(condition.labels, "", now, now, condition.lingers)
                changed = True
            if alert and not alert.ended and condition.holds is not False:
                changed |= alert.proposal != condition.proposal or before - alert.held > 1
                alert.held, alert.proposal = now, condition.proposal
                alert.summary = condition.summary or alert.summary
        for key, alert in list(self._alerts.items()):
            if not alert.ended and now > alert.held + alert.lingers:
                alert.ended = now
            elif alert.ended and now > alert.ended + SILENT_FOR + RESOLVED_FOR:
                del self._alerts[key]
            elif alert.ended:
                changed |= before < alert.ended + SILENT_FOR <= now
        return changed


def _conditions(report: Report) -> Iterator[_Condition]:
    yield _Condition({"alertname": HEARTBEAT, "severity": "none"}, "The daemon is running.", True)
    for use in report.limits():
        labels = dict(zip(Metric.LIMIT_USE_RATIO.labels, limit_labels(use), strict=True))
        what = " ".join(
            labels[name]
            for name in ("horizon", "measure", "confidence", "scenario")
            if labels[name]
        )
        yield _Condition(
            {"alertname": LIMIT_BREACHED, "severity": "critical"}
            | {k: v for k, v in labels.items() if v},
            "" if use.use is None else f"{use.portfolio}: {what} is at {use.use:.1%} of its limit",
            None if use.use is None else use.use > 1,
            LIMIT_CLEARS_AFTER,
            report.hedging.latest[use.portfolio].data.summary
            if use.portfolio in report.hedging.standing
            else "none",
        )
    for (kind, subject), alarm in report.snapshot.alarms.latest_by_subject.items():
        labels = {
            "alertname": alert_name(kind),
            "severity": alarm.severity,
            "kind": kind.value,
            "subject": subject,
        }
        if kind in (Kind.RISK_SURGE, Kind.VAR_BREACHES):
            labels["portfolio"] = subject
        yield _Condition(labels, alarm.summary, True)
