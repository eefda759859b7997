"""The alerts that the daemon raises itself.

Those about the books have the labels that the Prometheus rules give them, so that all senders make
one alert. Those about this daemon have names of their own and a `daemon` label, so that one stale
replica can neither inhibit nor resolve a healthy one's alerts.
"""

import socket
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tailwatch.books.account import KEY_WARNING_PERIOD
from tailwatch.core.contracts import Contract
from tailwatch.core.sources import BYBIT
from tailwatch.metrics.definitions import Metric
from tailwatch.metrics.samples import limit_labels
from tailwatch.report.limits import LimitUse, limit_uses, why_unknown
from tailwatch.report.report import Report
from tailwatch_engine.alarms.kinds import Kind
from tailwatch_engine.core.times import DAY, format_duration, format_time
from tailwatch_engine.risk.events import WARNING

HEARTBEAT = "TailwatchHeartbeat"
DAEMON_STALE = "TailwatchDaemonStale"
# A limit's alert fires until it has been kept for this many seconds, as its rule does.
LIMIT_CLEARS_AFTER = 30.0
# Alertmanager follows the latest post from any sender, and Prometheus or a replica sees an alert
# end later than we do, by up to a scrape's default minute and two evaluations. So an ended alert is
# left out for this long, and only then resolved.
SILENT_FOR = 75.0
RESOLVED_FOR = 300.0  # a resolved alert is repeated this long, in case a peer has restarted
# A little later than TailwatchRiskStale and TailwatchRiskMissing, which then inhibit ours.
STALE_AFTER, MISSING_AFTER = 75.0, 615.0
UNHEDGED_AFTER, UNNEEDED_AFTER, UNSURE_AFTER, GAP_AFTER = 30.0, 15.0, 180.0, 300.0  # as in rules
UNKNOWN_AFTER = DOUBT_AFTER = 300.0  # likewise
CALENDAR_WARNING = 30 * DAY  # likewise
MOST_CLOCK_OFFSET, CLOCK_AFTER = 10.0, 60.0  # likewise
# Seconds without a refresh. Before the first figures, one may be waiting for the compiler.
HUNG_AFTER, HUNG_AT_START_AFTER = 30.0, 120.0

_Labels = tuple[tuple[str, str], ...]


def alert_name(kind: Kind) -> str:
    return "Tailwatch" + kind.title().replace("_", "")


@dataclass
class Alert:
    """Times are wall-clock seconds."""

    labels: dict[str, str]
    summary: str
    starts: float
    held: float  # when its condition last held, or could not be known
    lingers: float
    ended: float | None = None
    proposal: str = ""

    @property
    def silent_for(self) -> float:
        """No other sender posts this daemon's own alerts, so they are resolved at once."""
        return 0.0 if "daemon" in self.labels else SILENT_FOR


@dataclass(frozen=True)
class _Condition:
    labels: dict[str, str]
    summary: str
    holds: bool | None  # None when it cannot be known, which neither raises nor resolves
    lingers: float = 0.0
    proposal: str = ""
    after: float = 0.0  # it must first hold for this many seconds, as with a rule's `for`


class Alerts:
    def __init__(self) -> None:
        self._alerts: dict[_Labels, Alert] = {}
        self._holding_since: dict[_Labels, float] = {}
        self._updated = 0.0

    def read(self) -> list[Alert]:
        """The alerts to post: those that are firing, and those that every sender has seen end."""
        return [
            alert
            for alert in self._alerts.values()
            if alert.held == self._updated
            or (alert.ended and self._updated >= alert.ended + alert.silent_for)
        ]

    def update(self, report: Report, now: float) -> bool:
        """True if an alert has begun, returned or been resolved, or has a new proposal."""
        changed, before, self._updated = False, self._updated, now
        conditions = {tuple(sorted(c.labels.items())): c for c in _all_conditions(report, now)}
        self._holding_since = {
            key: self._holding_since.get(key, now)
            for key, condition in conditions.items()
            if condition.holds or (condition.holds is None and key in self._holding_since)
        }
        for key, condition in conditions.items():
            alert = self._alerts.get(key)
            due = condition.holds and max(now - self._holding_since[key], 0) >= condition.after
            if due and (not alert or alert.ended):
                alert = self._alerts[key] = Alert(condition.labels, "", now, now, condition.lingers)
                changed = True
            if alert and not alert.ended and condition.holds is not False:
                changed |= alert.proposal != condition.proposal or before - alert.held > 1
                alert.held, alert.proposal = now, condition.proposal
                alert.summary = condition.summary or alert.summary
        for key, alert in list(self._alerts.items()):
            if not alert.ended and now > alert.held + alert.lingers:
                alert.ended = now
                changed |= not alert.silent_for
            elif alert.ended and now > alert.ended + alert.silent_for + RESOLVED_FOR:
                del self._alerts[key]
            elif alert.ended and alert.silent_for:
                changed |= before < alert.ended + alert.silent_for <= now
        return changed


