import asyncio
import contextlib
import itertools
import json
import subprocess
import time
from datetime import UTC, datetime
from decimal import Decimal

import aiohttp
import pytest
from aiohttp import web
from standardwebhooks import Webhook

from tailwatch.core.serving import serving
from tailwatch.hedging.drafting import Drafter
from tailwatch.hedging.life import LAST_ORDER_SHOWS_WITHIN
from tailwatch.service.monitor_driver import MonitorDriver
from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tailwatch.store.writer import Writer
from tailwatch_engine.core.times import format_time, parse_time
from tests.support.accounts import followed
from tests.support.gate import Gate
from tests.support.hedging import LIMIT, SECRET, Inbox, example_receiver
from tests.support.live import POSITIONS, desk, free_port, running, until
from tests.support.monitoring import alertmanager, prometheus, query
from tests.support.site import site


async def push(client, positions):
    await client.send(
        "PUT", "/api/v1/portfolios/main", {"positions": positions}, Authorization="Bearer t"
    )


async def test_one_trade_meets_every_limit_and_is_not_repeated():
    limits = [
        LIMIT,
        LIMIT | {"measure": "var", "max_usd": 450},
        {"measure": "stress", "scenario": "btc_crash", "max_usd": 15_000},
    ]
    async with (inbox := Inbox()).desk(limits) as client:
        client.exchange.speed = 0.01
        await until(lambda: inbox.posts)
        await asyncio.sleep(3)
        ((_, event),), scrape = inbox.posts, await client.scrape()
        data = event["data"]
        (order,) = data["orders"]
        assert (event["type"], data["portfolio"], data["sufficient"], order["side"]) == (
            "hedge.proposed",
            "main",
            True,
            "Sell",
        )
        assert Decimal(order["qty"]) % Decimal("0.001") == 0
        assert scrape.value("hedge_proposal_quantity") == -float(order["qty"])
        assert [(p["symbol"], p["size"]) for p in data["positions"]] == [
            (p["symbol"], p["size"]) for p in POSITIONS
        ]
        assert (await client.json("/api/v1/risk"))["books"]["main"]["proposal"][
            "status"
        ] == "delivered"
        await push(client, [*POSITIONS, {"symbol": "BTCUSDT", "size": -float(order["qty"])}])
        after = await client.when("limit_use_ratio", lambda use: use < 1, measure="cvar")
    assert max(sample.value for sample in after.all("limit_use_ratio")) == pytest.approx(
        0.8, abs=0.02
    )
    assert after.all("hedge_proposal_quantity") == []


async def test_retries_keep_their_id_and_an_expired_proposal_is_replaced_under_the_same_key():
    async with (inbox := Inbox(status=500)).desk(expires_after="4s"):
        await until(lambda: len({identity for identity, _ in inbox.posts}) == 2)
    first, *again, fresh = inbox.posts
    assert again == [first] * max(len(again), 1)
    assert fresh[1]["timestamp"] >= first[1]["data"]["expires_at"]
    assert fresh[1]["data"]["key"] == first[1]["data"]["key"]


async def test_replicas_share_a_key_which_changes_once_a_fill_shows():
    async with (one := Inbox()).desk(max_order_usd=10_000) as client, (other := Inbox()).desk():
        await until(lambda: one.posts and other.posts)
        await push(client, filled(POSITIONS, one.proposals[0]))
        await until(lambda: len(one.proposals) > 1, 30)  # and so before the first has expired
    (first, later), (twin,) = one.proposals, other.proposals
    assert twin["key"] == first["key"] != later["key"]
    assert (first["sufficient"], float(first["orders"][0]["qty"])) == (
        False,
        pytest.approx(10_000 / 90_000, abs=0.002),
    )


def filled(positions, proposal, share=1.0):
    (order,) = proposal["orders"]
    return [*positions, {"symbol": order["symbol"], "size": -share * float(order["qty"])}]


async def keep_trading(client, every):
    """The hedge's own instrument goes up and down too."""
    for step in itertools.count():
        sizes = {"BTCUSDT": 5 + step % 3 * 0.1, "ETHUSDT": 20 + step * 0.001}
        await push(client, [{"symbol": symbol, "size": size} for symbol, size in sizes.items()])
        await asyncio.sleep(every)


