"""A firm of an account and a pushed book, in a running daemon."""

import pytest

from tailwatch.simulator.ledger import Fill
from tests.support.accounts import KEYS
from tests.support.hedging import Inbox
from tests.support.live import desk, until

BOOKS = {
    "firm": {"members": ["live", "otc"]},
    "live": {"account": "a"},
    "otc": {"equity_usd": 1e6},
}
SHORT = {"positions": [{"symbol": "BTCUSDT", "size": -5}]}


async def test_it_names_a_member_in_trouble_and_shows_the_nearest_liquidation():
    async def document(test):
        found = await client.json("/api/v1/risk")
        return test(found) and found

    async with desk(
        prepare=lambda exchange: exchange.account.fill("linear", "BTCUSDT", 5),
        ready=False,
        portfolios=BOOKS,
        accounts={"a": KEYS},
        api={"write_token": "t"},
    ) as client:
        scrape = await client.when("var_usd", portfolio="live", confidence="0.99")
        assert not scrape.all("var_usd", portfolio="firm")
        assert scrape.value("member_unsure", member="otc") == 1
        assert "otc: " in (await client.json("/api/v1/risk"))["portfolios"][0]["missing"]["detail"]

        token = {"Authorization": "Bearer t"}
        assert (await client.send("PUT", "/api/v1/portfolios/firm", SHORT, **token))[0] == 409
        await client.send("PUT", "/api/v1/portfolios/otc", SHORT, **token)
        found = await until(lambda: document(lambda d: d["books"]["firm"]["margin"]["nearest"]))
        firm, live = found["books"]["firm"], found["books"]["live"]
        assert (firm["margin"]["nearest"], firm["margin"]["margin"]) == ("live", None)
        down = firm["margin"]["liquidation_moves"]["down"]
        assert -0.5 < down == live["margin"]["liquidation_moves"]["down"]
        assert firm["equity_usd"] == pytest.approx(live["equity_usd"] + 1e6, rel=0.01)
        assert [(p["member"], p["size"]) for p in firm["positions"]] == [("live", 5), ("otc", -5)]
        assert firm["positions"][0]["mark"] == pytest.approx(90_000, rel=0.05)
        scrape = await client.when("risk_in_doubt", lambda doubt: not doubt, portfolio="firm")
        assert scrape.value("cvar_usd", portfolio="firm", confidence="0.99") == 0

        client.exchange.account.faults.positions_lag = 600
        await client.exchange.trade(Fill("linear", "BTCUSDT", 1))
        scrape = await client.when("risk_in_doubt", portfolio="firm")
        assert scrape.value("member_unsure", member="live") == 1
        assert scrape.value("member_unsure", member="otc") == 0


async def test_a_coins_exposure_is_hedged_back_to_its_target():
    inbox, limit = Inbox(), {"measure": "exposure", "coin": "BTC", "max_usd": 45_000}
    async with inbox.desk(limits=[limit]):
        (proposal, *_) = await until(lambda: inbox.proposals)
    (order,) = proposal["orders"]
    assert (order["side"], float(order["qty"])) == ("Sell", pytest.approx(0.6, abs=0.03))
