"""What the daemon tells Alertmanager and systemd."""

import asyncio
import contextlib
import socket
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from tailwatch.alerting import alertmanager
from tailwatch.alerting.alerts import Alerts
from tailwatch.books.book import Book
from tailwatch.core.serving import serving
from tailwatch.core.tasks import TaskSet
from tailwatch.limits.measure import LIMIT_BREACHED
from tailwatch.market.health import FeedHealth
from tailwatch.report.margins import MarginFigures
from tailwatch.report.proposals import HedgingState, Order, OwnHedge, Unhedged, Unneeded
from tailwatch.report.report import Report
from tailwatch.service.monitor_driver import MonitorDriver
from tailwatch.service.systemd import SystemdNotifier
from tailwatch.settings.books import LimitSettings, PortfolioSettings
from tailwatch.settings.sections import AlertmanagerSettings
from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.monitor.snapshot import SlowStatus
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.results import PortfolioRisk
from tests.support.gate import Gate
from tests.support.live import POSITIONS, desk, free_port, until

LIMIT = {"measure": "var", "horizon": "5m", "confidence": 0.99, "max_usd": 1}
HEARTBEAT, STALE = "TailwatchHeartbeat", "TailwatchDaemonStale"


class OneLimit:
    """As much of a report as the alerts read."""

    alarms, hedging, source, horizons = AlarmState(), HedgingState(), "bybit", ()
    crash_status = SlowStatus()
    feed = FeedHealth()

    def __init__(self, value, cause=None, updated=1, age=0, peers=(), listen="127.0.0.1:9753"):
        self.snapshot, self._value, self._cause, self.age = self, value, cause, age
        self.books, self.key_expiries = {"main": Book("settings")}, {}
        self.margins = {"main": MarginFigures(None, None, None, None, None, (), {})}
        self.updated = {("main", 300): updated}
        self.settings = SimpleNamespace(
            listen=listen,
            shard="1/2",
            scenarios={},
            served={"main": PortfolioSettings(limits=[LIMIT])},
            bybit=SimpleNamespace(stale_after=600),
            alertmanager=AlertmanagerSettings(urls=peers),
        )

    calendar_left = next_event = None
    held_by, _doubts_a_member = Report.held_by, Report._doubts_a_member
    config = SimpleNamespace(horizons=[300])
    in_doubt, guarded = Report.in_doubt, Report.guarded
    _is_doubted_now, doubted_in_stress = Report._is_doubted_now, frozenset()
    risks_of, results_of, margin_of = Report.risks_of, Report.results_of, Report.margin_of

    def scenarios(self):
        return []

    def risks(self):
        missing = self._cause and Missing(self._cause, "why")
        measures = () if self._value is None else (Measure(0.99, self._value, 0, {}),)
        return [(SimpleNamespace(horizon=300), PortfolioRisk("main", missing, measures))]


def firing(alerts, report, now):
    alerts.update(report, now)
    return {a.labels["alertname"]: a for a in alerts.read() if not a.ended}


@pytest.mark.parametrize(
    ("reason", "name", "severity"),
    [
        ("calm", "TailwatchHedgeUnneeded", "warning"),
        ("uncovered", "TailwatchHedgeLeftBehind", "critical"),
    ],
)
def test_a_hedge_that_should_be_lifted_alerts_with_its_orders(reason, name, severity):
    orders = [Order("linear", "BTCUSDT", "Buy", "0.5")]
    unneeded = Unneeded(reason, "why", 5e4, orders, is_posted=False)
    alerts, report = Alerts(), OneLimit(0)
    report.hedging = HedgingState(own={"main": OwnHedge({}, {}, 0, unneeded)})
    assert name not in firing(alerts, report, 0)
    alert = firing(alerts, report, 16)[name]
    assert (alert.labels["severity"], alert.summary[-15:]) == (severity, "Buy 0.5 BTCUSDT")


