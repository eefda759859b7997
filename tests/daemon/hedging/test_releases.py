"""A hedge's whole life, with its orders sent to the simulated exchange as they stand."""

import asyncio
import shutil
import subprocess

import pytest

from tailwatch.simulator.synthetic import START
from tests.support.accounts import KEYS, followed
from tests.support.hedging import LIMIT, SECRET, Inbox, example_receiver, own_hedge, place
from tests.support.live import free_port, until
from tests.support.site import site

LONG = "linear", "ETHUSDT", 90


def short_of(client, leg=0):
    return client.exchange.account.positions["linear", "BTCUSDT", leg].size


async def test_it_is_known_across_a_restart_and_lost_state_and_is_lifted_when_uncovered(
    tmp_path,
):
    inbox = Inbox()
    async with site(tmp_path) as client, inbox.serving() as url:
        exchange = client.exchange
        exchange.account.fill(*LONG)
        hedging = {"instruments": ["BTCUSDT"], "webhook_url": url, "webhook_secret": SECRET}
        await client.start(
            accounts={"a": KEYS | {"max_lag": "1s"}},
            portfolios={"main": {"account": "a", "limits": [LIMIT | {"max_usd": 1_000}]}},
            hedging=hedging | {"hold": "1s", "release": True},
        )
        await until(lambda: inbox.posts)
        await client.kill()
        (order,) = inbox.proposals[0]["orders"]
        assert await place(exchange, order) == 0
        await client.start()
        await client.when("hedge_quantity", lambda size: size == -float(order["qty"]))
        await client.kill()
        shutil.rmtree(client.file.parent)  # the executions alone must now say what is ours
        await client.start()
        await client.when("hedge_quantity", lambda size: size == -float(order["qty"]))
        await exchange.fill("linear", "BTCUSDT", -0.2)
        await exchange.fill("linear", "ETHUSDT", -90)
        await until(lambda: len(inbox.proposals) > 1, 30)
        (lift,) = inbox.proposals[1]["orders"]
        assert await place(exchange, lift) == 0
        await until(lambda: has_no_hedge(client))
        release, hedge = (await client.json("/api/v1/hedges"))["portfolios"]["main"]["proposals"]
    assert inbox.posts[-1][1]["type"] == release["type"] == "hedge.release_proposed"
    assert (lift["side"], lift["qty"], lift["reduceOnly"]) == ("Buy", order["qty"], True)
    assert short_of(client) == pytest.approx(-0.2)
    assert (hedge["filled_share"], hedge["ending"]) == (1, "lifted")
    assert hedge["key"] == inbox.proposals[0]["key"]
    assert hedge["proposed_at"] <= hedge["filled_at"] <= hedge["ended_at"]
    ours = [each for each in exchange.account.executions if each.fill.link]
    cash = sum(-each.fill.change * each.price - each.fee for each in ours)
    assert (len(ours), hedge["result_usd"]) == (2, pytest.approx(cash))


async def has_no_hedge(client):
    return not (await own_hedge(client))["held"]


async def test_the_example_receiver_hedges_in_hedge_mode_and_lifts_after_the_wait(tmp_path):
    def prepare(exchange):
        exchange.account.hedge_mode = True
        exchange.account.fill("linear", "BTCUSDT", 1, index=1)

    limit = {"measure": "stress", "scenario": "btc_crash", "max_equity_share": 0.1}
    terms = {
        "release": True,
        "wait": "10m",
        "webhook_url": f"http://127.0.0.1:{(port := free_port())}/",
    }
    async with Inbox().desk([limit], prepare, account=True, **terms) as client:
        exchange, url = client.exchange, client.exchange.urls["rest_url"]
        with example_receiver(
            port, tmp_path, "--simulator", url, stdout=subprocess.PIPE
        ) as receiver:
            await client.when("hedge_quantity")
            assert (short_of(client, 1), short_of(client, 2) < -0.3) == (1, True)
            exchange.account.coins["USDT"] += 1e6  # so the limit no longer needs it
            await exchange.fill("spot", "USDCUSDT", 0)
            await client.when("limit_use_ratio", lambda use: use < 0.2)
            await exchange.advance_to(START + 480)
            await asyncio.sleep(2)
            assert (await own_hedge(client))["unneeded"] is None
            await exchange.advance_to(START + 780)
            await until(lambda: has_no_hedge(client), 60)
            lines = [await asyncio.to_thread(receiver.stdout.readline) for _ in range(2)]
            receiver.terminate()
            lines += receiver.stdout.readlines()
    assert [line.split()[:2] for line in lines] == [["filled:", "Sell"], ["filled:", "Buy"]]
    assert (short_of(client, 1), short_of(client, 2)) == (1, 0)


async def test_the_example_receiver_tries_a_key_again_if_nothing_was_filled(tmp_path):
    terms = {"webhook_url": f"http://127.0.0.1:{(port := free_port())}/", "expires_after": "4s"}
    async with Inbox().desk([LIMIT | {"max_usd": 1_000}], account=True, **terms) as client:
        exchange = client.exchange
        real = exchange.account.can_afford
        exchange.account.can_afford = lambda fill: False
        with example_receiver(
            port, tmp_path, "--simulator", exchange.urls["rest_url"], stdout=subprocess.PIPE
        ) as receiver:
            await followed(client)
            await exchange.fill(*LONG)
            first = await asyncio.to_thread(receiver.stdout.readline)
            exchange.account.can_afford = real
            await client.when("hedge_quantity", seconds=60)
        (record,) = (await client.json("/api/v1/hedges"))["portfolios"]["main"]["proposals"]
    assert first.startswith("not filled: Sell")
    assert (record["repeats"] > 0, short_of(client)) == (True, -float(record["orders"][0]["qty"]))


async def test_with_release_off_it_is_shown_but_not_posted_and_can_be_lifted_by_hand():
    limits = [LIMIT | {"max_usd": 1_000}]
    async with (inbox := Inbox()).desk(limits, account=True) as client:
        await followed(client)
        await client.exchange.fill(*LONG)
        await until(lambda: inbox.posts)
        await place(client.exchange, inbox.proposals[0]["orders"][0])
        await client.when("hedge_quantity")
        await client.exchange.fill("linear", "ETHUSDT", -90)
        scrape = await client.when("hedge_unneeded_usd", reason="uncovered")
        unneeded = (await own_hedge(client))["unneeded"]
        assert (unneeded["is_posted"], scrape.all("hedge_proposal_quantity")) == (False, [])
        await place(client.exchange, unneeded["orders"][0])
        await until(lambda: has_no_hedge(client))
        assert (await client.scrape()).all("hedge_unneeded_usd") == []
    assert ([event["type"] for _, event in inbox.posts], short_of(client)) == (
        ["hedge.proposed"],
        0,
    )
