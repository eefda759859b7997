"""A desk is told of a release beforehand, and is not hedged for it."""

from dataclasses import replace

import pytest

from tailwatch.alerting.alerts import Alerts
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import DAY, MINUTE, format_time
from tests.daemon.alerting.test_alerts import Peer, firing
from tests.support.hedging import LIMIT, SECRET, Inbox
from tests.support.live import POSITIONS, desk, until
from tests.support.markets import minutes
from tests.support.reports import report_of

RELEASE, MOST = START + 8 * MINUTE, 2_500  # about four times the calm CVaR
BOOK = {"main": {"positions": POSITIONS, "limits": [LIMIT | {"max_usd": MOST}]}}
AHEAD = "TailwatchLimitBreachAhead"


def calendar(folder, time):
    (path := folder / "events.csv").write_text(f"time,kind\n{format_time(time)},cpi\n")
    return str(path)


async def test_a_release_warns_first_then_breaks_the_limit_and_only_new_risk_is_hedged(tmp_path):
    inbox, peer = Inbox(), Peer()
    hedging = {"instruments": ["BTCUSDT"], "webhook_secret": SECRET, "hold": "1s"}
    async with (
        inbox.serving() as webhook,
        peer.serving() as alertmanager,
        desk(
            prepare=lambda exchange: setattr(exchange, "speed", 0.1),
            portfolios=BOOK,
            risk={"calendar": calendar(tmp_path, RELEASE)},
            hedging=hedging | {"webhook_url": webhook},
            alertmanager={"urls": [alertmanager]},
            api={"write_token": "t"},
        ) as client,
    ):
        before = await client.when("event_limit_use_ratio", lambda use: use > 1)
        assert before.value("limit_use_ratio") < 0.5
        assert before.value("next_event_seconds", kind="cpi") == pytest.approx(480, abs=60)
        assert before.value("event_enters_seconds", horizon="5m") == pytest.approx(180, abs=60)
        await until(lambda: AHEAD in peer.firing())
        assert f"cpi, at {format_time(RELEASE)}" in peer.firing()[AHEAD]["annotations"]["summary"]

        for time in range(START + MINUTE, RELEASE - 3 * MINUTE, 30):
            await client.exchange.advance_to(time + 5)
        during = await client.when("limit_use_ratio", lambda use: use > 1)
        expected = before.value("event_var_usd", confidence="0.99")
        assert during.value("var_usd", confidence="0.99") == pytest.approx(expected, rel=0.35)
        breach = await until(lambda: peer.firing().get("TailwatchLimitBreached"))
        assert "scheduled event" in breach["annotations"]["proposal"]

        larger = [each | {"size": 10 * each["size"]} for each in POSITIONS]
        body = {"positions": larger}
        await client.send("PUT", "/api/v1/portfolios/main", body, Authorization="Bearer t")
        (first, *_) = await until(lambda: inbox.proposals)
        assert not (await client.scrape()).value("alarms_total", kind="risk_surge", subject="main")
    assert float(first["orders"][0]["qty"]) > 5  # so none was made for the book as it was


@pytest.mark.parametrize(("minutes_off", "warns"), [(64, True), (66, False)])
def test_the_warning_comes_an_hour_before_the_event_enters_the_horizon(
    tmp_path, minutes_off, warns
):
    risk = {"horizons": ["5m"], "calendar": calendar(tmp_path, START + minutes_off * MINUTE)}
    report = report_of(minutes(), portfolios=BOOK, risk=risk)
    assert (AHEAD in firing(Alerts(), report, 0)) == warns


@pytest.mark.parametrize(("days", "warns"), [(31, False), (29, True), (-5, True)])
def test_a_calendar_with_under_thirty_days_left_warns(tmp_path, days, warns):
    risk = {"horizons": ["5m"], "calendar": calendar(tmp_path, START + days * DAY)}
    report = report_of(minutes(), portfolios=BOOK, risk=risk)
    assert "TailwatchCalendarEnding" not in firing(Alerts(), report, 0)  # the market is invented
    live = replace(report, source="bybit")
    assert ("TailwatchCalendarEnding" in firing(Alerts(), live, 0)) == warns
