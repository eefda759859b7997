import asyncio
import json
import os
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from standardwebhooks import Webhook

from tailwatch.serving import serving
from tailwatch.simulator.synthetic import CRASH_AFTER, START
from tests.support.hedging import LIMIT, SECRET, Inbox
from tests.support.live import POSITIONS, desk, free_port, process, until
from tests.support.monitoring import alertmanager, prometheus, query

RECEIVER = Path(__file__).parents[3] / "examples" / "hedge_receiver.py"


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


async def test_replicas_share_a_key_which_changes_with_the_positions():
    async with (one := Inbox()).desk(max_order_usd=10_000) as client, (other := Inbox()).desk():
        await until(lambda: one.posts and other.posts)
        await push(client, POSITIONS[:2] * 2)
        await until(
            lambda: (
                one.posts[-1][1]["data"]["positions_version"]
                != one.posts[0][1]["data"]["positions_version"]
            )
        )
    first, later, twin = (post[1]["data"] for post in (one.posts[0], one.posts[-1], other.posts[0]))
    assert twin["key"] == first["key"] != later["key"]
    assert (first["sufficient"], float(first["orders"][0]["qty"])) == (
        False,
        pytest.approx(10_000 / 90_000, abs=0.002),
    )


async def test_nothing_is_proposed_on_old_prices_or_an_incomplete_book():
    async with (inbox := Inbox()).desk(hold="6s", max_price_age="2s") as client:
        client.exchange.faults.muted.add("ETHUSDT")
        assert (await client.when("hedge_blocked")).value("limit_use_ratio") > 1
        await asyncio.sleep(5)
        await push(
            client,
            [*POSITIONS, {"symbol": "BTC-26MAR27-100000-C", "size": 1, "category": "option"}],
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
        command = (
            sys.executable,
            RECEIVER,
            "--port",
            port,
            "--ledger",
            tmp_path / "paper",
            "--simulator",
            *exchange_url,
        )
        with process(
            *command,
            env=os.environ | {"TAILWATCH_HEDGING__WEBHOOK_SECRET": SECRET},
            stdout=subprocess.PIPE,
            text=True,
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
