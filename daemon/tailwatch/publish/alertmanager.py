"""Posting alerts straight to every Alertmanager peer, each at its own pace."""

import asyncio
import logging
import time
from collections import Counter
from datetime import UTC, datetime
from functools import partial

import aiohttp
from yarl import URL

from tailwatch import backoff
from tailwatch.crew import Crew, nudged
from tailwatch.encoding import encode
from tailwatch.posting import post_json
from tailwatch.publish.alerts import Alert, Alerts
from tailwatch.publish.report import Report

log = logging.getLogger(__name__)

RESEND_EVERY = 30.0
FIRES_FOR = 240.0  # unless it is sent again
_TIMEOUT = 5.0


class Poster:
    """It resolves nothing when it stops: a daemon that has gone is no recovery."""

    def __init__(self, session: aiohttp.ClientSession, crew: Crew) -> None:
        self.posts: Counter[str] = Counter()
        self._session, self._crew, self._alerts = session, crew, Alerts()
        self._labels: dict[str, str] = {}
        self._due: dict[str, asyncio.Event] = {}

    def update(self, report: Report) -> None:
        settings = report.settings.alertmanager
        self._labels = settings.labels
        self._due = {url: self._due.get(url) or asyncio.Event() for url in settings.urls}
        self._crew.employ(
            {
                url: partial(self._serve, URL(url) / "api/v2/alerts", due)
                for url, due in self._due.items()
            }
        )
        if self._due and self._alerts.update(report, time.time()):
            self.posts.update(ok=0, error=0)
            for due in self._due.values():
                due.set()

    async def _serve(self, url: URL, due: asyncio.Event) -> None:
        delays, wait = backoff.delays(longest=RESEND_EVERY), RESEND_EVERY
        while True:
            await nudged(due, wait)
            if failure := await self._post(url):
                log.warning("cannot post alerts to %s: %s", url.origin(), failure)
                wait = next(delays)
            else:
                delays, wait = backoff.delays(longest=RESEND_EVERY), RESEND_EVERY
            self.posts["error" if failure else "ok"] += 1

    async def _post(self, url: URL) -> str:
        """Why it failed, if it did."""
        body = encode([self._entry(alert) for alert in self._alerts.read()])
        return (await post_json(self._session, url, body, _TIMEOUT, redirects=True)).failure

    def _entry(self, alert: Alert) -> dict[str, object]:
        runbook = f"docs/runbook.md#{alert.labels['alertname'].lower()}"
        return {
            "labels": self._labels | alert.labels,
            "annotations": {"summary": alert.summary, "runbook": runbook}
            | ({"proposal": alert.proposal} if alert.proposal else {}),
            "startsAt": _rfc_3339(alert.starts),
            "endsAt": _rfc_3339(alert.ended or time.time() + FIRES_FOR),
        }


def _rfc_3339(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
