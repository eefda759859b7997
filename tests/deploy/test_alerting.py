"""From the simulated exchange to a webhook, through the real programs."""

import asyncio
import contextlib
import re

from aiohttp import web

from tailwatch.alerting.alerts import HEARTBEAT
from tailwatch.core.serving import serving
from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tests.support.exchange import Exchange
from tests.support.live import (
    POSITIONS,
    TAILWATCH,
    Client,
    desk,
    free_port,
    process,
    running,
    until,
)
from tests.support.markets import minutes
from tests.support.monitoring import alertmanager, prometheus, query

LIMIT = "TailwatchLimitBreached"
SETTINGS = """
bybit = {{ rest_url = "{rest_url}", ws_url = "{ws_url}", stale_after = "10s" }}
listen = "{listen}"
state_dir = "{state}"
alertmanager.urls = {peers}
risk = {{ horizons = ["5m"], pairs = [], draws = 2048 }}
[portfolios.main]
positions = [{{ symbol = "BTCUSDT", size = 1 }}]
limits = [{{ measure = "var", horizon = "5m", confidence = 0.99, max_usd = {limit} }}]
"""


class Stack:
    """Daemons, Prometheus, Alertmanager, and the notifications that come out."""

    def __init__(self):
        self.notifications = []

    async def receive(self, request):
        self.notifications.append(await request.json())
        return web.Response()

    def heard(self, name):
        """The alerts' statuses in each notification of that name."""
        return [
            [a["status"] for a in n["alerts"]]
            for n in self.notifications
            if n["groupLabels"]["alertname"] == name
        ]

    async def inhibited(self):
        alerts = await self.alertmanager.json("/api/v2/alerts")
        return {alert["labels"]["alertname"] for alert in alerts if alert["status"]["inhibitedBy"]}

    @contextlib.asynccontextmanager
    async def running(self, folder, program, limit, replicas, direct):
        app = web.Application()
        app.router.add_post("/", self.receive)
        async with contextlib.AsyncExitStack() as stack:
            enter = stack.enter_async_context
            self.exchange = await enter(Exchange(minutes(), START + CRASH_AFTER - 600).serving())
            await enter(running(self.exchange.play()))
            webhook = await enter(serving(app, "127.0.0.1", 0))
            self.alertmanager = await enter(alertmanager(folder, program, f"http://{webhook}/"))
            clients = [Client(f"127.0.0.1:{free_port()}") for _ in range(replicas)]
            self.daemons = []
            for index, client in enumerate(clients):
                peers = [f"http://{self.alertmanager.address}"] * direct
                text = SETTINGS.format(
                    listen=client.address,
                    state=folder / str(index),
                    peers=peers,
                    limit=limit,
                    **self.exchange.urls,
                )
                (path := folder / f"{index}.toml").write_text(text)
                self.daemons.append(
                    stack.enter_context(process(*TAILWATCH, "run", "--config", path))
                )
            for client in clients:
                await until(client.ready)
            addresses = [client.address for client in clients]
            # Beside direct posts Prometheus lags, as a real one does, and resends meanwhile.
            scrape = "8s" if direct else "1s"
            self.prometheus = await enter(
                prometheus(folder, program, addresses, self.alertmanager.address, scrape)
            )
            await until(lambda: query(self.prometheus, f"count(tailwatch_ready) == {replicas}"))
            yield self


async def test_a_crash_notifies_once_for_two_daemons_and_later_resolves(tmp_path, program):
    async with Stack().running(tmp_path, program, limit=900, replicas=2, direct=True) as stack:
        assert stack.heard(LIMIT) == []
        stack.exchange.speed = 100
        await until(lambda: stack.exchange.now > START + CRASH_AFTER + 720)
        stack.exchange.speed = 1
        for name in (LIMIT, "TailwatchRiskSurge"):
            await until(
                lambda name=name: query(
                    stack.prometheus, f'ALERTS{{alertname="{name}",alertstate="firing"}}'
                )
            )
        await asyncio.sleep(5)
        stack.exchange.speed = 2_000
        await until(lambda: stack.exchange.now > START + CRASH_AFTER + 5 * 3600)
        stack.exchange.speed = 1
        await until(
            lambda: all(["resolved"] in stack.heard(name) for name in (LIMIT, "TailwatchRiskSurge"))
        )
        await asyncio.sleep(5)
        # Prometheus and both daemons sent these: a label out of step would make a second alert.
        assert stack.heard(LIMIT) == stack.heard("TailwatchRiskSurge") == [["firing"], ["resolved"]]
        assert stack.heard("TailwatchWatchdog")[0] == ["firing"]
        assert ["firing", "firing"] in stack.heard(HEARTBEAT)
        beats = {
            (n["groupLabels"]["alertname"], n["receiver"])
            for n in stack.notifications
            if n["commonLabels"].get("severity") == "none"
        }
        assert beats == {("TailwatchWatchdog", "watchdog"), (HEARTBEAT, "heartbeat")}


async def test_a_dead_feed_inhibits_and_a_killed_daemon_pages_and_neither_looks_like_recovery(
    tmp_path, program
):
    async with Stack().running(tmp_path, program, limit=1, replicas=1, direct=False) as stack:
        await until(lambda: stack.heard(LIMIT))
        stack.exchange.faults.muted.add("BTCUSDT")
        await until(lambda: stack.heard("TailwatchRiskStale"))
        assert LIMIT in await stack.inhibited()
        stack.daemons[0].kill()
        await until(lambda: stack.heard("TailwatchDown") and stack.heard("TailwatchAbsent"))
        await asyncio.sleep(15)
        pages = [n for n in stack.notifications if n["groupLabels"]["alertname"] == "TailwatchDown"]
        assert pages[0]["receiver"] == "pager"
        assert {a["status"] for n in stack.notifications for a in n["alerts"]} == {"firing"}
        assert await query(stack.prometheus, f'ALERTS{{alertname="{LIMIT}",alertstate="firing"}}')


async def test_a_broken_limit_pages_under_the_default_intervals_of_both_programs(tmp_path, program):
    stack, app = Stack(), web.Application()
    app.router.add_post("/", stack.receive)
    limits = [{"measure": "var", "horizon": "5m", "confidence": 0.99, "max_usd": 1}]
    async with (
        serving(app, "127.0.0.1", 0) as webhook,
        alertmanager(tmp_path, program, f"http://{webhook}/", defaults=True) as manager,
        desk(portfolios={"main": {"positions": POSITIONS, "limits": limits}}) as daemon,
        prometheus(tmp_path, program, [daemon.address], manager.address, defaults=True) as server,
    ):
        used = (await server.json("/api/v1/status/config"))["data"]["yaml"]
        assert set(re.findall(r"(?:scrape|evaluation)_interval: (\w+)", used)) == {"1m"}
        await until(lambda: stack.heard(LIMIT), 240)
        began = await query(
            server, 'last_over_time(ALERTS{alertstate="firing",severity="critical"}[9m])'
        )
    pages = [n["groupLabels"]["alertname"] for n in stack.notifications if n["receiver"] == "pager"]
    assert pages == [row["metric"]["alertname"] for row in began] == [LIMIT]
