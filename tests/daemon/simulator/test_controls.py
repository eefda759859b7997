"""The routes under /simulator, and what Bybit's own routes then say."""

import aiohttp
import pytest

from tailwatch.cli.simulated_market import SimulatedMarket
from tailwatch.simulator.options import expiries, option_name
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.errors import InputError
from tests.support.exchange import Exchange
from tests.support.markets import minutes

EXPIRY = expiries(START)[0]
PUT = option_name("BTC", EXPIRY, 120_000, "P")
FUTURE = f"BTCUSDT-{PUT.split('-')[1]}"


@pytest.fixture
async def exchange():
    market = SimulatedMarket(minutes(), START, "synthetic", "").with_contracts([FUTURE]).market
    async with Exchange(market, START).serving() as exchange:
        yield exchange


async def send(exchange, method, path, **body):
    url = f"{exchange.urls['rest_url']}/simulator/{path}"
    async with aiohttp.request(method, url, json=body) as reply:
        return reply.status, await reply.text()


async def fill(exchange, category, symbol, account="simulated", **more):
    trade = {"category": category, "symbol": symbol, "side": "Buy", "qty": "1"} | more
    return await send(exchange, "POST", f"fill?account={account}", **trade)


async def get(exchange, path, account=None):
    account, time = account or exchange.account, str(int(1000 * exchange.now))
    signed = account._sign(time + account.key + path.partition("?")[2])
    headers = {"X-BAPI-API-KEY": account.key, "X-BAPI-TIMESTAMP": time, "X-BAPI-SIGN": signed}
    url = f"{exchange.urls['rest_url']}/v5/{path}"
    async with aiohttp.request("GET", url, headers=headers) as reply:
        return await reply.json()


async def test_each_account_has_its_own_ledger_mode_and_rate_limit(exchange):
    assert (await fill(exchange, "linear", "BTCUSDT", "b"))[0] == 404
    await send(exchange, "PUT", "account?account=b", margin_mode="ISOLATED_MARGIN")
    await fill(exchange, "linear", "BTCUSDT", "b")
    await send(exchange, "PUT", "account?account=b", statuses={"BTCUSDT": "Adl"})
    first, second = exchange.accounts
    path = "position/list?category=linear&settleCoin=USDT"
    (row,) = (await get(exchange, path, second))["result"]["list"]
    assert (row["positionStatus"], second.key) == ("Adl", "b-key")
    assert float(row["liqPrice"]) < float(row["markPrice"])
    faults = {"rate_limited": 0.5, "rate_limited_path": "position"}
    await send(exchange, "PUT", "account-faults?account=b", **faults)
    for account, asked, codes in (
        (second, path, {0, 10006}),
        (second, "account/info", {0}),
        (first, path, {0}),
    ):
        assert {(await get(exchange, asked, account))["retCode"] for _ in range(12)} == codes
    assert not first.positions


async def test_what_bybit_would_not_allow_is_refused(exchange):
    assert (await fill(exchange, "inverse", "BTCUSD", positionIdx=1))[0] == 400
    assert (await fill(exchange, "linear", "BTCUSDT", qty="NaN"))[0] == 400
    await fill(exchange, "linear", "BTCUSDT", positionIdx=1)
    await fill(exchange, "option", PUT)
    for choices, why in (
        ({"margin_mode": "ISOLATED_MARGIN"}, "neither options nor loans"),
        ({"margin_mode": "PORTFOLIO_MARGIN"}, "hedge mode"),
        ({"added_margin": {"BTCUSDT": 1}}, "only an isolated position"),
        ({"statuses": {"ETHUSDT": "Liq"}}, "no position in ETHUSDT"),
    ):
        status, text = await send(exchange, "PUT", "account", **choices)
        assert (status, why in text) == (400, True)
    with pytest.raises(InputError, match="XRPPERP needs the prices of XRPUSDT"):
        SimulatedMarket(minutes(), START, "", "").with_contracts(["XRPPERP"])


async def test_options_and_futures_are_delivered_at_the_mean_of_the_last_half_hour(exchange):
    account, path = exchange.account, "market/delivery-price?category="
    await fill(exchange, "option", PUT)
    await fill(exchange, "linear", FUTURE)
    cash, entry = account.coins["USDT"], account.price(FUTURE)
    await exchange.advance_to(EXPIRY - 1)
    assert (await get(exchange, path + "option"))["result"]["list"] == []
    await exchange.advance_to(EXPIRY + 600)
    mean = minutes()["BTCUSDT"].between(EXPIRY - 1_800, EXPIRY).close.mean()
    for category, symbol in (("option", PUT), ("linear", FUTURE)):
        (row,) = (await get(exchange, path + category))["result"]["list"]
        assert (row["symbol"], row["deliveryTime"]) == (symbol, str(1000 * EXPIRY))
        assert float(row["deliveryPrice"]) == pytest.approx(mean)
    assert not account.contracts | account.options
    assert account.coins["USDT"] == pytest.approx(cash + 120_000 - entry - 0.00055 * mean)
    listed = await get(exchange, "market/instruments-info?category=linear")
    assert FUTURE not in str(listed)
