"""An account's margin after a change, before a whole statement has shown it."""

import itertools
from dataclasses import replace

import pytest

from tailwatch.books.margin.model import AccountTerms
from tailwatch.books.margin.models import margin_model
from tailwatch.bybit.account_wire import MODES
from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.margin import OpenOrder
from tailwatch_engine.risk.liquidation import margin_at
from tests.daemon.books.margin.test_stated_by_bybit import BTC, CROSS, ISOLATED, PORTFOLIO, Venue
from tests.daemon.books.test_reconciler import Bench
from tests.support.accounts import KEYS, followed
from tests.support.live import desk

LONG = Fill("linear", BTC, 1_000)
TIERS = Venue(CROSS).tiers


def bench_in(mode):
    bench = Bench(LONG, mode=mode)
    bench.run(0.25)  # so that the next statement is in 0.75 s
    return bench


def model_of(bench):
    book = replace(bench.reconciler.book(), terms=AccountTerms(bench.reconciler.mode.named))
    return margin_model(book, TIERS, (), {})


def rate_of(model):
    return margin_at(model.account, dict.fromkeys(model.account.symbols, 101.0)).rate


def assert_is_right(bench, *, may_doubt=False):
    model, account = model_of(bench), bench.account
    assert rate_of(model) == pytest.approx(account.margin.rate(account), rel=0.01)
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


@pytest.mark.parametrize(("old", "new"), list(itertools.permutations(MODES, 2)))
def test_no_order_of_pushes_and_replies_gives_a_sure_mix_of_two_modes(old, new):
    """Bybit never names the new mode here, as when that request fails."""
    for order in itertools.permutations(range(5), 4):
        bench = bench_in(old)
        account, added = bench.account, {BTC: 5_000} if old == ISOLATED else {}
        bench.tell(account.choose(AccountChoices(added_margin=added)))
        bench.run(2)
        bench.reconciler.mode.name(MODES[old], bench.now)
        assert not bench.unsure
        before, rates = bench.statement(), [account.margin.rate(account)]
        frames = bench.tell(account.choose(AccountChoices(margin_mode=new)))
        after, rates = bench.statement(), [*rates, account.margin.rate(account)]
        halves = replace(after, wallets=before.wallets), replace(before, wallets=after.wallets)
        for news in ([*frames, before, *halves][n] for n in order):
            bench.now += 0.25
            if news in frames:
                bench.push(news)
            else:
                bench.reconciler.stated(replace(news, time=int(1000 * bench.now)), bench.now)
            model = model_of(bench)
            if not (bench.unsure or model.doubt):
                assert rate_of(model) in [pytest.approx(r, rel=0.01) for r in rates], order
        bench.run(2)
        bench.now += 60  # the most that REST may lag
        bench.run(1)
        assert not bench.unsure
        assert isinstance(model_of(bench).account, MODES[new])
        assert_is_right(bench)


@pytest.mark.parametrize("wallet_first", [False, True])
def test_margin_added_to_an_isolated_position_is_sure_once_both_pushes_have_come(wallet_first):
    bench = bench_in(ISOLATED)
    bench.faults.wallet_first = wallet_first
    bench.tell(bench.account.choose(AccountChoices(added_margin={BTC: 5_000})))
    bench.run(0.25)
    assert not bench.unsure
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