@pytest.mark.parametrize("every", [0.05, 2])
async def test_a_book_that_keeps_changing_gets_one_proposal_and_then_only_its_key_again(every):
    async with (
        (inbox := Inbox()).desk(hold="3s", expires_after="4s", positions=[]) as client,
        running(keep_trading(client, every)),
    ):
        await until(lambda: len(inbox.proposals) > 1, 40)
        await client.when("breach_unhedged_seconds", reason="unfilled")
    (_, first), (_, second) = inbox.posts[:2]
    assert second["timestamp"] >= first["data"]["expires_at"]
    assert second["data"]["positions"] != first["data"]["positions"]
    assert second["data"]["key"] == first["data"]["key"]


async def test_an_account_that_keeps_trading_gets_one_proposal_for_both_of_its_portfolios():
    async def trade(exchange):
        while True:
            await exchange.fill("linear", "BTCUSDT", 0.01)
            await asyncio.sleep(0.3)

    async with (inbox := Inbox()).desk(account=True, names=("main", "twin"), hold="2s") as client:
        await followed(client)
        await client.exchange.fill("linear", "BTCUSDT", 10)
        async with running(trade(client.exchange)):
            await until(lambda: inbox.posts, 30)
            await asyncio.sleep(3)
            assert (await client.scrape()).all("breach_unhedged_seconds") == []
    assert len(inbox.posts) == 1


async def test_the_rest_of_a_partial_fill_is_proposed_only_once_it_can_no_longer_be_filled():
    async with (inbox := Inbox()).desk(expires_after="5s") as client:
        client.exchange.speed = 0.01
        await until(lambda: inbox.posts)
        await push(client, filled(POSITIONS, inbox.proposals[0], 0.3))
        await until(lambda: len(inbox.proposals) > 1)
    first, second = inbox.proposals
    assert inbox.posts[1][1]["timestamp"] >= first["expires_at"]
    assert second["key"] != first["key"]
    assert float(second["orders"][0]["qty"]) == pytest.approx(
        0.7 * float(first["orders"][0]["qty"]), rel=0.05
    )


def bitcoin(positions):
    return sum(each["size"] for each in positions if each["symbol"] == "BTCUSDT")


async def test_the_rest_is_not_drafted_on_a_report_from_before_the_last_part_showed(monkeypatch):
    refreshes = Gate(monkeypatch, MonitorDriver, "step")
    async with (inbox := Inbox()).desk(expires_after="5s", max_price_age="1m") as client:
        await until(lambda: inbox.posts)
        first = inbox.proposals[0]
        await push(client, filled(POSITIONS, first, 0.3))
        with refreshes:
            await until(lambda: refreshes.has_stopped_one)
            latest = filled(POSITIONS, first, 0.33)
            pushing = asyncio.create_task(push(client, latest))  # its reply waits for a refresh
            closes = parse_time(first["expires_at"]) + LAST_ORDER_SHOWS_WITHIN
            await until(lambda: time.time() > closes + 1)
        await pushing
        await until(lambda: len(inbox.proposals) > 1)
    assert bitcoin(inbox.proposals[1]["positions"]) == pytest.approx(bitcoin(latest))


async def test_a_draft_is_made_again_if_the_book_meanwhile_does_part_of_it(monkeypatch):
    drafts = Gate(monkeypatch, Drafter, "hedge")
    async with (inbox := Inbox()).desk(positions=[]) as client:
        with drafts:
            await push(client, [{"symbol": "BTCUSDT", "size": 10}])
            await until(lambda: drafts.has_stopped_one)
            await push(client, [{"symbol": "BTCUSDT", "size": 8}])
        await until(lambda: inbox.posts)
    (proposal,) = inbox.proposals
    assert bitcoin(proposal["positions"]) == 8
    assert float(proposal["orders"][0]["qty"]) < 8


async def test_a_restart_under_another_name_or_with_other_positions_brings_no_second_proposal(
    tmp_path,
):
    async def shows_the_first(place):
        proposal = (await place.json("/api/v1/risk"))["books"]["renamed"]["proposal"]
        return proposal and proposal["id"] == inbox.posts[0][0]

    inbox = Inbox()
    async with site(tmp_path) as place, inbox.serving() as url:
        hedging = {"instruments": ["BTCUSDT"], "webhook_url": url, "webhook_secret": SECRET}
        await place.start(
            hedging=hedging | {"hold": "1s", "expires_after": "10m"},
            portfolios={"main": {"positions": POSITIONS, "limits": [LIMIT]}},
        )
        await until(lambda: inbox.posts)
        for positions in (POSITIONS, POSITIONS * 2):
            await place.kill()
            await place.start(portfolios={"renamed": {"positions": positions, "limits": [LIMIT]}})
            await until(lambda: shows_the_first(place))
        await asyncio.sleep(3)
    assert len(inbox.proposals) == 1