def is_hung(report: Report) -> bool:
    """Whether the daemon has failed to replace its latest report in time."""
    if not any(report.updated.values()):
        return report.age > HUNG_AT_START_AFTER
    return report.age > min(report.settings.bybit.stale_after + 1, HUNG_AFTER)


def _all_conditions(report: Report, now: float) -> Iterator[_Condition]:
    """While a refresh hangs the heartbeat stops, and every other condition is unknown."""
    settings = report.settings
    daemon = {"daemon": f"{socket.gethostname()}/{settings.listen}"}
    daemon |= {"shard": settings.shard} if settings.shard else {}
    conditions = report.guarded(
        lambda each: [
            *_conditions(each),
            *_calendar_conditions(each),
            *_hedging_conditions(each),
            *_staleness(each, daemon, now),
        ]
    )
    if is_hung(report):
        yield _Condition(
            {"alertname": DAEMON_STALE, "severity": "critical"} | daemon,
            f"{daemon['daemon']} has not recomputed risk for {report.age:.0f} s",
            True,
        )
        yield from (replace(condition, holds=None) for condition in conditions)
    else:
        labels = {"alertname": HEARTBEAT, "severity": "none"} | daemon
        yield _Condition(labels, "The daemon is running.", True)
        yield from conditions


def _staleness(report: Report, daemon: dict[str, str], now: float) -> Iterator[_Condition]:
    for h, risk in report.risks():
        if not risk.missing:
            continue
        horizon, updated = (
            format_duration(h.horizon),
            report.updated.get((risk.portfolio, h.horizon)),
        )
        labels = {
            "alertname": DAEMON_STALE,
            "portfolio": risk.portfolio,
            "horizon": horizon,
        } | daemon
        what = f"The {horizon} risk of {risk.portfolio} on {daemon['daemon']}"
        if updated:
            yield _Condition(
                labels | {"severity": "critical"},
                f"{what} is {now - updated:.0f} s old ({risk.missing})",
                now - updated > STALE_AFTER,
            )
        else:
            yield _Condition(
                labels | {"severity": "warning"},
                f"{what} has not been published since the start ({risk.missing})",
                True,
                after=MISSING_AFTER,
            )


