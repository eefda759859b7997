"""Bybit's own client and ccxt read the simulated exchange, and must find what we find."""

import asyncio
import threading
import time

import aiohttp
import ccxt
import pytest
from pybit.exceptions import InvalidRequestError
from pybit.unified_trading import HTTP, WebSocket
from pydantic import SecretStr

from tailwatch.books.reconciler import Reconciler
from tailwatch.bybit.account import Account
from tailwatch.bybit.rest import Rest
from tailwatch.settings.books import AccountSettings
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Bars
from tests.support.accounts import KEYS, carry, rounded, sizes_in
from tests.support.exchange import Exchange
from tests.support.live import running, until
from tests.support.markets import minutes

HELD = {"BTCUSDT": -2, "ETHUSDT": 30, "inverse:BTCUSD": -5_000}


@pytest.fixture
async def exchange():
    """Its clock is the wall's, by which these clients sign."""
    shift = int(time.time()) // 60 * 60 - START
    market = {s: Bars(60, bars.starts + shift, bars.values) for s, bars in minutes().items()}
    market["BTCUSD"] = market["BTCUSDT"]
    async with Exchange(market, time.time()).serving() as exchange, running(exchange.play()):
        exchange.rest.inverse_only = {"BTCUSD"}
        legs = Fill("linear", "ETHUSDT", 30), Fill("inverse", "BTCUSD", -5_000)
        exchange.account.trade([*carry(2), *legs])
        yield exchange


@pytest.fixture
async def rest(exchange):
    async with aiohttp.ClientSession() as session:
        yield Rest(session, exchange.urls["rest_url"], 100)


def signer(rest):
    return Account(rest, *map(SecretStr, KEYS.values()))


async def our_sizes(rest):
    reconciler = Reconciler(AccountSettings(**KEYS), resumed=False)
    reconciler.stated(await signer(rest).statement(), 0)
    return rounded(reconciler.book().sizes)


async def our_closed_bars(rest):
    end = int(time.time()) // 60 * 60 - 120
    ((candles, _),) = [p async for p in rest.kline_pages("ETHUSDT", 60, end - 540, end)]
    assert len(candles) == 10
    return [[c.start, c.open, c.high, c.low, c.close, c.volume] for c in candles]


def assert_we_sign_alike(rest, headers, query):
    rest.now = lambda: int(headers["X-BAPI-TIMESTAMP"])
    assert signer(rest)._headers(query)["X-BAPI-SIGN"] == headers["X-BAPI-SIGN"]


def pybit_at(exchange, **changes):
    client = HTTP(**KEYS | changes, max_retries=1)
    client.endpoint, client.client.trust_env = exchange.urls["rest_url"], False
    return client


async def test_pybit_agrees_on_bars_positions_balances_and_signatures(exchange, rest):
    client, bars, sent = pybit_at(exchange), await our_closed_bars(rest), []
    client.client.hooks["response"].append(lambda response, **_: sent.append(response.request))

    async def rows(method, **query):
        return (await asyncio.to_thread(method, **query))["result"]["list"]

    span = {"interval": "1", "start": bars[0][0], "end": bars[-1][0]}
    klines = await rows(client.get_kline, category="linear", symbol="ETHUSDT", **span)
    assert [list(map(float, row[:6])) for row in reversed(klines)] == bars
    sizes = {
        prefix + row["symbol"]: float(row["size"]) * (1 if row["side"] == "Buy" else -1)
        for prefix, query in (("", {"settleCoin": "USDT"}), ("inverse:", {}))
        for row in await rows(client.get_positions, category=prefix[:-1] or "linear", **query)
    }
    (wallet,) = await rows(client.get_wallet_balance, accountType="UNIFIED")
    coins = {coin["coin"]: float(coin["walletBalance"]) for coin in wallet["coin"]}
    assert (sizes, coins) == (HELD, exchange.account.coins)
    assert await our_sizes(rest) == rounded(sizes | {"spot:BTCUSDT": coins["BTC"]})
    assert_we_sign_alike(rest, sent[-1].headers, sent[-1].url.partition("?")[2])
    with pytest.raises(InvalidRequestError, match="10004"):
        await rows(pybit_at(exchange, api_secret="wrong").get_wallet_balance, accountType="UNIFIED")