async def test_a_retry_is_not_sent_to_a_book_that_it_would_make_riskier():
    short = [each | {"size": -each["size"]} for each in POSITIONS]
    async with (inbox := Inbox(status=503, headers={"Retry-After": "3"})).desk() as client:
        await until(lambda: inbox.posts)
        await push(client, short)
        await until(lambda: has_status(client, "withdrawn"))
        assert (await client.scrape()).all("hedge_proposal_quantity") == []
    assert len(inbox.posts) == 1


async def has_status(client, status):
    proposal = (await client.json("/api/v1/risk"))["books"]["main"]["proposal"]
    return proposal and proposal["status"] == status


async def test_prices_that_grew_old_during_a_slow_refresh_bring_no_proposal(monkeypatch):
    step, pause = MonitorDriver.step, [0]

    def slow_step(self, inputs):
        time.sleep(pause[0])
        return step(self, inputs)

    monkeypatch.setattr(MonitorDriver, "step", slow_step)
    async with (inbox := Inbox()).desk(max_price_age="1s", positions=[]) as client:
        pause[0] = 1.5
        await push(client, POSITIONS[:1] * 5)
        await until(lambda: inbox.posts or is_unhedged(client, "prices", 2))
        assert inbox.posts == []
        pause[0] = 0
        await until(lambda: inbox.posts)


async def is_unhedged(client, reason, seconds=0):
    return ((await client.scrape()).value("breach_unhedged_seconds", reason=reason) or 0) > seconds


async def test_an_old_price_of_dust_or_of_a_spare_instrument_blocks_nothing():
    dust = {"symbol": "SOLUSDT", "size": 1e-6}
    async with (inbox := Inbox()).desk(
        max_price_age="1s", positions=[dust], instruments=["ETHUSDT", "BTCUSDT"]
    ) as client:
        client.exchange.faults.muted |= {"SOLUSDT", "ETHUSDT"}
        await client.when("feed_age_seconds", lambda age: age > 1.5, symbol="SOLUSDT")
        await push(client, [dust, *POSITIONS[:1] * 5])
        await until(lambda: inbox.posts, 15)
    assert [order["symbol"] for order in inbox.proposals[0]["orders"]] == ["BTCUSDT"]


async def test_a_proposal_is_sent_only_once_it_is_stored_however_slow_the_disk(monkeypatch):
    def slowly(writer, batch, write=Writer._write):
        time.sleep(1.5)
        return write(writer, batch)

    async with (inbox := Inbox()).desk(positions=[]) as client:
        monkeypatch.setattr(Writer, "_write", lambda *_: "database or disk is full")
        await push(client, POSITIONS[:1] * 5)
        await until(lambda: inbox.posts or is_unhedged(client, "storage"))
        assert inbox.posts == []
        monkeypatch.setattr(Writer, "_write", slowly)
        async with running(push_another_book(client)):
            await until(lambda: inbox.posts)


async def push_another_book(client):
    for size in itertools.count(1):
        body = {"positions": [{"symbol": "BTCUSDT", "size": size}]}
        await client.send("PUT", "/api/v1/portfolios/other", body, Authorization="Bearer t")


async def test_a_breach_that_no_allowed_trade_helps_says_so():
    async with (inbox := Inbox()).desk(instruments=["spot:BTCUSDT"]) as client:
        await until(lambda: is_unhedged(client, "no_trade"), 60)
    assert inbox.posts == []


async def test_nothing_is_proposed_on_old_prices_or_an_incomplete_book():
    async with (inbox := Inbox()).desk(hold="6s", max_price_age="2s") as client:
        client.exchange.faults.muted.add("ETHUSDT")
        assert (await client.when("hedge_blocked")).value("limit_use_ratio") > 1
        await asyncio.sleep(5)
        await push(
            client,
            [*POSITIONS, {"symbol": "BTC-ODD", "size": 1, "category": "option"}],
        )
        client.exchange.faults.muted.clear()
        await client.when("position_unpriced", category="option")
        await asyncio.sleep(7)
        assert ((await client.scrape()).value("hedge_blocked"), inbox.posts) == (1, [])