def _conditions(report: Report) -> Iterator[_Condition]:
    """The alerts that a Prometheus rule raises too. Their labels must equal the rule's."""
    event = report.snapshot.next_event
    for use in limit_uses(report):
        named = zip(Metric.LIMIT_USE_RATIO.labels, limit_labels(use), strict=True)
        labels = {label: value for label, value in named if value}
        yield _Condition(
            {"alertname": use.measure.alert, "severity": "critical"} | labels,
            use.summary and ". ".join(filter(None, (use.summary, use.limit.note))),
            None if use.use is None else use.use > 1,
            LIMIT_CLEARS_AFTER,
            _proposal(report, use),
        )
        yield _Condition(
            {"alertname": "TailwatchLimitUnknown", "severity": "warning"} | labels,
            f"{use.portfolio}: the limit on {use.name} is not being watched: "
            + why_unknown(report, use),
            use.use is None,
            after=UNKNOWN_AFTER,
        )
        if event and use.use_at_event and (wait := report.until_event(use.horizon)) is not None:
            yield _Condition(
                {"alertname": "TailwatchLimitBreachAhead", "severity": "warning"} | labels,
                f"{use.portfolio}: {use.name} will reach {use.use_at_event:.1%} of its limit "
                f"for {event.kind}, at {format_time(event.time)}",
                use.use_at_event > 1 and wait <= WARNING,
                LIMIT_CLEARS_AFTER,
            )
    published = [risk for _, risk in report.risks() if risk.measures]
    known = {risk.portfolio for risk in published}
    doubted = {risk.portfolio for risk in published if report.in_doubt(risk)}
    for name, book in report.books.items():
        yield _Condition(
            {"alertname": "TailwatchRiskInDoubt", "severity": "warning", "portfolio": name},
            f"The figures of {name} are in doubt",
            name in doubted if name in known else None,
            after=DOUBT_AFTER,
        )
        for key, how in book.forced.items():
            symbol, category = Contract.of(key).labels
            yield _Condition(
                {"alertname": "TailwatchPositionForced", "severity": "critical", "kind": how}
                | {"portfolio": name, "symbol": symbol, "category": category},
                f"Bybit has put the {symbol} position of {name} into {how}",
                True,
            )
    for name, figures in report.margins.items():
        yield _Condition(
            {"alertname": "TailwatchMarginGap", "severity": "warning", "portfolio": name},
            f"Our free margin for {name} differs from Bybit's by {figures.gap:,.0f} dollars"
            if figures.gap
            else "",
            figures.gap_is_large,
            after=GAP_AFTER,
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


def _calendar_conditions(report: Report) -> Iterator[_Condition]:
    if (left := report.calendar_left) is not None:
        fate = f"ends in {left / DAY:.0f} days" if left > 0 else "has ended"
        yield _Condition(
            {"alertname": "TailwatchCalendarEnding", "severity": "warning"},
            f"The calendar of releases {fate}",
            left < CALENDAR_WARNING,
        )


def _proposal(report: Report, use: LimitUse) -> str:
    if use.why_no_hedge:
        return use.why_no_hedge
    if (use.for_hedging.use or 0) <= 1 < (use.use or 0):
        return "none, as the rise is that of a scheduled event"
    stands = use.portfolio in report.hedging.standing
    return report.hedging.latest[use.portfolio].data.summary if stands else "none"


def _hedging_conditions(report: Report) -> Iterator[_Condition]:
    """The alerts about hedging. Their labels must also equal those of their rules."""
    for name, unhedged in report.hedging.unhedged.items():
        yield _Condition(
            {"alertname": "TailwatchBreachUnhedged", "severity": "critical", "portfolio": name},
            f"{name} is over a limit with no hedge on its way: {unhedged.detail}",
            unhedged.seconds > UNHEDGED_AFTER,
        )
    offset = abs(report.feed.clock_offset or 0.0)
    yield _Condition(
        {"alertname": "TailwatchClockWrong", "severity": "warning"},
        f"A daemon's clock is {offset:.0f} s from Bybit's",
        report.source == BYBIT and offset > MOST_CLOCK_OFFSET,
        after=CLOCK_AFTER,
    )
    for name, own in report.hedging.own.items():
        yield _Condition(
            {"alertname": "TailwatchHedgeInDoubt", "severity": "critical", "portfolio": name},
            f"A hedge of {name} is in doubt: {own.doubt}",
            bool(own.doubt),
            after=UNHEDGED_AFTER,
        )
        if unneeded := own.unneeded:
            alertname, severity = (
                ("TailwatchHedgeUnneeded", "warning")
                if unneeded.reason == "calm"
                else ("TailwatchHedgeLeftBehind", "critical")
            )
            orders = ", ".join(map(str, unneeded.orders))
            yield _Condition(
                {"alertname": alertname, "severity": severity, "portfolio": name},
                f"A hedge of {name} should be lifted, since {unneeded.detail}: {orders}",
                True,
                after=UNNEEDED_AFTER,
            )
    for name, book in report.books.items():
        yield _Condition(
            {"alertname": "TailwatchPositionsUnsure", "severity": "warning", "portfolio": name},
            f"The positions of {name} cannot be confirmed: {book.unsure}",
            bool(book.unsure),
            after=UNSURE_AFTER,
        )
    for account, left in report.key_expiries.items():
        fate = f"expires in {left / DAY:.1f} days" if left > 0 else "has expired"
        yield _Condition(
            {"alertname": "TailwatchKeyExpiring", "severity": "warning", "account": account},
            f"The API key of {account} {fate}",
            left < KEY_WARNING_PERIOD,
        )
