"""Open orders: as Bybit writes them, as they are followed, and what they add to a loss."""

import json
from types import SimpleNamespace

import pytest

from tailwatch.books.book import Book
from tailwatch.books.orders import OrderSync
from tailwatch.books.resting import Ladders
from tailwatch.bybit.wire import decode_frame
from tailwatch.core.contracts import Contract
from tailwatch.settings.books import Holding
from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.margin import OpenOrder
from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Position, Replay, Scenario, Shock
from tests.support.accounts import KEYS
from tests.support.live import desk, running, until
from tests.support.markets import config, minutes
from tests.support.options import key_of

BID = {
    "category": "linear",
    "orderId": "1",
    "symbol": "BTCUSDT",
    "side": "Buy",
    "orderType": "Limit",
    "orderStatus": "New",
    "price": "80",
    "qty": "3",
    "leavesQty": "",
    "cumExecQty": "1",
    "stopOrderType": "UNKNOWN",
    "triggerPrice": "0.00",
    "updatedTime": "1700000000000",
}
WAITING = {"orderStatus": "Untriggered", "orderType": "Market", "triggerPrice": "70"}


def pushed(*changes):
    frame = {"topic": "order", "creationTime": 1, "data": [BID | each for each in changes]}
    return decode_frame(json.dumps(frame)).orders


@pytest.mark.parametrize(
    ("change", "quantity", "fills_at"),
    [
        ({}, 2, 80),
        ({"leavesQty": "0.5", "side": "Sell"}, -0.5, 80),
        ({"orderStatus": "Triggered"}, 2, 80),
        ({"orderStatus": "PartiallyFilledCanceled"}, 0, 80),
        (WAITING | {"triggerDirection": 2}, 2, 70),  # it buys in a fall, as a bid does
        (WAITING | {"triggerDirection": 2, "side": "Sell"}, -2, None),
        (WAITING | {"triggerDirection": 1}, 2, None),
        (WAITING | {"triggerDirection": 2, "stopOrderType": "TrailingStop"}, 2, None),
        (WAITING | {"lastPriceOnCreated": "90", "marketUnit": "quoteCoin", "qty": "141"}, 2, 70),
        (WAITING, 2, None),
    ],
)
def test_an_order_is_read_as_bybit_documents_it(change, quantity, fills_at):
    (row,) = pushed(change)
    assert (row.quantity, row.fills_at) == (quantity, fills_at)


@pytest.mark.parametrize("change", [{"price": ""}, {"qty": "-1"}, {"price": "nan"}, {"side": ""}])
def test_an_absurd_push_is_no_order_and_no_lost_frame(change):
    assert pushed(change) is None


async def test_the_later_word_wins_whether_rest_lags_or_pushes_are_repeated():
    async def open_orders():
        return pushed({}, {"orderId": "2"})

    settings = SimpleNamespace(reconcile_every=30, max_lag=60)
    sync = OrderSync("a", SimpleNamespace(open_orders=open_orders), settings, lambda: True)
    sync.pushed(pushed({"orderStatus": "Filled"}, {"orderStatus": "Filled"}, {}))
    sync.pushed(pushed({"orderId": "2", "qty": "9", "updatedTime": "1600000000000"}))
    sync.pushed(pushed({"orderId": "3"}))
    assert "being read" in sync.orders.detail
    async with running(sync.run()):
        await until(lambda: isinstance(sync.orders, tuple))
    assert [(row.id, row.quantity) for row in sync.orders] == [("2", 2), ("3", 2)]


def test_orders_that_only_reduce_fill_no_more_than_the_position():
    closing = {"reduceOnly": True}
    rows = pushed(closing, closing | {"price": "90"}, closing | {"side": "Sell", "price": "110"})
    book = Book("account", (Holding(symbol="BTCUSDT", size=-3),))
    (ladder,) = Ladders().of({"a": tuple(rows)}, {"a": book}, None)["a"]
    assert (ladder.limits, ladder.coins) == ((90, 80), (2, 1))


