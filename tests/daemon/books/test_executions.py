"""Reading an account's executions."""

import contextlib
import json
import time

import aiohttp
import pytest
from pydantic import SecretStr

from tailwatch.books import executions
from tailwatch.books.executions import ExecutionSync
from tailwatch.bybit.account import Account
from tailwatch.bybit.rest import Rest
from tailwatch.bybit.wire import WireError, decode_frame
from tailwatch.settings.books import AccountSettings
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.times import DAY
from tests.support.accounts import KEYS
from tests.support.exchange import Exchange
from tests.support.live import running, until
from tests.support.markets import minutes

SALE = {"category": "linear", "symbol": "BTCUSDT", "side": "Sell", "execId": "e", "execQty": "2"}
SALE |= {"execPrice": "100", "execFee": "0.01", "execTime": "1700000000000", "closedSize": ""}


def pushed(**fields):
    frame = {"topic": "execution", "creationTime": 1700000000001, "data": [SALE | fields]}
    return decode_frame(json.dumps(frame)).executions[0]


@pytest.mark.parametrize(
    ("fields", "quantity", "fee"),
    [
        ({}, -2, 0.01),
        ({"category": "inverse", "symbol": "BTCUSD"}, -2, 1),
        ({"category": "spot", "side": "Buy"}, 1.99, 1),
        ({"category": "spot", "side": "Buy", "feeCurrency": "USDT"}, 2, 0.01),
        ({"execType": "Funding", "execFee": "-3"}, 0, -3),
        ({"execType": "Delivery", "execPrice": "0"}, -2, 0.01),
    ],
)
def test_a_quantity_is_what_the_holding_gains_and_a_fee_is_in_dollars(fields, quantity, fee):
    assert (pushed(**fields).quantity, pushed(**fields).fee) == pytest.approx((quantity, fee))


@pytest.mark.parametrize("fields", [{"side": ""}, {"execPrice": "0"}, {"execQty": "nan"}])
def test_an_absurd_execution_is_refused(fields):
    with pytest.raises(WireError):
        pushed(**fields)


@contextlib.asynccontextmanager
async def connected(now=START, source="synthetic"):
    exchange = Exchange(minutes(), now, source=source)
    async with exchange.serving(), aiohttp.ClientSession() as session:
        rest = Rest(session, exchange.urls["rest_url"], 1_000)
        await rest.ask_the_time()
        yield exchange, rest


@pytest.mark.parametrize(("most", "found"), [(5_000, 270), (150, 150)])
async def test_four_weeks_are_read_and_a_cut_is_known(most, found, monkeypatch):
    monkeypatch.setattr(executions, "MOST_ROWS", most)
    async with connected() as (exchange, rest):
        for tenths in range(300, 0, -1):
            exchange.now = START - tenths * DAY / 10 - DAY + 60
            exchange.account.fill("linear", "BTCUSDT", 1)
        exchange.now = START
        rest.heard = 0.0  # as when the first requests have failed, so the time is still unknown
        signer = Account(rest, *map(SecretStr, KEYS.values()))
        sync = ExecutionSync("a", signer, AccountSettings(**KEYS), lambda rows: None)
        sync.want({"BTCUSDT": None})
        async with running(sync.run()):
            log = await until(lambda: sync.logs.get("BTCUSDT"))
    true = [each.time for each in exchange.account.executions if each.time >= log.since]
    assert ([row.time for row in log.rows], len(true)) == (true, found)
    sync.pushed([*log.rows[:3], pushed(execTime=str(1000 * (START + 2 * DAY)))])
    assert sync.logs["BTCUSDT"].rows == log.rows


@pytest.mark.parametrize(
    ("ahead", "source", "believed"),
    [(3_000, "bybit", True), (3_000, "replay", False), (-30 * DAY, "bybit", False)],
)
async def test_the_true_time_is_bybits_unless_it_replays_the_past(ahead, source, believed):
    async with connected(time.time() + ahead, source) as (_, rest):
        assert rest.true_time() - time.time() == pytest.approx(ahead * believed, abs=300)