def test_a_hedge_in_doubt_and_a_wrong_clock_alert_once_they_have_lasted():
    alerts, report, names = Alerts(), OneLimit(0), {"TailwatchHedgeInDoubt", "TailwatchClockWrong"}
    report.hedging = HedgingState(own={"main": OwnHedge({}, {}, 0, None, "why")})
    report.feed = FeedHealth(clock_offset=-120)
    assert [names & firing(alerts, report, now).keys() for now in (0, 61)] == [set(), names]
    report.source = "replay"
    assert "TailwatchClockWrong" not in firing(alerts, report, 62)


class Peer:
    """Stands for Alertmanager, or for what is in front of it."""

    def __init__(self, answer=web.Response):
        self.answer, self.posts = answer, []

    def firing(self):
        """By name, in the latest post."""
        return {
            alert["labels"]["alertname"]: alert
            for alert in (self.posts[-1] if self.posts else ())
            if datetime.fromisoformat(alert["endsAt"]).timestamp() > time.time()
        }

    @contextlib.asynccontextmanager
    async def serving(self):
        async def receive(request):
            if (request.method, request.path) != ("POST", "/api/v2/alerts"):
                return web.Response()
            self.posts.append(await request.json())
            return self.answer()

        app = web.Application()
        app.router.add_route("*", "/{path:.*}", receive)
        async with serving(app, "127.0.0.1", 0) as address:
            yield f"http://{address}"


@contextlib.asynccontextmanager
async def posting_to(peer):
    async with (
        peer.serving() as url,
        aiohttp.ClientSession() as session,
        asyncio.TaskGroup() as tasks,
    ):
        alertmanager_client = alertmanager.AlertmanagerClient(session, tasks := TaskSet(tasks))
        alertmanager_client.update(OneLimit(2, peers=[url]))
        yield alertmanager_client, url
        tasks.keep_running({})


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
        (1_005, 0.5),
        (1_007, 0.5),
        (1_295, 0.5),
        (1_315, 0.5),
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


def test_a_figure_that_goes_stale_is_reported_under_this_daemons_name_and_resolved_at_once():
    alerts, stale = Alerts(), OneLimit(None, Cause.STALE, updated=100)
    assert STALE not in firing(alerts, stale, 160)
    alert = firing(alerts, stale, 180)[STALE]
    assert alert.labels == {"alertname": STALE, "severity": "critical", "portfolio": "main"} | {
        "horizon": "5m",
        "daemon": f"{socket.gethostname()}/127.0.0.1:9753",
        "shard": "1/2",
    }
    assert "80 s old (stale: why)" in alert.summary
    assert alerts.update(OneLimit(0.5, updated=181), 181)
    assert (alert in alerts.read(), alert.ended) == (True, 181)


def test_a_figure_that_is_never_published_is_reported_though_its_cause_keeps_changing():
    alerts = Alerts()
    for now, cause in ((1, Cause.LOADING), (300, Cause.FIT_FAILED), (600, Cause.STALE)):
        assert STALE not in firing(alerts, OneLimit(None, cause, updated=None), now)
    alert = firing(alerts, OneLimit(None, Cause.LOADING, updated=None), 620)[STALE]
    assert alert.labels["severity"] == "warning"
    assert STALE not in firing(alerts, OneLimit(0.5), 621)
    # The wait begins again.
    assert STALE not in firing(alerts, OneLimit(None, Cause.LOADING, updated=None), 622)


def test_a_limit_that_stays_unknown_alerts_with_the_cause():
    alerts, name = Alerts(), "TailwatchLimitUnknown"
    for now, value in ((0, None), (200, 0.5), (201, None), (500, None)):
        assert name not in firing(alerts, OneLimit(value, Cause.SHORT_HISTORY), now)
    alert = firing(alerts, OneLimit(None, Cause.SHORT_HISTORY), 501)[name]
    assert alert.summary == "main: the limit on 5m var 0.99 is not being watched: why"
    assert alert.labels == {"alertname": name, "severity": "warning", "portfolio": "main"} | {
        "measure": "var",
        "horizon": "5m",
        "confidence": "0.99",
    }
    assert name not in firing(alerts, OneLimit(0.5), 502)


