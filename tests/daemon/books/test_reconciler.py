"""The reconciler against the simulated account's own ledger, on a clock that the test moves."""

import json
import random
from collections import deque
from dataclasses import replace

import msgspec
import pytest

from tailwatch.books.margin.models import margin_model
from tailwatch.books.reconciler import Reconciler, why_incomplete
from tailwatch.bybit import wire
from tailwatch.bybit.account_wire import WirePosition
from tailwatch.core.account_data import Statement
from tailwatch.market.margin_tiers import Tiers
from tailwatch.settings.books import AccountSettings
from tailwatch.simulator.account import AccountChoices, Prices
from tailwatch.simulator.ledger import Change, Fill
from tailwatch.simulator.margin import Rules
from tailwatch_engine.risk.liquidation import margin_at
from tests.support.accounts import KEYS, carry, rounded, sizes_in
from tests.support.exchange import Account
from tests.support.statements import wallets_of

LONG = Fill("linear", "BTCUSDT", 2)
CLOSE = Fill("linear", "BTCUSDT", -2)


PRICES = Prices(lambda _: 100.0, lambda _: 101.0, lambda _: 101.0)


class Bench:
    """REST is read every second. Pushes come as late as the account's faults say."""

    def __init__(self, *legs, resumed=False, mode="REGULAR_MARGIN"):
        self.now, self.connected, self.waiting = 1_000.0, True, deque()
        self.account = Account("a", PRICES, Rules(), lambda: self.now)
        self.faults, self.topics = self.account.faults, {"position", "wallet"}
        self.account.margin.mode = mode
        self.account.trade(legs)
        self.now += 100
        self.reconciler = Reconciler(AccountSettings(**KEYS), resumed=resumed)
        self.reconciler.stream_subscribed(self.now)
        self.run(2)

    @property
    def sizes(self):
        return rounded(self.reconciler.book().sizes)

    @property
    def unsure(self):
        return self.reconciler.book().unsure

    def trade(self, *legs):
        """Gives the frames, which are also on their way."""
        return self.tell(self.account.trade(legs))

    def tell(self, change):
        due, frames = self.now + self.faults.stream_lag, []
        for topic, data in (push for push in self.account.pushes(change) if push[0] in self.topics):
            frames.append({"topic": topic, "creationTime": change.time, "data": data})
            self.waiting.extend([(due, frames[-1])] * self.connected)
            due += self.faults.between_pushes
        return frames

    def push(self, frame):
        self.reconciler.pushed(wire.decode_frame(json.dumps(frame)), self.now)

    def connect(self, connected):
        self.connected = connected
        self.waiting.clear()
        self.reconciler.stream_broke()
        if connected:
            self.reconciler.stream_subscribed(self.now)

    def run(self, seconds, check=lambda: None):
        for _ in range(int(4 * seconds)):
            self.now += 0.25
            while self.waiting and self.waiting[0][0] <= self.now:
                self.push(self.waiting.popleft()[1])
                check()
            if self.now % 1 == 0:
                self.reconciler.stated(self.statement(), self.now)
                check()

    def statement(self):
        queries = ({"category": "linear", "settleCoin": coin} for coin in ("USDT", "USDC"))
        rows = [row for query in queries for row in self.account.list_positions(query)["list"]]
        return Statement(
            int(self.now * 1000),
            [msgspec.convert(r, WirePosition, strict=False).read("linear") for r in rows],
            wallets_of(self.account.wallet({})),
        )


@pytest.mark.parametrize("late", ["wallet_lag", "positions_lag", "stream_lag"])
@pytest.mark.parametrize("lag", [2, 15, 60])
def test_a_closed_carry_is_flat_and_unsure_until_the_late_source_catches_up(late, lag):
    bench = Bench(*carry(10))
    assert (bench.sizes, bench.unsure) == ({"spot:BTCUSDT": 10, "BTCUSDT": -10}, "")
    setattr(bench.faults, late, lag)
    bench.trade(*carry(-10))
    bench.run(lag - 1)
    assert bench.unsure
    # By REST alone, a holding that is gone looks for a while like a placeholder.
    assert bench.sizes == {} or (late, lag) == ("stream_lag", 2)
    bench.run(3)
    assert (bench.sizes, bench.unsure) == ({}, "")


