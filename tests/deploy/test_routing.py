"""Where the real Alertmanager sends each alert, and which it holds back."""

import subprocess

import aiohttp
import pytest

from tests.support.live import free_port, until
from tests.support.monitoring import DEPLOY, alertmanager, load

RULES = load("prometheus/alerts.rules.yml")["groups"][0]["rules"]
RECEIVERS = {"critical": "pager", "warning": "desk", "info": "desk", "none": "watchdog"}
ROUTES = [
    *((r["alert"], r["labels"]["severity"], RECEIVERS[r["labels"]["severity"]]) for r in RULES),
    ("TailwatchHeartbeat", "none", "heartbeat"),
    ("TailwatchDaemonStale", "critical", "pager"),
    ("TailwatchDaemonStale", "warning", "desk"),
]


def alert(name, severity, **labels):
    return {"alertname": f"Tailwatch{name}", "severity": severity} | labels


MAIN = {"portfolio": "main", "horizon": "1h"}
ALERTS = {
    "watchdog": alert("Watchdog", "none"),
    "heartbeat": alert("Heartbeat", "none", daemon="a"),
    "hang": alert("DaemonStale", "critical", daemon="b"),
    "stale replica": alert("DaemonStale", "critical", daemon="c", **MAIN),
    "breach": alert("LimitBreached", "critical", measure="var", **MAIN),
    "near": alert("LimitNear", "warning", measure="var", **MAIN),
    "another limit near": alert("LimitNear", "warning", measure="cvar", **MAIN),
    "another horizon": alert("LimitBreached", "critical", portfolio="main", horizon="5m"),
    "another book": alert("LimitBreached", "critical", portfolio="other", horizon="1h"),
    "surge": alert("RiskSurge", "critical", portfolio="main"),
    "blocked": alert("HedgeBlocked", "critical", portfolio="main"),
    "down": alert("Down", "critical", instance="b"),
    "not ours": {"alertname": "DiskFull", "severity": "warning"},
}


def test_each_alert_reaches_its_one_receiver(program):
    settings = f"--config.file={DEPLOY / 'alertmanager' / 'alertmanager.yml'}"
    for name, severity, receiver in ROUTES:
        flags = (f"--verify.receivers={receiver}", f"alertname={name}", f"severity={severity}")
        command = [program("amtool"), "config", "routes", "test", settings, *flags]
        subprocess.run(command, check=True)


@pytest.mark.parametrize(
    ("cause", "hidden"),
    [
        (alert("FeedStale", "warning"), {"near"}),
        (alert("Absent", "critical"), {"near", "another limit near"}),
        (alert("RiskMissing", "warning", **MAIN), {"near", "stale replica"}),
        (
            alert("RiskStale", "critical", **MAIN),
            {"near", "another limit near", "breach", "surge", "stale replica"},
        ),
    ],
    ids=["no cause", "absent", "missing", "stale"],
)
async def test_only_what_an_alert_explains_is_inhibited(tmp_path, program, cause, hidden):
    async with alertmanager(tmp_path, program, f"http://127.0.0.1:{free_port()}/") as server:
        body = [{"labels": labels} for labels in (cause, *ALERTS.values())]
        url = f"http://{server.address}/api/v2/alerts"
        async with aiohttp.request("POST", url, json=body, raise_for_status=True):
            pass

        async def inhibited():
            held = [a["labels"] for a in await server.json("/api/v2/alerts?active=false")]
            return {name for name, labels in ALERTS.items() if labels in held}

        async def settled():
            return await inhibited() >= hidden

        await until(settled, 20)
        assert await inhibited() == hidden
