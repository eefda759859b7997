"""Posting alerts straight to every Alertmanager peer, each at its own pace."""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import aiohttp
from yarl import URL

from tailwatch.alerting.alerts import HEARTBEAT, Alert, Alerts, is_hung
from tailwatch.core import backoff
from tailwatch.core.encoding import encode
from tailwatch.core.posting import PostResult, post_json
from tailwatch.core.sources import SIMULATED
from tailwatch.core.tasks import Job, TaskSet, wait_for_event
from tailwatch.report.report import Report

log = logging.getLogger(__name__)

RESEND_EVERY = 30.0
FIRES_FOR = 240.0  # unless it is sent again
HEARTBEAT_FIRES_FOR = 90.0  # Alertmanager repeats a dead daemon's heartbeat for this long
_TIMEOUT = 5.0
_HANG_CHECK_EVERY = 1.0


class AlertmanagerClient:
    """It resolves nothing when it stops, since a stopped daemon does not mean a recovery."""

    def __init__(self, session: aiohttp.ClientSession, tasks: TaskSet) -> None:
        self.posts: Counter[str] = Counter()
        self._session, self._tasks, self._alerts = session, tasks, Alerts()
        self._labels: dict[str, str] = {}
        self._prefix = ""  # of each summary
        self._due: dict[str, asyncio.Event] = {}

    def update(self, report: Report) -> None:
        self._report, settings = report, report.settings.alertmanager
        # A label, so that a simulated alert can be routed apart, and never resolves a real one.
        simulated = report.source in SIMULATED
        self._labels = ({"simulated": "true"} if simulated else {}) | settings.labels
        self._prefix = "[SIMULATED] " * simulated
        self._due = {url: self._due.get(url) or asyncio.Event() for url in settings.urls}
        jobs: dict[str, Job] = {
            url: partial(self._serve, url, due) for url, due in self._due.items()
        }
        self._tasks.keep_running(jobs | {"hangs": self._watch_for_hangs})
        self._review()

    def _review(self) -> None:
        if self._due and self._alerts.update(self._report, time.time()):
            self.posts.update(ok=0, error=0)
            for due in self._due.values():
                due.set()

    async def _watch_for_hangs(self) -> None:
        """If a refresh hangs `update` is not called, so check the last report's age here."""
        while True:
            await asyncio.sleep(_HANG_CHECK_EVERY)
            if is_hung(self._report):
                self._review()

    async def _serve(self, peer: str, due: asyncio.Event) -> None:
        url, delays = URL(peer), backoff.delays(longest=RESEND_EVERY)
        while True:
            due.clear()
            entries = [self._entry(alert) for alert in self._alerts.read()]
            result = await post_alerts(self._session, url, entries)
            self.posts["error" if result.failure else "ok"] += 1
            if result.failure:
                log.warning("cannot post alerts to %s: %s", url.origin(), result.failure)
                # Retry-After is capped, since the peer's alerts would expire during a long wait.
                pause = min(result.retry_after, RESEND_EVERY)
                await asyncio.sleep(pause)
                await wait_for_event(due, max(next(delays) - pause, 0))
            else:
                delays = backoff.delays(longest=RESEND_EVERY)
                await wait_for_event(due, RESEND_EVERY)

    def _entry(self, alert: Alert) -> dict[str, object]:
        name, now = alert.labels["alertname"], time.time()
        ends = alert.ended or now + (HEARTBEAT_FIRES_FOR if name == HEARTBEAT else FIRES_FOR)
        return {
            "labels": self._labels | alert.labels,
            "annotations": {
                "summary": self._prefix + alert.summary,
                "runbook": f"docs/runbook.md#{name.lower()}",
            }
            | ({"proposal": alert.proposal} if alert.proposal else {}),
            # Alertmanager refuses an end before its start, as after the clock has been set back.
            "startsAt": _rfc_3339(min(alert.starts, ends)),
            "endsAt": _rfc_3339(ends),
        }


async def post_alerts(
    session: aiohttp.ClientSession, peer: URL, entries: list[dict[str, object]]
) -> PostResult:
    url = peer / "api/v2/alerts"
    result = await post_json(session, url, encode(entries), _TIMEOUT, redirects=True)
    if result.web_page:
        return replace(result, failure="a web page answered, which Alertmanager never does")
    return result


def _rfc_3339(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