@pytest.mark.parametrize("wallet_first", [False, True])
def test_half_of_a_trade_is_never_sure(wallet_first):
    bench = Bench(*carry(10))
    bench.faults.wallet_first, bench.faults.between_pushes = wallet_first, 0.75
    bench.trade(*carry(-10))
    bench.run(0.5)
    assert len(bench.sizes) == 1
    assert "not yet in both" in bench.unsure
    bench.run(0.25)
    assert (bench.sizes, bench.unsure) == ({}, "")


def test_an_execution_that_comes_first_says_that_the_position_is_behind():
    bench = Bench(LONG)
    bench.topics.add("execution")
    bench.faults.between_pushes = 0.5
    bench.now += 0.25
    execution, _, _ = bench.trade(CLOSE)
    bench.run(0.25)
    assert (bench.sizes, "not yet in both" in bench.unsure) == ({"BTCUSDT": 2}, True)
    bench.run(3)
    bench.push(execution)
    assert (bench.sizes, bench.unsure) == ({}, "")


def test_a_pushed_position_stays_however_long_rest_lacks_it():
    bench = Bench()
    bench.faults.positions_lag = 10_000
    bench.trade(LONG)
    bench.run(900)
    assert (bench.sizes, bench.unsure) == ({"BTCUSDT": 2}, "the stream gives 2 BTCUSDT, and REST 0")


@pytest.mark.parametrize("blank", [{"position"}, {"wallet"}, {"position", "wallet"}])
def test_a_placeholder_changes_no_holding_and_no_equity(blank):
    bench = Bench(*carry(10))
    before = bench.reconciler.book()
    bench.faults.placeholders = blank
    bench.run(4)
    during = bench.reconciler.book()
    assert (during.holdings, during.equity) == (before.holdings, before.equity)
    assert during.unsure
    bench.faults.placeholders = set()
    bench.run(1)
    assert not bench.unsure


@pytest.mark.parametrize("stream_breaks", [False, True])
def test_rest_alone_never_shows_that_the_whole_account_has_gone(stream_breaks):
    bench = Bench(*carry(10))
    before = bench.reconciler.book()
    bench.faults.placeholders = {"position", "wallet"}
    if stream_breaks:
        bench.connect(False)
        bench.run(300)
        bench.connect(True)
    bench.run(300)
    during = bench.reconciler.book()
    assert (during.holdings, during.equity) == (before.holdings, before.equity)
    assert "no push to confirm it" in during.unsure
    bench.faults.placeholders = set()
    bench.run(1)
    assert (bench.sizes, bench.unsure) == (rounded(before.sizes), "")


def test_an_account_is_empty_and_sure_once_the_stream_has_emptied_it_too():
    bench = Bench()
    bench.faults.placeholders = {"position", "wallet"}
    bench.run(100)
    assert bench.unsure
    bench.account.coins["USDT"] = 0
    ((topic, data),) = bench.account.pushes(Change(int(bench.now * 1000), [], ["USDT"]))
    bench.push({"topic": topic, "creationTime": int(bench.now * 1000), "data": data})
    bench.run(2)
    assert (bench.reconciler.book().equity, bench.unsure) == (0, "")


def test_a_first_statement_that_lacks_its_positions_is_not_believed():
    bench = Bench(*carry(10))
    bench.faults.placeholders = {"position"}
    bench.reconciler = Reconciler(AccountSettings(**KEYS), resumed=False)
    bench.reconciler.stream_subscribed(bench.now)
    bench.run(3)
    assert "lists no position" in bench.unsure


