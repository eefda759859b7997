"""Proposals are sent to the simulated exchange, whose own ledger says what they cost and did."""

import time

import pytest

from tests.support.hedging import LIMIT, Inbox, place
from tests.support.live import until
from tests.support.options import key_of


async def proposed_and_sent(limits, prepare, **hedging):
    """The proposal; and the simulator's totals, and our scrape, before and after."""
    async with (inbox := Inbox()).desk(limits, prepare, account=True, **hedging) as client:
        account, client.exchange.speed = client.exchange.account, 0.001
        await until(lambda: inbox.posts, 40)
        before, scrape = account.margin.totals(account), await client.scrape()
        for order in inbox.proposals[0]["orders"]:
            assert await place(client.exchange, order) == 0, order
        after = account.margin.totals(account)
        await until(lambda: is_filled(client), 30)
        filled_at = time.time()
        for figures in ("stress", "crash"):
            later = await client.when(f"{figures}_updated_timestamp_seconds", filled_at.__lt__)
        return inbox.proposals[0], (before, after), (scrape, later)


async def is_filled(client):
    document = await client.json("/api/v1/hedges")
    return any(each["filled_share"] > 0.98 for each in document["portfolios"]["main"]["proposals"])


def holding(*fills, usdt=100_000.0):
    def prepare(exchange):
        exchange.account.coins["USDT"] = usdt
        for fill in fills:
            exchange.account.fill(*fill)

    return prepare


async def test_a_thin_order_book_is_avoided_and_the_stated_cost_is_what_is_paid():
    def prepare(exchange):
        holding(("linear", "BTCUSDT", -4))(exchange)
        exchange.account.coins["USDT"] = 1e6
        exchange.faults.level_spacings["linear", "BTCUSDT"] = 4e-3

    proposal, (before, after), _ = await proposed_and_sent(
        [LIMIT | {"max_usd": 700}], prepare, instruments=["BTCUSDT", "spot:BTCUSDT"]
    )
    (order,) = proposal["orders"]
    assert (order["category"], order["marketUnit"], order["timeInForce"]) == (
        "spot",
        "baseCoin",
        "IOC",
    )
    assert order["orderLinkId"].startswith(proposal["key"])
    assert not order.keys() & {"positionIdx", "reduceOnly"}
    # The simulator takes no fee on spot.
    assert proposal["cost"]["slippage_usd"] == pytest.approx(before.equity - after.equity, rel=0.05)


async def test_a_hedge_stops_where_it_would_bring_liquidation_nearer():
    def prepare(exchange):
        holding(usdt=30_000.0)(exchange)
        exchange.account.coins["ETH"] = 150.0
        exchange.account.margin.not_collateral = {"ETH"}

    proposal, (before, after), (_, scrape) = await proposed_and_sent([LIMIT], prepare)
    assert proposal["sufficient"] is False
    assert scrape.value("liquidation_move_ratio", direction="up") == pytest.approx(0.5, abs=0.02)
    assert proposal["margin"]["rate_after"] == pytest.approx(
        after.maintenance / after.balance, rel=0.02
    )
    assert proposal["cost"]["total_usd"] == pytest.approx(before.equity - after.equity, rel=0.05)
    assert proposal["cost"]["funding_usd_per_day"] < 0


async def test_a_hedge_takes_no_more_initial_margin_than_there_is_at_the_contracts_leverage():
    def prepare(exchange):
        holding(("linear", "ETHUSDT", 150))(exchange)
        exchange.account.margin.leverages["BTCUSDT"] = 2

    proposal, (before, _), _ = await proposed_and_sent([LIMIT], prepare)
    room = before.balance - 150 * 3_000 / 10
    assert float(proposal["orders"][0]["qty"]) * 90_000 == pytest.approx(2 * room, rel=0.15)


@pytest.mark.parametrize(
    "limit",
    [
        {"measure": "margin_rate", "max_ratio": 0.1},
        {"measure": "margin_left", "scenario": "btc_crash", "min_usd": 100},
        {"measure": "margin_left", "scenario": "worst_crash", "min_usd": 100},
        {"measure": "liquidation_chance", "horizon": "5m", "max_ratio": 0.01},
    ],
    ids=lambda limit: limit["measure"],
)
async def test_a_limit_on_margin_is_mended_by_reducing_the_position(limit):
    prepare = holding(("linear", "ETHUSDT", 200), usdt=5_000.0)
    proposal, totals, (before, after) = await proposed_and_sent(
        [limit], prepare, reduce=True, instruments=["ETHUSDT"]
    )
    (order,) = proposal["orders"]
    assert (order["symbol"], order["side"], order["reduceOnly"]) == ("ETHUSDT", "Sell", True)
    assert before.value("limit_use_ratio") > 1 > after.value("limit_use_ratio")
    assert float(order["qty"]) < 200
    assert totals[1].maintenance < totals[0].maintenance


async def test_a_short_straddle_which_no_perpetual_can_hedge_is_bought_back():
    legs = [("option", key_of(7, 90_000, side).removeprefix("option:"), -10) for side in "CP"]
    limits = [LIMIT | {"max_usd": 600}]
    proposal, _, (before, after) = await proposed_and_sent(
        limits, holding(*legs, usdt=1e6), reduce=True
    )
    options = [order for order in proposal["orders"] if order["category"] == "option"]
    assert {(order["side"], order["reduceOnly"]) for order in options} == {("Buy", True)}
    assert before.value("limit_use_ratio") > 1 > after.value("limit_use_ratio")


async def test_at_a_high_leverage_it_proposes_only_what_the_tier_allows():
    def prepare(exchange):
        holding(("linear", "ETHUSDT", 400), usdt=1e6)(exchange)
        exchange.account.margin.leverages["BTCUSDT"] = 150

    proposal, _, _ = await proposed_and_sent([LIMIT], prepare)
    assert 280_000 < float(proposal["orders"][0]["qty"]) * 90_000 < 300_000


async def test_a_trade_that_cannot_mend_the_limit_must_save_more_than_it_costs():
    def prepare(exchange):
        holding(("linear", "ETHUSDT", 90), usdt=1e6)(exchange)
        exchange.faults.level_spacings["linear", "BTCUSDT"] = 1.9e-2  # so 1% is lost at once

    async with (inbox := Inbox()).desk([LIMIT], prepare, account=True) as client:
        await until(lambda: inbox.posts or has_no_trade(client))
    assert inbox.posts == []


async def has_no_trade(client):
    return (await client.scrape()).value("breach_unhedged_seconds", reason="no_trade")