async def test_pybit_logs_in_and_hears_trades_and_the_accounts_pushes(exchange):
    class OnLoopback(WebSocket):
        def _connect(self, url):
            super()._connect(exchange.urls["ws_url"] + url[url.index("/v5/") :])

        # pybit notes a request only after sending it, and on loopback the answer can come first.
        def subscribe(self, *arguments, **options):
            with subscribing:
                super().subscribe(*arguments, **options)

        def _handle_incoming_message(self, message):
            with subscribing:
                super()._handle_incoming_message(message)

    def subscribe():
        sockets.append(OnLoopback("private", testnet=False, retries=2, **KEYS))
        sockets.append(OnLoopback("linear", testnet=False, retries=2))
        sockets[0].position_stream(heard.append)
        sockets[0].wallet_stream(heard.append)
        sockets[1].trade_stream("ETHUSDT", heard.append)

    sockets, heard, subscribing = [], [], threading.Lock()
    try:
        await asyncio.to_thread(subscribe)
        await until(lambda: sum(len(c.topics) for c in exchange.streams.clients) == 3)
        await exchange.trade(*carry(-0.5))
        await until(lambda: len({frame["topic"] for frame in heard}) == 3)
    finally:
        for socket in sockets:
            await asyncio.to_thread(socket.exit)
    latest = {frame["topic"]: frame["data"][-1] for frame in heard}
    assert (latest["position"]["side"], float(latest["position"]["size"])) == ("Sell", 1.5)
    balances = {c["coin"]: float(c["walletBalance"]) for c in latest["wallet"]["coin"]}
    assert balances == exchange.account.coins
    assert latest["publicTrade.ETHUSDT"]["s"] == "ETHUSDT"


async def test_ccxt_agrees_on_markets_bars_positions_balances_and_signatures(exchange, rest):
    client = ccxt.bybit({"apiKey": KEYS["api_key"], "secret": KEYS["api_secret"]})
    client.urls["api"] = dict.fromkeys(client.urls["api"], exchange.urls["rest_url"])
    client.options["fetchMarkets"] = {"types": ["spot", "linear", "inverse"]}
    client.has["fetchCurrencies"] = client.enableRateLimit = False
    markets, bars = await asyncio.to_thread(client.load_markets), await our_closed_bars(rest)
    ours = {each.symbol: each for each in await rest.instruments("linear")}
    assert markets["ETH/USDT:USDT"]["precision"]["amount"] == float(ours["ETHUSDT"].lot.step)
    assert (
        await asyncio.to_thread(client.fetch_ohlcv, "ETH/USDT:USDT", "1m", bars[0][0], 10) == bars
    )
    names = {
        "BTC/USDT:USDT": "BTCUSDT",
        "ETH/USDT:USDT": "ETHUSDT",
        "BTC/USD:BTC": "inverse:BTCUSD",
    }
    sizes = {
        names[each["symbol"]]: each["contracts"] * (1 if each["side"] == "long" else -1)
        for kind in ("linear", "inverse")
        for each in await asyncio.to_thread(client.fetch_positions, None, {"subType": kind})
    }
    coins = (await asyncio.to_thread(client.fetch_balance))["total"]
    assert (sizes, coins) == (HELD, pytest.approx(exchange.account.coins))
    sizes = rounded(sizes | {"spot:BTCUSDT": coins["BTC"]})
    assert await our_sizes(rest) == sizes == sizes_in(exchange.account)
    assert_we_sign_alike(
        rest, client.last_request_headers, client.last_request_url.partition("?")[2]
    )