def test_pushes_that_are_repeated_or_out_of_order_change_nothing():
    bench = Bench()
    opened, closed = bench.trade(*carry(10)), bench.trade(*carry(-7))
    bench.run(2)
    for frame in (*opened, *closed, *opened):
        bench.push(frame)
        assert (bench.sizes, bench.unsure) == ({"spot:BTCUSDT": 3, "BTCUSDT": -3}, "")


def test_the_sequence_number_outranks_the_time():
    bench = Bench()
    (first, _), (second, _) = bench.trade(LONG), bench.trade(LONG)
    second["data"][0]["updatedTime"] = first["data"][0]["updatedTime"]
    bench.push(second)
    bench.push(first)
    assert bench.sizes == {"BTCUSDT": 4}


def test_a_wallet_push_that_lists_one_coin_leaves_the_others():
    bench = Bench(Fill("spot", "ETHUSDT", 5))
    (frame,) = bench.trade(Fill("spot", "BTCUSDT", 1))
    assert "ETH" not in json.dumps(frame)
    bench.run(0.25)
    assert bench.sizes == {"spot:ETHUSDT": 5, "spot:BTCUSDT": 1}


def test_a_push_that_never_comes_is_made_good_by_rest():
    bench = Bench(LONG)
    bench.account.trade([CLOSE])
    bench.run(55)
    assert (bench.sizes, bool(bench.unsure)) == ({}, True)
    bench.run(10)
    assert (bench.sizes, bench.unsure) == ({}, "")


def test_after_a_break_nothing_is_sure_until_rest_must_have_caught_up():
    bench = Bench(LONG)
    bench.faults.positions_lag = bench.faults.wallet_lag = 50
    bench.connect(False)
    assert "stream is down" in bench.unsure
    bench.trade(CLOSE)
    bench.connect(True)
    bench.run(45)
    assert (bench.sizes, bool(bench.unsure)) == ({"BTCUSDT": 2}, True)
    bench.run(70)
    assert (bench.sizes, bench.unsure) == ({}, "")
    assert "before it connected" in Bench(LONG, resumed=True).unsure


def test_an_account_that_trades_four_times_a_second_stays_sure():
    bench = Bench(LONG)
    for _ in range(40):
        bench.trade(LONG)
        bench.run(0.25)
        assert (bench.sizes, bench.unsure) == (sizes_in(bench.account), "")


@pytest.mark.parametrize("seeds", [range(0, 20), range(20, 40)], ids=str)
def test_a_sure_book_is_one_that_the_account_held_and_it_ends_sure_and_right(seeds):
    for seed in seeds:
        trade_through_faults(seed)


def trade_through_faults(seed):
    rng, bench = random.Random(seed), Bench(*carry(2))
    faults, held = bench.faults, [sizes_in(bench.account)]

    def check():
        assert bench.unsure or bench.sizes in held, seed

    for _ in range(3):
        # One source is late at a time: nothing can show that both are.
        late = rng.choice((["stream_lag"], ["wallet_lag"], ["positions_lag", "wallet_lag"]))
        for name in late:
            setattr(faults, name, rng.choice((0, 2, rng.uniform(0, 60))))
        for _ in range(12):
            faults.wallet_first, faults.between_pushes = rng.random() < 0.5, rng.random() * 0.7
            faults.placeholders = {k for k in ("position", "wallet") if rng.random() < 0.1}
            if rng.random() < 0.08:
                bench.connect(not bench.connected)
            coins, coin = rng.choice((-2, 2)), rng.choice(("BTC", "ETH"))
            bench.trade(*rng.choice((carry(coins, coin), *zip(carry(coins, coin), strict=True))))
            held.append(sizes_in(bench.account))
            bench.run(rng.choice((0.25, 1, 3)), check)
            faults.placeholders = set()
            bench.run(rng.choice((0, 0, 8)), check)
        if not bench.connected:
            bench.connect(True)
        bench.run(125, check)
        assert (bench.sizes, bench.unsure) == (held[-1], ""), seed
        for name in late:
            setattr(faults, name, 0)