def test_lasting_doubt_alerts_and_missing_figures_do_not_end_it():
    alerts, seen = Alerts(), []
    for now, value, unsure in (
        (0, 0.5, "?"),
        (299, 0.5, "?"),
        (300, 0.5, "?"),
        (400, None, ""),
        (401, 0.5, ""),
    ):
        report = OneLimit(value)
        report.books = {"main": Book("account", unsure=unsure)}
        seen.append("TailwatchRiskInDoubt" in firing(alerts, report, now))
    assert seen == [False, False, True, True, False]


def test_replicas_share_their_limits_alerts_but_not_their_heartbeats():
    one, two = (firing(Alerts(), OneLimit(2, listen=f"127.0.0.1:{port}"), 1) for port in (1, 2))
    assert one[LIMIT_BREACHED].labels == two[LIMIT_BREACHED].labels
    assert one[HEARTBEAT].labels != two[HEARTBEAT].labels


@pytest.mark.parametrize(("updated", "slow", "hung"), [(1, 29, 31), (None, 119, 121)])
def test_a_hang_ends_the_heartbeat_and_resolves_nothing_else(updated, slow, hung):
    alerts = Alerts()
    for age, name in ((slow, HEARTBEAT), (hung, STALE), (900, STALE)):
        report = OneLimit(2, updated=updated, age=age)
        assert firing(alerts, report, age).keys() == {name, LIMIT_BREACHED}


async def test_a_running_daemon_posts_a_hang_and_a_dead_feed_and_the_end_of_each(monkeypatch):
    monkeypatch.setattr("tailwatch.alerting.alerts.STALE_AFTER", 1, raising=False)
    peer, refreshes = Peer(), Gate(monkeypatch, MonitorDriver, "step")
    async with (
        peer.serving() as url,
        desk(alertmanager={"urls": [url]}, bybit={"stale_after": "3s"}) as client,
    ):
        await until(lambda: peer.firing().keys() == {HEARTBEAT})
        with refreshes:
            await until(lambda: peer.firing().keys() == {STALE}, 40)
            assert "has not recomputed risk" in peer.firing()[STALE]["annotations"]["summary"]
        await until(lambda: peer.firing().keys() == {HEARTBEAT})
        client.exchange.faults.muted.add("BTCUSDT")
        await until(lambda: peer.firing().keys() == {HEARTBEAT, STALE})
        assert peer.firing()[STALE]["labels"]["portfolio"] == "main"


@pytest.mark.parametrize(
    ("answer", "logged"),
    [
        *[({"status": s, "headers": {"Location": "/new"}}, f"HTTP {s}") for s in (301, 302, 303)],
        ({"text": "<h1>Sign in</h1>", "content_type": "text/html"}, "a web page answered"),
    ],
)
async def test_a_post_that_a_proxy_swallows_is_counted_and_logged(answer, logged, caplog):
    async with posting_to(Peer(lambda: web.Response(**answer))) as (alertmanager_client, _):
        await until(alertmanager_client.posts.total)
    assert (alertmanager_client.posts["ok"], logged in caplog.text) == (0, True)


async def test_a_busy_peer_is_left_alone_but_not_until_its_alerts_lapse(monkeypatch):
    monkeypatch.setattr(alertmanager, "RESEND_EVERY", 1.5)
    times = []

    def busy():
        times.append(time.monotonic())
        return web.Response(status=429, headers={"Retry-After": "3600"})

    async with posting_to(Peer(busy)):
        await until(lambda: len(times) > 1)
    assert times[1] - times[0] > 1.4


async def test_a_peer_that_a_reload_adds_hears_at_once(monkeypatch):
    monkeypatch.setattr(alertmanager, "RESEND_EVERY", 3600)
    added = Peer()
    async with added.serving() as url, posting_to(Peer()) as (alertmanager_client, first):
        alertmanager_client.update(OneLimit(2, peers=[first, url]))
        await until(lambda: LIMIT_BREACHED in added.firing(), 20)


