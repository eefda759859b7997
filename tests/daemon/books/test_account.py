import asyncio
import logging
import time
from unittest import mock

import aiohttp
import numpy as np
import pytest
from pydantic import SecretStr

from tailwatch.bybit.account import Account
from tailwatch.bybit.rest import Rest, RestError
from tailwatch.files.settings import validate_settings
from tailwatch.simulator.ledger import Held
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars
from tests.support.accounts import KEYS, carry, followed
from tests.support.exchange import Exchange
from tests.support.hedging import Inbox
from tests.support.live import desk, running, until
from tests.support.markets import minutes


def following(prepare, market=None, keys=KEYS, **changes):
    return desk(
        market,
        prepare=prepare,
        accounts={"a": keys},
        portfolios={"main": {"account": "a"}},
        **changes,
    )


def long_btc(exchange):
    exchange.account.fill("linear", "BTCUSDT", 1)


def coins(scrape, symbol, category="linear"):
    where = {"symbol": symbol, "category": category}
    return scrape.value("exposure_usd", **where) / scrape.value("price_usd", **where)


async def is_unsure_because(client, why):
    return (await client.json("/api/v1/risk"))["books"]["main"]["unsure"] == why


async def test_the_simulators_account_is_made_late_over_http():
    async with following(long_btc) as client:
        await followed(client)
        simulator = f"http://{client.exchange.address}/simulator"
        order = {"category": "linear", "symbol": "BTCUSDT", "side": "Buy", "qty": "1"}
        for method, route, body, status in (
            ("PUT", "account-faults", {"position_lag": 20}, 400),
            ("PUT", "account-faults", {"positions_lag": 20}, 200),
            ("POST", "fill", order, 200),
        ):
            async with aiohttp.request(method, f"{simulator}/{route}", json=body) as reply:
                assert reply.status == status
        await until(lambda: is_unsure_because(client, "the stream gives 2 BTCUSDT, and REST 1"))


def test_the_signature_is_bybits():
    rest = Rest(None, "http://127.0.0.1", 1)
    rest.now = lambda: 1_800_000_000_000
    headers = Account(rest, SecretStr("demokey"), SecretStr("demosecret"))._headers(
        "category=linear&settleCoin=USDT"
    )
    assert (
        headers["X-BAPI-SIGN"] == "06a711189c41f893349b6426b5290f22cd7b6fb8070a46ae22dffb4b064bcbdf"
    )


async def test_statements_are_paged_whole_and_survive_a_jump_of_the_clock():
    async with (
        Exchange(minutes(), START).serving() as exchange,
        aiohttp.ClientSession() as session,
        running(exchange.play()),
    ):
        exchange.account.positions = {("linear", f"C{n}USDT", 0): Held(1, 1, 1) for n in range(205)}
        exchange.account.fill("linear", "BTCPERP", 1)
        rest = Rest(session, exchange.urls["rest_url"], 100)
        account = Account(rest, *map(SecretStr, KEYS.values()))
        for jump in (0, -2, 10):
            exchange.now += jump
            assert len((await account.statement()).positions) == 206
        assert rest.clock_offset == pytest.approx(exchange.now - time.time(), abs=5)
        exchange.faults.failing_urls = "cursor"
        with pytest.raises(RestError, match="10016"):
            await account.statement()


async def test_every_kind_of_holding_is_valued_and_a_fill_arrives_by_the_stream():
    btc, rng = minutes()["BTCUSDT"], np.random.default_rng(1)
    nearly = Bars(60, btc.starts, btc.values * (1 + 1e-4 * rng.standard_normal((len(btc), 1))))
    market = {"BTCUSDT": btc, "BTCUSD": nearly, "ETHPERP": minutes()["ETHUSDT"]}
    market |= {"1000PEPEUSDT": minutes()["SOLUSDT"], "BTCUSDT-29MAR41": nearly}

    def hold(exchange):
        account = exchange.account
        account.coins |= {"BTC": 0.5, "USDC": 10}
        for fill in (
            ("BTCUSDT", 3, 1),
            ("BTCUSDT", -1, 2),
            ("ETHPERP", -10),
            ("1000PEPEUSDT", 40),
            ("BTCUSDT-29MAR41", -1),
        ):
            account.fill("linear", *fill)
        account.positions["inverse", "BTCUSD", 0] = Held(-20_000, 80_000, 1)

    async with following(hold, market) as client:
        scrape = await client.when("gross_exposure_usd")
        held = [
            ("BTCUSDT",),
            ("ETHPERP",),
            ("1000PEPEUSDT",),
            ("BTCUSDT-29MAR41",),
            ("BTCUSD", "inverse"),
            ("BTCUSDT", "spot"),
        ]
        assert [coins(scrape, *each) for each in held] == pytest.approx(
            [2, -10, 40, -1, -0.25, 0.5]
        )
        wallet = client.exchange.account.wallet({})["list"][0]
        free = float(wallet["totalMarginBalance"]) - float(wallet["totalMaintenanceMargin"])
        assert scrape.value("free_margin_usd") == pytest.approx(free, rel=0.01)
        assert scrape.value("stress_margin_left_usd", statistic="median") == pytest.approx(
            scrape.value("free_margin_usd") - scrape.value("stress_loss_usd", statistic="median"),
            rel=0.01,
        )
        await until(lambda: any("position" in c.topics for c in client.exchange.streams.clients))
        client.exchange.faults.failing_urls = "position/list"
        await client.exchange.fill("linear", "ETHPERP", 25)
        assert coins(
            await client.when("exposure_usd", lambda usd: usd > 0, symbol="ETHPERP"), "ETHPERP"
        ) == pytest.approx(15)


