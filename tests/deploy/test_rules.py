"""The Prometheus rules, under promtool."""

import re
import subprocess

import pytest
import yaml

from tailwatch.alerting.alerts import alert_name
from tailwatch.limits.measure import LIMIT_BREACHED, MEASURES
from tailwatch_engine.alarms.kinds import POLICIES
from tailwatch_engine.core.times import parse_duration
from tests.support.monitoring import DEPLOY, load

RULES = {rule["alert"]: rule for rule in load("prometheus/alerts.rules.yml")["groups"][0]["rules"]}
GROUPS = ("tailwatch.alerts", "tailwatch.recording")
CASES = sorted((DEPLOY / "prometheus" / "tests").glob("*.yml"))
SCENES = [scene for path in CASES for scene in load(path)["tests"]]
MAIN, ERRORS = '{portfolio="main"}', '{result="error",job="tailwatch",instance="a"}'
DOWN = 'up{job="tailwatch",instance="b"}'
SERVED = 'tailwatch_risk_unavailable{portfolio="main",horizon="1h",reason="stale"}'


def test_promtool_passes_every_case(program):
    subprocess.run(
        [program("promtool"), "check", "config", DEPLOY / "prometheus" / "prometheus.yml"],
        check=True,
    )
    subprocess.run([program("promtool"), "test", "rules", *CASES], check=True)


def test_every_alert_has_a_runbook_entry():
    runbook = (DEPLOY.parent / "docs" / "runbook.md").read_text()
    entries = set(re.findall(r"^## (Tailwatch\w+)$", runbook, re.MULTILINE))
    assert entries == {*RULES, "TailwatchHeartbeat", "TailwatchDaemonStale"}
    for name, rule in RULES.items():
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"
        assert rule["labels"]["severity"] in ("critical", "warning", "info", "none")


def test_each_kind_of_alarm_has_a_rule_with_the_daemons_own_severity():
    assert [RULES[alert_name(kind)]["labels"]["severity"] for kind in POLICIES] == [
        p.severity for p in POLICIES.values()
    ]


def daemon_is_missing(scene, minute):
    """Whether all of its series are stale, or there are none."""
    assert scene["interval"] == "1m"
    for series in scene["input_series"]:
        live = []
        for term in str(series["values"]).split():
            value, _, times = term.partition("x")
            if value == "_":
                live += (live[-1:] or [False]) * int(times or 1)
            else:
                live += [value != "stale"] * (int(times or 0) + 1)
        if series["series"].startswith("tailwatch_") and live[min(minute, len(live) - 1)]:
            return False
    return True


@pytest.mark.parametrize("name", RULES)
def test_the_cases_show_each_alert_firing_without_its_daemon_and_resolving(name):
    outlasts = resolves = False
    for scene in SCENES:
        checks = {
            int(check["eval_time"].removesuffix("m")): check["exp_alerts"]
            for check in scene.get("alert_rule_test", ())
            if check["alertname"] == name
        }
        firing = [minute for minute, alerts in checks.items() if alerts]
        outlasts |= any(daemon_is_missing(scene, minute) for minute in firing)
        resolves |= any(not checks[later] for at in firing for later in checks if later > at)
    assert (outlasts, resolves) == (True, name != "TailwatchWatchdog")


