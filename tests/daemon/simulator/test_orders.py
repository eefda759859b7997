"""The simulated exchange refuses what Bybit's documents say that it would."""

import pytest

from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.margin import OpenOrder
from tailwatch.simulator.synthetic import START
from tests.support.exchange import Exchange
from tests.support.hedging import ask, place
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


SPOT = {"category": "spot", "symbol": "BTCUSDT", "orderType": "Limit", "qty": "0.1"}


@pytest.mark.parametrize(
    ("side", "away", "code"),
    [("Buy", 0.004, 0), ("Buy", 0.006, 170193), ("Sell", -0.004, 0), ("Sell", -0.006, 170194)],
)
async def test_a_spot_price_beyond_the_band_is_refused(exchange, side, away, code):
    exchange.account.coins["BTC"] = 1
    price = f"{exchange.account.price('BTCUSDT') * (1 + away):.1f}"
    assert await place(exchange, SPOT | {"side": side, "price": price}) == code


async def test_coins_that_an_open_order_holds_cannot_be_sold(exchange):
    exchange.account.coins["BTC"] = 1
    exchange.account.margin.orders = [OpenOrder("spot", "BTCUSDT", "Sell", 0.95, 1e6)]
    assert await place(exchange, SPOT | {"side": "Sell", "orderType": "Market"}) == 170131


@pytest.mark.parametrize(("qty", "code"), [("3", 0), ("4", 110090)])
async def test_a_position_stays_within_the_tier_of_its_leverage(exchange, qty, code):
    exchange.account.margin.leverages["BTCUSDT"] = 150  # which allows $300,000
    assert await place(exchange, SALE | {"qty": qty}) == code


@pytest.mark.parametrize(("held", "code"), [(1, 0), (0.4, 110085), (-1, 110085)])
async def test_a_reduce_only_position_can_only_shrink(exchange, held, code):
    exchange.account.fill("linear", "BTCUSDT", held)
    exchange.account.choose(AccountChoices(reduce_only={"BTCUSDT": True}))
    assert await place(exchange, SALE) == code


async def test_only_a_usdt_perpetual_has_legs(exchange):
    exchange.account.hedge_mode = True
    inverse = SALE | {"category": "inverse", "symbol": "BTCUSD", "qty": "100", "positionIdx": 2}
    assert [await place(exchange, each) for each in (SALE, inverse)] == [10001, 10001]


@pytest.mark.parametrize(
    ("method", "query"),
    [
        ("get_open_orders", {"category": "linear", "orderLinkId": "a"}),
        ("get_positions", {"symbol": "BTCUSDT"}),
        ("get_wallet_balance", {}),
        ("get_orderbook", {"symbol": "BTCUSDT"}),
    ],
)
async def test_a_query_without_a_required_parameter_is_refused(exchange, method, query):
    assert await ask(exchange, method, query) == 10001


async def test_an_order_id_is_good_once(exchange):
    assert [await place(exchange, SALE) for _ in range(2)] == [0, 110072]
    assert exchange.account.positions["linear", "BTCUSDT", 0].size == -0.5


async def test_a_limit_price_that_the_market_has_left_fills_nothing(exchange):
    order = SALE | {"orderType": "Limit", "price": "9000000", "timeInForce": "IOC"}
    assert await place(exchange, order) == 0
    assert not any(held.size for held in exchange.account.positions.values())
