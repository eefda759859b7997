"""The simulated exchange refuses what Bybit's documents say that it would."""

import pytest

from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.hedging import place
from tests.support.markets import minutes

SALE = {"category": "linear", "symbol": "BTCUSDT", "side": "Sell", "orderType": "Market"}
SALE |= {"qty": "0.5", "positionIdx": 0, "orderLinkId": "a"}


@pytest.fixture
async def exchange():
    async with Exchange(minutes(), START).serving() as serving:
        yield serving


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"positionIdx": 2}, 10001),
        ({"qty": "0.5000001"}, 10001),
        ({"orderLinkId": "a" * 37}, 10001),
        ({"reduceOnly": True}, 110017),
        ({"qty": "500"}, 110007),
    ],
)
async def test_a_bad_order_is_refused_and_changes_nothing(exchange, change, code):
    exchange.account.coins["USDT"] = 500
    assert await place(exchange, SALE | change) == code
    assert not any(held.size for held in exchange.account.positions.values())


async def test_an_order_id_is_good_once(exchange):
    assert [await place(exchange, SALE) for _ in range(2)] == [0, 110072]
    assert exchange.account.positions["linear", "BTCUSDT", 0].size == -0.5


async def test_a_limit_price_that_the_market_has_left_fills_nothing(exchange):
    order = SALE | {"orderType": "Limit", "price": "9000000", "timeInForce": "IOC"}
    assert await place(exchange, order) == 0
    assert not any(held.size for held in exchange.account.positions.values())