async def test_no_alert_ends_before_it_starts_when_the_clock_is_set_back(monkeypatch):
    monkeypatch.setattr(alertmanager, "RESEND_EVERY", 0.1)
    async with posting_to(peer := Peer()):
        await until(peer.firing)
        monkeypatch.setattr(alertmanager, "time", SimpleNamespace(time=lambda: time.time() - 3600))
        await until(lambda: not peer.firing())
    assert [alert["startsAt"] <= alert["endsAt"] for alert in peer.posts[-1]] == [True, True]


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
        "simulated": "true",
        "portfolio": "main",
    } | {"measure": "var", "horizon": "5m", "confidence": "0.99"}
    assert first["annotations"]["summary"].startswith("[SIMULATED] main: ")
    assert (first["startsAt"], first["endsAt"] < last["endsAt"]) == (last["startsAt"], True)
    assert (
        datetime.fromisoformat(last["endsAt"]) - datetime.now(UTC)
    ).total_seconds() == pytest.approx(240, abs=60)


async def test_systemd_hears_readiness_once_and_only_then_the_watchdog(tmp_path, monkeypatch):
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
    ready = next(place for place, lines in enumerate(heard) if "READY=1" in lines)
    assert ["WATCHDOG=1" in lines for lines in heard] == [n >= ready for n in range(len(heard))]
    assert "loading" in heard[0][0]
    assert [lines[0] for lines in heard if "READY=1" in lines] == ["STATUS=risk is published"]


def test_a_book_that_never_loads_does_not_run_out_systemds_start_timeout(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", path := str(tmp_path / "notify"))
    report, notifier, ready = OneLimit(None, Cause.LOADING), SystemdNotifier(), []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path)
        for minute in (0, 9, 11, 12):
            report.made = time.monotonic() + 60 * minute
            notifier.update(report)
            ready.append(b"READY=1" in systemd.recv(999))
    assert ready == [False, False, True, False]


def test_the_daemon_says_what_keeps_a_hedge_from_being_made():
    alerts, report = Alerts(), OneLimit(0.5)
    report.books, report.key_expiries = {"main": Book("account", unsure="why")}, {"a": 15 * 86_400}
    report.hedging = HedgingState(unhedged={"main": Unhedged("storage", "the disk is full", 29)})
    assert firing(alerts, report, 1_000).keys() == {HEARTBEAT}
    report.key_expiries = {"a": 86_400}
    report.hedging = HedgingState(unhedged={"main": Unhedged("storage", "the disk is full", 31)})
    fired = firing(alerts, report, 1_181)
    assert fired["TailwatchBreachUnhedged"].summary.endswith("the disk is full")
    assert fired["TailwatchPositionsUnsure"].labels["portfolio"] == "main"
    assert fired["TailwatchKeyExpiring"].summary == "The API key of a expires in 1.0 days"


def test_a_margin_rate_and_a_lasting_gap_have_alerts_of_their_own():
    report, alerts = OneLimit(0), Alerts()
    report.settings.served["main"] = PortfolioSettings(
        limits=[LimitSettings(measure="margin_rate", max_ratio=0.5)]
    )
    margin = Margin("cross", 1e5, 6e4, 4e4, 0.6)
    report.margins = {"main": MarginFigures(margin, -2_500, None, None, None, (), {})}
    first, later = firing(alerts, report, 1_000), firing(alerts, report, 1_301)
    assert first.keys() == {HEARTBEAT, "TailwatchMarginRateHigh"}
    assert first["TailwatchMarginRateHigh"].labels == {
        "alertname": "TailwatchMarginRateHigh",
        "severity": "critical",
        "portfolio": "main",
        "measure": "margin_rate",
    }
    assert "-2,500 dollars" in later["TailwatchMarginGap"].summary
