"""A firm, against the same positions held as one book, and against its members alone."""

from dataclasses import replace
from functools import cache

import pytest

from tailwatch.alerting.alerts import Alerts
from tailwatch.files.settings import validate_settings
from tailwatch.report.limits import limit_uses
from tailwatch.report.members import members_of, saved_together
from tailwatch_engine import InputError
from tests.daemon.alerting.test_alerts import firing
from tests.support.accounts import KEYS, keys_of
from tests.support.markets import minutes
from tests.support.options import key_of
from tests.support.reports import report_of

LONG = [{"symbol": "BTCUSDT", "size": 2}, {"symbol": "SOLUSDT", "size": 300}]
SHORT = [{"symbol": "BTCUSDT", "size": -2}, {"symbol": "ETHUSDT", "size": 5}]
PUTS = [{"symbol": key_of(30, 85_000), "size": -3}]
LIMITS = [
    {"measure": "leverage", "max_ratio": 2, "note": "Agreed in 2026"},
    {"measure": "gross", "max_equity_share": 10},
    {"measure": "exposure", "coin": "sol", "max_usd": 1e4},
    {"measure": "exposure", "max_usd": 1e6},
    {"measure": "vega", "max_usd": 1e3},
    {"measure": "gamma", "coin": "ETH", "max_usd": 1e3},
    {"measure": "var", "horizon": "5m", "confidence": 0.99, "max_usd": 1},
]
BOOKS = {
    "firm": {"members": ["long", "rest"], "limits": LIMITS},
    "rest": {"members": ["short", "puts"]},
    "long": {"positions": LONG, "equity_usd": 5e4},
    "short": {"positions": SHORT, "equity_usd": 3e4},
    "puts": {"positions": PUTS, "equity_usd": 2e4},
    "one": {"positions": LONG + SHORT + PUTS},
}


@cache
def report():
    return report_of(minutes(), portfolios=BOOKS, risk={"horizons": ["5m"], "draws": 2048})


def test_a_firm_has_the_risk_of_its_positions_together_and_its_members_parts_sum_to_it():
    firm, one = map(report().held_by, ("firm", "one"))
    assert firm.measures[-1].cvar == pytest.approx(one.measures[-1].cvar, rel=1e-5)
    members = members_of(report(), 300, firm)
    assert [each.name for each in members] == ["long", "rest"]
    assert sum(m.part[0.99] for m in members) == pytest.approx(firm.measures[-1].cvar, rel=1e-5)
    alone = sum(report().held_by(name).measures[-1].cvar for name in ("long", "rest"))
    assert saved_together(members)[0.99] == pytest.approx(alone - firm.measures[-1].cvar, rel=1e-4)
    assert all(each.part[0.99] < each.alone[0.99] for each in members)


def test_each_limit_reads_its_own_figure_and_nothing_is_netted_across_members():
    gross = sum(report().held_by(name).exposure.gross for name in ("long", "short", "puts"))
    assert gross > 2 * report().held_by("one").exposure.gross
    greeks, prices = report().snapshot.greeks["puts"]["BTC"].total, report().prices
    expected = [gross / 1e5, gross, 300 * prices["SOLUSDT"], greeks.delta, -greeks.vega, 0]
    assert [use.value for use in limit_uses(report())][:6] == pytest.approx(expected, rel=1e-6)


def test_a_breach_pages_with_its_dollars_and_note_and_says_why_no_hedge_comes():
    alerts = Alerts()
    firing(alerts, report(), 0)
    by_measure = {each.labels.get("measure"): each for each in alerts.read()}
    gross = report().held_by("firm").exposure.gross
    assert by_measure["leverage"].summary.endswith(f"2×, with ${gross:,.0f} held. Agreed in 2026")
    assert by_measure["leverage"].proposal == "no hedge can mend this limit"
    assert by_measure["exposure"].labels["coin"] == "SOL"
    assert by_measure["exposure"].summary.endswith("against $10,000")
    assert "belong to the firm's members" in by_measure["var"].proposal


def test_a_member_with_no_equity_leaves_the_firms_unknown():
    books = {**report().books, "short": replace(report().books["short"], equity=None)}
    assert (report().equity("firm"), replace(report(), books=books).equity("firm")) == (1e5, None)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"rest": {"members": ["firm"]}}, "contains itself: firm > rest > firm"),
        ({"rest": {"members": ["long"]}}, "long would be counted twice"),
        ({"long": {"account": "a"}, "puts": {"account": "same"}}, "account:a of long and of puts"),
        ({"rest": {"members": ["shrot"]}}, "no portfolio shrot; did you mean short"),
        ({"rest": {"members": ["short"], "equity_usd": 1}}, "leave out equity_usd"),
        ({"puts": {"positions": PUTS}}, "leverage needs puts's equity_usd"),
        ({"one": {"limits": [{"measure": "gross", "coin": "BTC", "max_usd": 1}]}}, "takes no coin"),
        ({"one": {"limits": [{"measure": "margin_rate", "max_ratio": 3}]}}, "at most 1"),
        (
            {
                "rest": {
                    "members": ["short"],
                    "limits": [{"measure": "margin_rate", "max_ratio": 1}],
                }
            },
            "never pooled",
        ),
    ],
)
def test_a_firm_that_would_mislead_is_refused_by_name(changes, fault):
    accounts = {"a": KEYS, "same": KEYS, "other": keys_of("other")}
    with pytest.raises(InputError, match=fault):
        validate_settings({"portfolios": BOOKS | changes, "accounts": accounts}, "test")


def test_a_firm_is_served_with_its_members_and_only_they_are_in_the_totals():
    first, second = (
        validate_settings({"portfolios": BOOKS, "shard": f"{n}/2"}, "test") for n in (1, 2)
    )
    assert (list(first.served), list(second.served)) == (list(BOOKS)[:-1], ["one"])
    assert first.counted == {"long", "short", "puts", "one"}