@pytest.fixture
def story(program, tmp_path):
    """Asserts how often an alert begins in 20 minutes, and whether it fires at their end.

    Each series is a function of the second, which gives None while it is absent.
    """

    def check(name, series, begins, at_end, scrape=5, evaluation=5, alerts_first=False):
        firing = f'count(ALERTS{{alertname="{name}",alertstate="firing"}})'
        expected = {
            f"ceil(changes(({firing} or vector(0))[25m:5s]) / 2)": begins,
            f"{firing} or vector(0)": int(at_end),
        }
        inputs = []
        for selector, value in ({"tailwatch_info": lambda _: 1} | series).items():
            values = [value(second) for second in range(0, 1201, scrape)]
            text = " ".join("stale" if v is None else str(int(v)) for v in values)
            inputs.append({"series": selector, "values": text})
        checks = [
            {"expr": expr, "eval_time": "20m", "exp_samples": [{"labels": "{}", "value": value}]}
            for expr, value in expected.items()
        ]
        files = [DEPLOY / "prometheus" / f"{kind}.rules.yml" for kind in ("recording", "alerts")]
        case = {
            "rule_files": list(map(str, files)),
            "evaluation_interval": f"{evaluation}s",
            "group_eval_order": sorted(GROUPS, reverse=not alerts_first),
            "tests": [
                {"interval": f"{scrape}s", "input_series": inputs, "promql_expr_test": checks}
            ],
        }
        (path := tmp_path / "case.yml").write_text(yaml.safe_dump(case))
        subprocess.run([program("promtool"), "test", "rules", path], check=True)

    return check


def trading(second):
    """One scrape in 17 meets the block that follows a trade."""
    return second % 85 == 0


FLAPS = {
    "a price that ticks every 45 s": (lambda s: s % 45 >= 10, 1, True),
    "every other scrape": (lambda s: s % 10 == 0, 1, True),
    "55 s in every three minutes": (lambda s: s % 180 < 55, 1, True),
    "a busy account's first two minutes": (lambda s: s < 120 or trading(s), 0, False),
    "two reconnections": (lambda s: 100 <= s < 165 or 400 <= s < 465, 0, False),
    "an outage, and then trades": (lambda s: s < 400 or trading(s), 1, False),
}


@pytest.mark.parametrize("flap", FLAPS)
def test_a_block_that_flaps_pages_once_and_a_brief_one_never(story, flap):
    blocked, *expected = FLAPS[flap]
    story("TailwatchHedgeBlocked", {f"tailwatch_hedge_blocked{MAIN}": blocked}, *expected)


@pytest.mark.parametrize("flap", ["every other scrape", "two reconnections"])
def test_unsure_positions_alert_when_they_flap_but_not_for_a_reconnection(story, flap):
    unsure, *expected = FLAPS[flap]
    story("TailwatchPositionsUnsure", {f"tailwatch_positions_unsure{MAIN}": unsure}, *expected)


def test_an_unhedged_breach_is_one_alert_through_changes_of_reason_and_a_hang(story):
    def because(reason, start, end):
        name = f'tailwatch_breach_unhedged_seconds{{portfolio="main",reason="{reason}"}}'
        return {name: lambda s: s if start <= s < end else None}

    series = because("prices", 10, 100) | because("no_trade", 100, 200)
    series |= {SERVED: lambda s: 200 <= s < 300} | because("unfilled", 300, 400)
    story("TailwatchBreachUnhedged", series, 1, False)


def test_a_key_replaced_by_one_that_never_expires_resolves_its_alert(story):
    series = {'tailwatch_key_expiry_seconds{account="live"}': lambda s: 9000 if s < 300 else None}
    story("TailwatchKeyExpiring", series, 1, False)


def test_a_hang_does_not_resolve_a_block(story):
    series = {f"tailwatch_hedge_blocked{MAIN}": lambda s: s < 400 or None}
    story("TailwatchHedgeBlocked", series | {SERVED: lambda s: s >= 400}, 1, True)


@pytest.mark.parametrize(
    ("errors", "begins"),
    [
        pytest.param(lambda s: 0, 0, id="none"),
        pytest.param(lambda s: 3 if s > 60 else None, 1, id="from its first scrape"),
        pytest.param(lambda s: 0 if s < 60 else 3 if s > 600 else None, 1, id="while unscraped"),
        pytest.param(lambda s: None if 400 < s < 800 else 3, 1, id="old ones, after a gap"),
    ],
)
def test_each_failed_hedge_post_alerts_once(story, errors, begins):
    series = {f"tailwatch_hedge_posts_total{ERRORS}": errors, DOWN: lambda s: s < 1000}
    story("TailwatchHedgePostsFailing", series, begins, False)