async def shows_a_sale(manager):
    alerts = await manager.json("/api/v2/alerts")
    return any(alert["annotations"].get("proposal", "").startswith("Sell 0.") for alert in alerts)


async def test_crash_breach_proposal_fill_position_update_and_resolution(tmp_path, program):
    port, exchange_url, heard, app = free_port(), [], [], web.Application()

    async def notified(request):
        heard.extend(
            a
            for a in (await request.json())["alerts"]
            if a["labels"]["alertname"] == "TailwatchLimitBreached"
        )
        return web.Response()

    def hold(exchange):
        exchange.account.fill("linear", "BTCUSDT", 1)
        exchange_url.append(exchange.urls["rest_url"])

    app.router.add_post("/", notified)
    settings = {
        "accounts": {"a": {"api_key": "simulated-key", "api_secret": "simulated-secret"}},
        "portfolios": {"main": {"account": "a", "limits": [LIMIT | {"max_usd": 1_100}]}},
        "hedging": {
            "instruments": ["BTCUSDT"],
            "webhook_url": f"http://127.0.0.1:{port}/",
            "webhook_secret": SECRET,
            "hold": "8s",
        },
    }
    async with (
        serving(app, "127.0.0.1", 0) as webhook,
        alertmanager(tmp_path, program, f"http://{webhook}/") as manager,
        desk(
            start=START + CRASH_AFTER - 300,
            prepare=hold,
            alertmanager={"urls": [f"http://{manager.address}"]},
            **settings,
        ) as client,
        prometheus(tmp_path, program, [client.address], manager.address) as server,
    ):
        await until(lambda: query(server, "tailwatch_limit_use_ratio < 1"))
        await client.exchange.advance_to(START + CRASH_AFTER + 540)
        await until(lambda: heard)
        # The receiver starts late, so the proposal has time to show in the alert, and is retried.
        await until(lambda: query(server, "tailwatch_hedge_proposal_quantity < 0"))
        # Prometheus's copy of the alert gains it only at the next evaluation and resend.
        await until(lambda: shows_a_sale(manager), seconds=20)
        with example_receiver(
            port, tmp_path, "--simulator", *exchange_url, stdout=subprocess.PIPE
        ) as receiver:
            await client.when("hedge_posts_total", result="ok")
            proposal = (await client.json("/api/v1/risk"))["books"]["main"]["proposal"]
            body = json.dumps({"type": "hedge.proposed", "data": proposal["data"]})
            statuses = [await repost(port, body, secret) for secret in (SECRET, "whsec_d3Jvbmc=")]
            await until(lambda: heard[-1]["status"] == "resolved")
            receiver.terminate()
            lines = receiver.stdout.read().splitlines()
    assert (statuses, [line.split(":")[0] for line in lines]) == ([204, 401], ["filled", "dropped"])
    assert client.exchange.account.positions["linear", "BTCUSDT", 0].size == pytest.approx(
        1 - float(proposal["data"]["orders"][0]["qty"])
    )


async def test_the_example_receiver_takes_one_proposal_at_a_time_for_each_book(tmp_path):
    now, port = time.time(), free_port()

    def body(key, made, follows=None, source="account:a"):
        data = {"key": key, "portfolio": key, "source": source, "follows": follows, "orders": []}
        data["expires_at"] = format_time(now + made + 600)
        event = {"type": "hedge.proposed", "timestamp": format_time(now + made), "data": data}
        return json.dumps(event)

    async def is_up():
        with contextlib.suppress(aiohttp.ClientConnectionError):
            return await repost(port, body("first", 0), SECRET)

    later = [("a replica's", 1), ("b", 1, None, "account:b"), ("next", 2, "first"), ("late", 604)]
    with example_receiver(port, tmp_path, stdout=subprocess.PIPE) as receiver:
        await until(is_up)
        for each in later:
            await repost(port, body(*each), SECRET)
        receiver.terminate()
        verdicts = [line.split(":")[0] for line in receiver.stdout]
    assert verdicts == ["filled", "dropped", "filled", "filled", "filled"]


async def repost(port, body, secret):
    """As a second replica would: the same key, under another id."""
    now = datetime.now(UTC)
    headers = {
        "webhook-id": "b",
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(secret).sign("b", now, body),
    }
    async with aiohttp.request(
        "POST", f"http://127.0.0.1:{port}/", data=body, headers=headers
    ) as response:
        return response.status
