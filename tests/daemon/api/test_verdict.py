"""The verdict on a trade, over HTTP."""

import asyncio
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.accounts import KEYS, followed
from tests.support.live import desk, until

EXAMPLE = Path(__file__).parents[3] / "examples" / "ask_first.py"
BTC = {"symbol": "BTCUSDT"}
BOOKS = {
    "main": {
        "positions": [BTC | {"size": 1}],
        "equity_usd": 100_000,
        "limits": [{"measure": "stress", "scenario": "btc_crash", "max_usd": 10_000}],
    },
    "other": {"positions": [BTC | {"size": 2}], "equity_usd": 50_000},
    "alone": {"positions": [], "equity_usd": 10_000},
    "waiting": {"limits": [{"measure": "gross", "max_usd": 1e9}]},
    "firm": {"members": ["main", "other"], "limits": [{"measure": "gross", "max_usd": 450_000}]},
}


async def ask(client, portfolio, *trades, brief=True):
    body = {"portfolio": portfolio, "trades": trades, "brief": brief}
    status, answer = await client.send("POST", "/api/v1/what-if", body)
    assert status == 200, answer
    return answer


async def test_a_trade_is_judged_by_its_own_limits_the_firms_and_initial_margin():
    async with desk(portfolios=BOOKS, ready=False, api={"write_token": "t"}) as client:
        client.exchange.speed = 0.001
        await client.when("limit_use_ratio", portfolio="main")
        scrape = await client.when("margin_approximate", lambda is_so: not is_so, portfolio="main")
        price = scrape.value("price_usd", symbol="BTCUSDT")

        # Its stress limit is broken already, so only a trade that does not add to it may be made.
        more, less = [await ask(client, "main", BTC | {"size": n}) for n in (0.1, -0.1)]
        assert (more["allowed"], more["max_share"], less["allowed"]) == (False, 0, True)
        assert less["limits"][0]["after"] == pytest.approx(0.9 * 0.15 * price / 1e4, rel=0.01)
        assert less.keys() == {"allowed", "reason", "max_share", "limits", "proxied"}

        # The firm has room for $450,000 less three coins.
        order = BTC | {"category": "linear", "side": "Buy", "qty": "3"}
        answer = await ask(client, "other", order, brief=False)
        assert (answer["allowed"], answer["limits"][0]["portfolio"]) == (False, "firm")
        assert answer["max_share"] == pytest.approx((450_000 / price - 3) / 3, abs=0.01)
        assert answer["stress_after"]["btc_crash"]["median"] == pytest.approx(0.75 * price, 0.01)
        margins = answer["margin_before"]["now"], answer["margin_after"]["now"]
        paid = margins[0]["balance"] - margins[1]["balance"]
        assert paid == pytest.approx(answer["slippage_usd"] + answer["fees_usd"], rel=0.01)
        assert answer["slippage_usd"] > 0

        command = sys.executable, EXAMPLE, "other", "BTCUSDT", "Buy", "3", "--url"
        sent = await asyncio.to_thread(
            subprocess.check_output, [*command, f"http://{client.address}"]
        )
        assert float(sent) == pytest.approx(3 * answer["max_share"], abs=0.03)

        # At a leverage of 10, $10,000 opens a little under $100,000.
        answer = await ask(client, "alone", BTC | {"side": "Sell", "qty": 2})
        assert "initial margin" in answer["reason"]
        assert 2 * price * answer["max_share"] == pytest.approx(98_000, rel=0.02)

        answer = await ask(client, "alone", {"symbol": "SOLUSDT", "size": 10})
        assert (answer["allowed"], answer["proxied"]) == (True, ["SOLUSDT"])
        # A stated price that is worse than the market's costs the difference.
        stated = BTC | {"size": 0.01, "entry_price": price + 9_000}
        answer = await ask(client, "alone", stated, brief=False)
        assert answer["slippage_usd"] == pytest.approx(90, rel=0.02)

        answer = await ask(client, "waiting", BTC | {"size": 0.001})
        assert (answer["allowed"], answer["max_share"]) == (None, None)


async def test_an_unsure_account_or_an_unknown_cost_is_never_allowed():
    async def is_unknown(why, symbol="BTCUSDT"):
        answer = await ask(client, "main", {"symbol": symbol, "size": 0.01})
        return answer["allowed"] is None and why in answer["reason"]

    portfolios, risk = {"main": {"account": "a"}}, {"symbols": ["BTCUSDT", "ETHUSDT"]}
    async with desk(portfolios=portfolios, accounts={"a": KEYS}, risk=risk) as client:
        await followed(client)

        async def is_allowed():
            return (await ask(client, "main", BTC | {"size": 0.01}))["allowed"]

        await until(is_allowed)
        client.exchange.faults.failing_urls = "orderbook"
        await until(lambda: is_unknown("the order book of ETHUSDT is unknown", "ETHUSDT"))
        client.exchange.faults.handshake_statuses.extend([502] * 50)
        client.exchange.streams.drop_clients()
        await until(lambda: is_unknown("not sure"))