def test_a_restart_does_not_hide_as_many_failed_hedge_posts_again(story):
    series = {
        f"tailwatch_hedge_posts_total{ERRORS}": lambda s: 1,
        'process_start_time_seconds{job="tailwatch",instance="a"}': lambda s: 600 * (s > 600),
    }
    story("TailwatchHedgePostsFailing", series, 2, False)


@pytest.mark.parametrize(("lasts", "alerts"), [(40, False), (9999, True)])
def test_failed_alert_posts_alert_only_if_they_go_on(story, lasts, alerts):
    series = {f"tailwatch_alert_posts_total{ERRORS}": lambda s: min(s, lasts) // 35}
    story("TailwatchAlertPostsFailing", series, int(alerts), alerts)


def test_a_daemon_that_cannot_be_scraped_is_not_called_stale(story):
    updated = 'tailwatch_risk_updated_timestamp_seconds{portfolio="main",horizon="1h"}'
    series = {updated: lambda s: s if s < 100 else None, DOWN: lambda s: s < 100}
    story("TailwatchRiskStale", series, 0, False)


@pytest.mark.parametrize(
    ("name", "metric", "value"),
    [
        ("TailwatchPositionUnpriced", "position_unpriced", 1),
        ("TailwatchDelisting", "delisting_seconds", 100),
        ("TailwatchBreachUnhedged", "breach_unhedged_seconds", 100),
    ],
)
def test_a_dead_replica_does_not_hold_an_alert_that_a_live_one_ended(story, name, metric, value):
    series = {f"tailwatch_{metric}{MAIN}": lambda s: value if 60 < s < 300 else None}
    story(name, series | {DOWN: lambda s: 0, SERVED: lambda s: 0}, 1, False)


def test_every_group_sets_its_interval_and_every_range_of_scrapes_holds_two_a_minute_apart():
    for path in (DEPLOY / "prometheus").glob("*.rules.yml"):
        for group in load(path)["groups"]:
            assert group["interval"] == "5s"
            text = " ".join(rule["expr"] for rule in group["rules"])
            spans = re.findall(r"\btailwatch_\w+(?:{[^}]*})?\[(\w+)\]", text)
            assert all(parse_duration(span) > 120 for span in spans)


@pytest.mark.parametrize(
    ("measure", "name"),
    [("a_new_one", LIMIT_BREACHED), *((name, m.alert) for name, m in MEASURES.items())],
)
def test_a_limit_alerts_though_its_recording_is_a_minute_old(story, measure, name):
    series = {f'tailwatch_limit_use_ratio{{portfolio="main",measure="{measure}"}}': lambda s: 2}
    story(name, series, 1, True, scrape=60, evaluation=60, alerts_first=True)


@pytest.mark.parametrize(("stops_at", "alerts"), [(9999, False), (600, True)])
@pytest.mark.parametrize("evaluation", [5, 60])
def test_the_wait_for_a_scrape_does_not_make_risk_stale(story, evaluation, stops_at, alerts):
    updated = 'tailwatch_risk_updated_timestamp_seconds{portfolio="main",horizon="1h"}'
    series = {updated: lambda s: min(s, stops_at) - 8, SERVED: lambda s: s > stops_at}
    story("TailwatchRiskStale", series, int(alerts), alerts, 60, evaluation, alerts_first=True)


@pytest.mark.parametrize(("first_scrape", "alerts"), [(65, False), (9999, True)])
def test_a_new_prometheus_waits_for_its_first_scrape(story, first_scrape, alerts):
    series = {"tailwatch_info": lambda s: s >= first_scrape or None}
    story("TailwatchAbsent", series, int(alerts), alerts)


def test_failed_alert_posts_alert_though_scrapes_are_a_little_over_a_minute_apart(story):
    series = {f"tailwatch_alert_posts_total{ERRORS}": lambda s: s // 35}
    story("TailwatchAlertPostsFailing", series, 1, True, scrape=65)