async def test_spot_against_a_perpetual_leaves_basis_risk():
    btc, rng = minutes()["BTCUSDT"], np.random.default_rng(1)
    market = {
        "BTCUSDT": btc,
        "BTCPERP": Bars(
            60, btc.starts, btc.values * (1 + 1e-4 * rng.standard_normal((len(btc), 1)))
        ),
    }
    spot = {"symbol": "BTCUSDT", "size": 1, "category": "spot"}
    books = {
        "basis": {"positions": [spot, {"symbol": "BTCPERP", "size": -1}]},
        "long": {"positions": [spot]},
    }
    async with desk(market, portfolios=books, scenarios={}) as client:
        scrape = await client.scrape()
    basis, long = (scrape.value("var_usd", portfolio=name, confidence="0.99") for name in books)
    assert 0.02 * long < basis < 0.3 * long


async def test_reconciling_finds_a_missed_position_and_silence_goes_stale():
    async with following(
        long_btc, keys=KEYS | {"reconcile_every": "1s"}, bybit={"stale_after": "4s"}
    ) as client:
        exchange = client.exchange
        exchange.account.fill("option", "BTC-ODD", 1)
        assert (await client.when("position_unpriced", category="option")).all("var_usd") == []
        exchange.account.fill("option", "BTC-ODD", -1)
        await client.when("var_usd", confidence="0.99")
        exchange.faults.failing_urls = "wallet"
        assert (await client.when("risk_unavailable", reason="stale")).value("positions_fault") == 1


async def test_a_key_that_can_trade_draws_a_warning(caplog):
    async with following(lambda exchange: setattr(exchange.account, "read_only", False)):
        await until(lambda: "its key can trade" in caplog.text)


async def test_a_wrong_secret_is_reported_and_no_key_is_ever_shown(caplog):
    caplog.set_level(logging.DEBUG, "tailwatch")
    async with following(
        long_btc, keys=KEYS | {"api_secret": "mistyped-secret"}, ready=False
    ) as client:
        scrape = await client.when("risk_unavailable", reason="no_positions")
        shown = scrape.text + (await client.get("/api/v1/risk"))[1] + caplog.text
    assert "10004" in shown
    assert "simulated-key" not in shown
    assert "mistyped-secret" not in shown


async def test_a_key_near_expiry_draws_a_warning_and_one_that_never_expires_has_no_gauge(caplog):
    async with following(lambda e: setattr(e.account, "key_expires", e.now + 3 * 86_400)) as client:
        assert "its key expires in 3.0 days" in caplog.text
        left = (await client.scrape()).value("key_expiry_seconds", account="a")
        assert left == pytest.approx(3 * 86_400, abs=300)
        client.exchange.account.key_expires = None
        async with aiohttp.ClientSession() as session:
            rest = Rest(session, client.exchange.urls["rest_url"], 100)
            rights = await Account(rest, *map(SecretStr, KEYS.values())).key_rights()
    assert rights.seconds_left is None


async def test_a_check_of_the_key_or_the_mode_that_fails_costs_no_figure():
    async with following(
        lambda e: setattr(e.faults, "failing_urls", "query-api"), ready=False
    ) as client:
        await until(client.ready, 60)
    async with following(lambda e: setattr(e.faults, "failing_urls", "account/info")) as client:
        await followed(client)


async def test_a_new_mode_beside_positions_that_may_be_older_is_unsure():
    keys = KEYS | {"max_lag": "600s", "reconcile_every": "1s"}
    # With no contract held, only the reply that names the mode can show the change.
    async with following(lambda e: e.account.fill("spot", "BTCUSDT", 1), keys=keys) as client:
        await followed(client)
        client.exchange.account.margin.mode = "PORTFOLIO_MARGIN"
        why = "the margin mode has changed, and the positions may still be from before that"
        await until(lambda: is_unsure_because(client, why))


async def test_a_carry_that_is_closed_while_the_wallet_lags_is_flat_and_never_hedged():
    inbox = Inbox()
    async with inbox.desk(account=True, prepare=lambda e: e.account.trade(carry(10))) as client:
        await followed(client)
        client.exchange.account.past.clear()  # it was opened long ago
        client.exchange.account.faults.wallet_lag = 600
        await client.exchange.trade(*carry(-10))
        await client.when("gross_exposure_usd", lambda gross: gross == 0)
        await until(lambda: is_unsure_because(client, "the stream gives 0 BTC, and REST 10"))
        await asyncio.sleep(3)  # longer than a breach must last to be hedged
        scrape = await client.scrape()
        assert (scrape.value("risk_in_doubt"), scrape.value("hedge_blocked")) == (1, 1)
        client.exchange.account.faults.wallet_lag = 0
        scrape = await client.when("positions_unsure", lambda unsure: not unsure)
    assert (scrape.value("gross_exposure_usd"), inbox.posts) == (0, [])