def test_a_trade_that_is_pushed_before_the_first_statement_stands_and_is_margined():
    bench = Bench()
    bench.reconciler, behind = Reconciler(AccountSettings(**KEYS), resumed=False), bench.statement()
    bench.now += 1
    for frame in bench.trade(LONG):
        bench.push(frame)
    bench.reconciler.stated(behind, bench.now - 1)
    assert (bench.sizes, bool(bench.unsure)) == ({"BTCUSDT": 2}, True)
    assert [row.size for row in bench.reconciler.book().account.positions] == [2]


def margin_balance(bench):
    account = margin_model(bench.reconciler.book(), Tiers(), (), {}).account
    marks = {key: 1 if "USDC" in key else 101 for key in account.symbols}
    return margin_at(account, marks).balance


@pytest.mark.parametrize("wallet_first", [True, False])
@pytest.mark.parametrize("rest_lag", [0, 20])
def test_a_session_that_is_half_settled_is_counted_once(wallet_first, rest_lag):
    bench = Bench(Fill("linear", "BTCPERP", 5_000, price=91))
    true, faults = margin_balance(bench), bench.faults
    faults.wallet_first, faults.between_pushes = wallet_first, 10
    setattr(faults, "positions_lag" if wallet_first else "wallet_lag", rest_lag)
    bench.tell(bench.account.settle_session())
    seen = []
    bench.run(25, lambda: seen.append((margin_balance(bench), bench.unsure)))
    assert [balance for balance, _ in seen] == pytest.approx([true] * len(seen))
    assert seen[0][1]
    assert not seen[-1][1]
    assert bench.reconciler.book().holdings[0].entry_price == 101


def test_a_closing_trade_whose_wallet_comes_first_is_not_counted_twice():
    bench = Bench(Fill("linear", "BTCUSDT", 5_000, price=91))
    before, bench.faults.wallet_first, bench.faults.between_pushes = margin_balance(bench), True, 5
    bench.trade(Fill("linear", "BTCUSDT", -5_000, price=101))
    bench.run(0.5)
    assert (margin_balance(bench), "but not both" in bench.unsure) == (before, True)


def test_a_deposit_is_no_half_of_a_settlement():
    bench = Bench(Fill("linear", "BTCUSDT", 5_000, price=91))
    before = margin_balance(bench)
    bench.tell(
        bench.account.choose(AccountChoices(coins={"USDT": bench.account.coins["USDT"] + 5e4}))
    )
    bench.run(0.25)
    assert (margin_balance(bench), bench.unsure) == (pytest.approx(before + 5e4), "")


@pytest.mark.parametrize(("status", "how"), [("Liq", "liquidation"), ("Adl", "deleveraging")])
def test_a_position_that_bybit_is_closing_is_named_and_unsure(status, how):
    bench = Bench(LONG)
    bench.tell(bench.account.choose(AccountChoices(statuses={"BTCUSDT": status})))
    bench.run(2)
    assert (bench.reconciler.book().forced, how in bench.unsure) == ({"BTCUSDT": how}, True)
    bench.trade(CLOSE)
    bench.run(3)
    # It is all over in moments, and must outlast a scrape's interval to raise an alert.
    assert (bench.reconciler.book().forced, bench.unsure) == ({"BTCUSDT": how}, "")
    bench.run(600)
    assert bench.reconciler.book().forced == {}


@pytest.mark.parametrize("fields", [["mark"], ["entry", "average_price"]])
def test_a_position_whose_prices_do_not_give_its_profit_is_unsure(fields):
    bench = Bench(LONG)
    statement = bench.statement()
    statement.positions[0] = replace(statement.positions[0], **dict.fromkeys(fields, 1010.0))
    assert "do not give the profit" in why_incomplete(statement)
    bench.reconciler.stated(statement, bench.now + 1)
    assert bench.unsure
