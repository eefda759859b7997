"""What the daemon tells Alertmanager and systemd."""

import asyncio
import socket
from datetime import UTC, datetime

import pytest
from aiohttp import web

from tailwatch.publish import alertmanager
from tailwatch.publish.alerts import LIMIT_BREACHED, Alerts
from tailwatch.publish.proposals import HedgingState
from tailwatch.publish.report import LimitUse
from tailwatch.serving import serving
from tailwatch.settings.books import LimitSettings
from tailwatch_engine.alarms.incidents import AlarmState
from tests.support.live import POSITIONS, desk, free_port, until

LIMIT = {"measure": "var", "horizon": "5m", "confidence": 0.99, "max_usd": 1}


class OneLimit:
    """As much of a report as the alerts read."""

    alarms, hedging = AlarmState(), HedgingState()

    def __init__(self, value):
        self.snapshot, self._value = self, value

    def limits(self):
        return [LimitUse("main", LimitSettings(**LIMIT), 300, 1, self._value)]


def test_a_limits_alert_outlasts_a_dip_and_unknown_figures_and_falls_silent_before_it_is_resolved():
    alerts, states = Alerts(), []
    for now, value in (
        (1, None),
        (2, 1.5),
        (20, 0.5),
        (25, 1.2),
        (50, None),
        (900, None),
        (920, 0.5),
        (931, 0.5),
        (990, 0.5),
        (992, 0.5),
        (1_280, 0.5),
        (1_300, 0.5),
    ):
        alerts.update(OneLimit(value), now)
        states.append(
            next(
                (
                    (a.starts, a.ended)
                    for a in alerts.read()
                    if a.labels["alertname"] == LIMIT_BREACHED
                ),
                None,
            )
        )
    assert states == [
        None,
        (2, None),
        None,
        *[(2, None)] * 3,
        *[None] * 3,
        (2, 931),
        (2, 931),
        None,
    ]


async def test_each_peer_is_retried_and_resent_to_on_its_own(monkeypatch):
    monkeypatch.setattr(alertmanager, "RESEND_EVERY", 0.5)
    posts = []

    async def receive(request):
        posts.append(
            [
                alert
                for alert in await request.json()
                if alert["labels"]["alertname"] == LIMIT_BREACHED
            ]
        )
        return web.Response(status=500 if len(posts) < 3 else 200)

    app = web.Application()
    app.router.add_post("/prefix/api/v2/alerts", receive)
    async with serving(app, "127.0.0.1", 0) as peer:
        peers = {
            "urls": [f"http://127.0.0.1:{free_port()}", f"http://{peer}/prefix"],
            "labels": {"site": "a"},
        }
        async with desk(
            portfolios={"main": {"positions": POSITIONS, "limits": [LIMIT]}}, alertmanager=peers
        ) as client:
            await until(lambda: sum(map(len, posts)) >= 4)
            await client.when("alert_posts_total", result="ok")
    first, *_, last = (post[0] for post in posts if post)
    assert first["labels"] == {
        "alertname": LIMIT_BREACHED,
        "severity": "critical",
        "site": "a",
        "portfolio": "main",
    } | {"measure": "var", "horizon": "5m", "confidence": "0.99"}
    assert (first["startsAt"], first["endsAt"] < last["endsAt"]) == (last["startsAt"], True)
    assert (
        datetime.fromisoformat(last["endsAt"]) - datetime.now(UTC)
    ).total_seconds() == pytest.approx(240, abs=60)


async def test_systemd_hears_the_watchdog_and_then_readiness_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", path := str(tmp_path / "notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path)
        systemd.setblocking(False)
        async with desk(ready=False) as client, asyncio.timeout(200):
            heard = []
            while not any("READY=1" in lines for lines in heard[:-3]):
                heard.append(
                    (await asyncio.get_running_loop().sock_recv(systemd, 999)).decode().splitlines()
                )
            assert await client.ready()
    assert all("WATCHDOG=1" in lines for lines in heard)
    assert "loading" in heard[0][1]
    assert [lines[1] for lines in heard if "READY=1" in lines] == ["STATUS=risk is published"]