async def test_a_pushed_position_stays_while_rest_is_far_behind():
    async with following(None) as client:
        await followed(client)
        client.exchange.account.faults.positions_lag = 600
        await client.exchange.fill("linear", "BTCUSDT", 1)
        await asyncio.sleep(11)
        await client.exchange.fill("linear", "ETHUSDT", 0)  # any push has REST asked again
        await asyncio.sleep(2)
        scrape = await client.scrape()
    assert scrape.all("exposure_usd", symbol="BTCUSDT")
    assert (coins(scrape, "BTCUSDT"), scrape.value("positions_unsure")) == (pytest.approx(1), 1)


async def test_nothing_is_sold_that_rest_shows_closed_while_the_stream_is_behind():
    inbox = Inbox()
    async with inbox.desk(account=True, hold="6s") as client:
        await followed(client)
        await client.exchange.fill("linear", "BTCUSDT", 10)
        await client.when("limit_use_ratio", lambda use: use > 1)
        await asyncio.sleep(1.5)  # so that the statement which follows a push is over
        client.exchange.account.faults.stream_lag = 60
        await client.exchange.fill("linear", "BTCUSDT", -10)
        await until(lambda: inbox.posts or blocked(client))
    assert inbox.posts == []


async def test_an_execution_that_rest_lists_before_any_position_shows_it_makes_the_book_unsure():
    async with Inbox().desk(account=True) as client:
        await followed(client)
        faults = client.exchange.account.faults
        faults.stream_lag = faults.positions_lag = faults.wallet_lag = 600
        client.exchange.speed = 0  # so that no statement is dated after the execution
        await client.exchange.fill("linear", "BTCUSDT", 1)
        scrape = await client.when("positions_unsure", seconds=60)
    assert not scrape.all("exposure_usd")


async def blocked(client):
    return (await client.scrape()).value("hedge_blocked")


async def test_a_legacy_accounts_inverse_wallet_is_counted():
    def hold(exchange):
        account = exchange.account
        account.unified_margin_status, account.inverse_coins = 4, {"BTC": 1.0}
        account.positions["inverse", "BTCUSD", 0] = Held(-80_000, 80_000, 1)

    btc = minutes()["BTCUSDT"]
    async with following(hold, {"BTCUSDT": btc, "BTCUSD": btc}) as client:
        await followed(client)
        scrape = await client.when("gross_exposure_usd")
        assert scrape.value("net_exposure_usd") == pytest.approx(0, abs=100)
        assert scrape.all("free_margin_usd") == scrape.all("equity_usd") == []
        client.exchange.faults.failing_urls = "CONTRACT"
        await client.exchange.fill("linear", "BTCUSDT", 0)
        await client.when("positions_fault")
        assert (
            "unifiedMarginStatus" in (await client.json("/api/v1/risk"))["books"]["main"]["fault"]
        )


async def test_the_private_stream_may_be_on_another_host():
    async with (
        Exchange(minutes(), START + 1).serving() as other,
        following(None, bybit={"private_ws_url": other.urls["ws_url"]}) as client,
    ):
        await until(lambda: any("wallet" in c.topics for c in other.streams.clients))
        assert {c.category for c in other.streams.clients} == {"private"}
        assert {c.category for c in client.exchange.streams.clients} == {"linear"}


def test_demo_trading_gets_its_own_private_stream_and_mainnets_public_ones():
    bybit = validate_settings({"bybit": {"rest_url": "https://api-demo.bybit.com"}}, "test").bybit
    assert bybit.private_stream == "wss://stream-demo.bybit.com/v5/private"
    assert bybit.ws_url == "wss://stream.bybit.com"


async def test_only_the_request_that_the_rate_limit_refused_is_sent_again():
    async with Exchange(minutes(), START).serving() as exchange, aiohttp.ClientSession() as session:
        long_btc(exchange)
        exchange.account.faults.rate_limited = 0.5
        exchange.account.faults.rate_limited_path = "position/list"
        rest = Rest(session, exchange.urls["rest_url"], 1_000)
        await rest.ask_the_time()
        account = Account(rest, *map(SecretStr, KEYS.values()))
        with mock.patch("tailwatch.bybit.account._RATE_LIMITED_FOR", 120):
            statements = [await account.statement() for _ in range(3)]
    asked = [url for _, url in exchange.rest.requests]
    assert [len(each.positions) for each in statements] == [1, 1, 1]
    assert sum("wallet-balance" in url for url in asked) == 3
    assert sum("position/list" in url for url in asked) > 12
