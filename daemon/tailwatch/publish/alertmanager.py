"""Posting alerts straight to every Alertmanager peer, each at its own pace."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from datetime import UTC, datetime

import aiohttp
from yarl import URL

from tailwatch import backoff
from tailwatch.publish.alerts import Alert, Alerts
from tailwatch.publish.report import Report
from tailwatch.settings import AlertmanagerSettings

log = logging.getLogger(__name__)

RESEND_EVERY = 30.0
FIRES_FOR = 240.0  # unless it is sent again
_TIMEOUT = 5.0


class Poster:
    """It resolves nothing when it stops: a daemon that has gone is no recovery."""

    def __init__(self, settings: AlertmanagerSettings) -> None:
        self.posts: Counter[str] = Counter(ok=0, error=0) if settings.urls else Counter()
        self._labels, self._alerts = settings.labels, Alerts()
        self._due = {url: asyncio.Event() for url in settings.urls}

    def update(self, report: Report) -> None:
        if self._due and self._alerts.update(report, time.time()):
            for due in self._due.values():
                due.set()

    async def run(self, session: aiohttp.ClientSession) -> None:
        async with asyncio.TaskGroup() as tasks:
            for url, due in self._due.items():
                tasks.create_task(self._serve(session, URL(url) / "api/v2/alerts", due))

    async def _serve(self, session: aiohttp.ClientSession, url: URL, due: asyncio.Event) -> None:
        delays, wait = backoff.delays(longest=RESEND_EVERY), RESEND_EVERY
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await due.wait()
            due.clear()
            if failure := await self._post(session, url):
                log.warning("cannot post alerts to %s: %s", url.with_user(None).origin(), failure)
                wait = next(delays)
            else:
                delays, wait = backoff.delays(longest=RESEND_EVERY), RESEND_EVERY
            self.posts["error" if failure else "ok"] += 1

    async def _post(self, session: aiohttp.ClientSession, url: URL) -> str:
        """Why it failed, if it did."""
        body = [self._entry(alert) for alert in self._alerts.read()]
        try:
            async with asyncio.timeout(_TIMEOUT), session.post(url, json=body) as response:
                return "" if response.ok else f"HTTP {response.status}"
        except (aiohttp.ClientError, TimeoutError) as error:
            return type(error).__name__  # its text may hold the URL's password

    def _entry(self, alert: Alert) -> dict[str, object]:
        runbook = f"docs/runbook.md#{alert.labels['alertname'].lower()}"
        return {
            "labels": self._labels | alert.labels,
            "annotations": {"summary": alert.summary, "runbook": runbook},
            "startsAt": _rfc_3339(alert.starts),
            "endsAt": _rfc_3339(alert.ended or time.time() + FIRES_FOR),
        }


def _rfc_3339(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
