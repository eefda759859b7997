"""An account's margin after a change, before a whole statement has shown it."""

from dataclasses import replace

import pytest

from tailwatch.books.margin.models import margin_model
from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.margin import OpenOrder
from tailwatch_engine.risk.liquidation import margin_at
from tests.daemon.books.margin.test_stated_by_bybit import BTC, CROSS, ISOLATED, PORTFOLIO, Venue
from tests.daemon.books.test_reconciler import Bench
from tests.support.accounts import KEYS, followed
from tests.support.live import desk

LONG = Fill("linear", BTC, 1_000)


def bench_in(mode):
    bench = Bench(LONG)
    bench.tell(bench.account.choose(AccountChoices(margin_mode=mode)))
    bench.run(2.25)  # so that the next statement is in 0.75 s
    return bench


def model_of(bench):
    return margin_model(bench.reconciler.book(), Venue(CROSS).tiers, (), {})


def assert_is_right(bench, *, may_doubt=False):
    model, account = model_of(bench), bench.account
    rate = margin_at(model.account, dict.fromkeys(model.account.symbols, 101.0)).rate
    assert rate == pytest.approx(account.margin.rate(account), rel=0.01)
    assert may_doubt or not model.doubt


@pytest.mark.parametrize(
    ("mode", "choices"),
    [
        (CROSS, {"orders": [OpenOrder("spot", "APEUSDT", "Buy", 500, 101)]}),
        (CROSS, {"margin_mode": ISOLATED}),
        (CROSS, {"margin_mode": PORTFOLIO}),
        (ISOLATED, {"margin_mode": CROSS}),
    ],
)
def test_a_pushed_wallet_that_our_formulas_do_not_give_is_a_doubt_until_a_statement(mode, choices):
    bench = bench_in(mode)
    bench.tell(bench.account.choose(AccountChoices(**choices)))
    bench.run(0.25)
    assert model_of(bench).doubt
    bench.run(0.5)
    assert_is_right(bench)


def test_a_trade_that_our_formulas_follow_is_no_doubt():
    bench = bench_in(CROSS)
    bench.trade(LONG)
    bench.run(0.5)
    assert_is_right(bench)


def test_a_statement_whose_replies_lie_on_both_sides_of_a_trade_is_no_anchor():
    bench = bench_in(CROSS)
    before = bench.statement()
    bench.trade(Fill("linear", BTC, -900))
    bench.now += 0.25
    bench.reconciler.stated(replace(bench.statement(), wallets=before.wallets), bench.now)
    bench.run(0.25)
    assert not bench.unsure
    assert_is_right(bench, may_doubt=True)


def test_the_isolated_rate_is_the_highest_of_the_positions():
    # The large one needs a higher rate, though the small one is nearer to its liquidation price.
    venue = Venue(ISOLATED, ("linear", BTC, 30, 1), ("linear", BTC, -0.1, 2), coins={"USDT": 1e6})
    venue.prices[BTC] *= 1.01
    ours, theirs = venue.rates(venue.model().account)
    assert ours == pytest.approx(theirs)


async def test_a_spot_orders_haircut_is_followed_as_its_coin_falls_though_nothing_is_pushed():
    def prepare(exchange):
        exchange.account.fill("linear", BTC, 1)
        price = exchange.account.price("SOLUSDT")
        exchange.account.margin.orders = [OpenOrder("spot", "SOLUSDT", "Buy", 6e4 / price, price)]

    accounts = {"a": KEYS | {"reconcile_every": "5m"}}
    async with desk(prepare=prepare, accounts=accounts, portfolios={"main": {"account": "a"}}) as c:
        await followed(c)
        await c.when("margin_balance_usd", lambda usd: usd == pytest.approx(82_000, abs=2_000))
        c.exchange.faults.index_gaps["SOLUSDT"] = -0.5
        await c.when("margin_balance_usd", lambda usd: usd == pytest.approx(61_000, abs=2_000))