@pytest.mark.parametrize(
    ("category", "symbol", "qty"),
    [("spot", "BTCUSDT", 1), ("inverse", "BTCUSD", 85_000), ("option", key_of(30, 85_000)[7:], 1)],
)
def test_an_order_in_what_is_not_held_loses_what_a_position_at_its_price_would(
    category, symbol, qty
):
    btc, key = minutes()["BTCUSDT"], Contract(symbol, category).key
    is_option, market = category == "option", {"BTCUSDT": btc, Contract.of(key).underlying: btc}
    order = {"category": category, "symbol": symbol, "qty": str(qty), "cumExecQty": "0"}
    order |= {"side": "Sell", "price": "5000"} if is_option else {"price": "85000"}
    ladders = Ladders().of({"a": tuple(pushed(order))}, {"a": Book("account")}, None)
    held = Contract.of(key).position(qty, 85_000, None, None)
    books = Portfolio("a", (Position("BTCUSDT", 1e-9),)), Portfolio("b", (held,))
    crash = Scenario("crash", 300, tuple(Shock(each, -0.15) for each in sorted(market)[:1]))
    replay = Replay(
        config(tuple(market), portfolios=books, scenarios=(crash,), orders=ladders), market
    )
    replay.advance_to(START)
    (horizon,) = replay.monitor.snapshot().horizons
    (result,), price = horizon.scenarios, (horizon.prices | horizon.option_values)[key]
    then = price - result.losses["b"].median  # one coin is held, so this is its price in the crash
    assert result.orders["a"].loss == pytest.approx(
        then - 5_000 if is_option else 85_000 - then, rel=0.02
    )


async def test_bids_add_their_loss_apart_and_unreadable_orders_cost_nothing_else():
    books = {"main": {"account": "a"}, "firm": {"members": ["main"]}}
    async with desk(
        prepare=lambda exchange: exchange.account.fill("linear", "BTCUSDT", 1),
        portfolios=books,
        accounts={"a": KEYS | {"reconcile_every": "3s"}},
    ) as client:
        exchange, account = client.exchange, client.exchange.account
        exchange.speed = 0
        before = await client.when("stress_orders_loss_usd", lambda usd: not usd, portfolio="main")
        btc, eth = account.price("BTCUSDT"), account.price("ETHUSDT")
        orders = [
            *[OpenOrder("linear", "BTCUSDT", "Buy", 2 / 60, 0.95 * btc)] * 60,  # over a page
            OpenOrder("linear", "BTCUSDT", "Buy", 1, 0.8 * btc),
            OpenOrder("linear", "BTCUSDT", "Sell", 1, 1.05 * btc),
            OpenOrder("linear", "BTCUSDT", "Sell", 1, 0.99 * btc, "fall", reduce_only=True),
        ]
        await exchange.tell(account.choose(AccountChoices(orders=orders)))

        def is_near(expected):
            return lambda usd: usd == pytest.approx(expected, rel=0.01)

        await client.when("stress_orders_loss_usd", is_near(0.2 * btc), portfolio="firm")
        scrape = await client.when("crash_orders_loss_usd", portfolio="main", crash="2020-03-12")
        own = {"portfolio": "main", "statistic": "median"}
        assert scrape.value("stress_loss_usd", **own) == pytest.approx(0.15 * btc, rel=0.01)
        taken = scrape.value("stress_orders_margin_usd", portfolio="main")
        assert 0.2 * btc < taken < 0.2 * btc + 0.02 * 2 * btc  # and maintenance margin and fees
        risk = await client.json("/api/v1/risk")
        listed = risk["books"]["main"]["orders"]
        assert (listed["count"], listed["listed"][0]["is_stop"]) == (63, True)
        crash = next(x for x in risk["crashes"]["main"]["losses"] if x["name"] == "2020-03-12")
        low = btc - crash["worst_loss"]
        expected = 2 * (0.95 * btc - low) + (0.8 * btc - low)
        assert crash["orders"]["loss"] == pytest.approx(expected, rel=0.01)

        # A coin that is not held is modelled for its orders' sake.
        orders = [OpenOrder("linear", "ETHUSDT", "Buy", 10, 0.99 * eth)]
        await exchange.tell(account.choose(AccountChoices(orders=orders)))
        exchange.speed = 1

        async def has_the_bids_loss():
            scrape = await client.scrape()
            move = scrape.value("stress_move_ratio", symbol="ETHUSDT", statistic="median")
            usd = scrape.value("stress_orders_loss_usd", portfolio="main")
            return move and is_near(10 * (0.99 * eth - account.price("ETHUSDT") * (1 + move)))(usd)

        await until(has_the_bids_loss)

        account.faults.rate_limited, account.faults.rate_limited_path = 1, "order"
        scrape = await client.when("orders_unknown", portfolio="main")
        assert not scrape.all("stress_orders_loss_usd") + scrape.all("crash_orders_loss_usd")
        assert scrape.value("stress_loss_usd", **own) == pytest.approx(
            before.value("stress_loss_usd", **own), rel=0.01
        )
        assert scrape.value("risk_in_doubt", portfolio="main") == 0
        (scenario,) = (await client.json("/api/v1/risk"))["scenarios"]
        assert "main: its orders cannot be read" in scenario["orders"]["firm"]["missing"]["detail"]
