"""Today's profit, against the simulated exchange's own ledger."""

from dataclasses import replace
from types import SimpleNamespace

import msgspec
import pytest

from tailwatch.books.book import Book
from tailwatch.books.transfers import CashTotals
from tailwatch.bybit.account_wire import WireTransaction
from tailwatch.files.settings import validate_settings
from tailwatch.service.profits import Profits
from tailwatch.settings.books import Holding
from tailwatch.simulator.account import AccountChoices
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.synthetic import START
from tailwatch.store.format import reading
from tailwatch_engine import Bars
from tailwatch_engine.core.times import DAY
from tests.support.accounts import KEYS, keys_of
from tests.support.live import until
from tests.support.markets import EPOCH, minutes
from tests.support.site import site

LAGS = {"max_lag": "4s", "reconcile_every": "2s"}
BOOKS = {
    "a": {"account": "a", "limits": [{"measure": "daily_loss", "max_usd": 20_000}]},
    "b": {"account": "b"},
    "firm": {"members": ["a", "b"]},
}


async def test_an_accounts_profit_is_the_ledgers_through_transfers_a_liquidation_and_a_kill(
    tmp_path,
):
    market = minutes(0.5) | {"BTCPERP": minutes(0.5)["BTCUSDT"]}
    for symbol, bars in market.items():  # still from the start, so that each side has one price
        values, first = bars.values.copy(), bars.starts.searchsorted(START - 120)
        values[first:, :4] = values[first - 1, 3]
        market[symbol] = Bars(bars.seconds, bars.starts, values)
    async with site(tmp_path, market=market) as place:
        exchange, a, b = place.exchange, place.exchange.account, place.exchange.open_account("b")
        price, paid_in = a.price("BTCUSDT"), {a.name: 100_000, b.name: 100_000}

        async def transfer(account, dollars):
            paid_in[account.name] += dollars
            balance = {"USDT": account.coins["USDT"] + dollars}
            await exchange.tell(account.choose(AccountChoices(coins=balance)), account)

        def true(account):
            return account.margin.totals(account).equity - paid_in[account.name]

        async def agrees():
            scrape, expected = await place.scrape(), [true(a), true(b), true(a) + true(b)]
            shown = [scrape.value("profit_usd", portfolio=name) for name in BOOKS]
            assert (scrape.value("drawdown_usd", portfolio="b") or 0) < 1  # a transfer is no peak
            return None not in shown and shown == pytest.approx(expected, abs=1) and scrape

        accounts = {"a": KEYS | LAGS, "b": keys_of("b") | LAGS}
        await place.start(portfolios=BOOKS, accounts=accounts)
        await until(agrees)
        b.faults.executions_lag = 2
        await exchange.trade(Fill("linear", "BTCPERP", 1, price=price + 3_000))
        await exchange.tell(a.settle_session())
        await transfer(b, 50_000)
        await transfer(a, -50_000)
        scrape = await until(agrees)
        assert true(a) == pytest.approx(-3_051, abs=1)

        async def has_the_fee():
            fees = (await place.scrape()).value("profit_fees_usd", portfolio="firm")
            return fees == pytest.approx(0.00055 * (price + 3_000), abs=0.01)

        await until(has_the_fee)
        await until(lambda: is_stored(place, "account:b"))
        await place.kill()
        await transfer(b, -70_000)
        await exchange.trade(Fill("linear", "BTCUSDT", 10, price=price + 4_500))
        await until(lambda: not a.contracts)
        await place.start()
        scrape = await until(agrees)
    assert scrape.value("limit_use_ratio", measure="daily_loss") == pytest.approx(
        -true(a) / 20_000, abs=0.001
    )
    assert scrape.value("drawdown_usd", portfolio="a") == pytest.approx(-true(a), abs=1)


def is_stored(place, source):
    with reading(place.file) as database:
        query = "SELECT 1 FROM shelves WHERE shelf = 'profits' AND name = ?"
        return database.execute(query, (source,)).fetchone()


def test_a_pushed_books_profit_follows_its_trades_and_starts_again_at_midnight():
    profits, settings = Profits(SimpleNamespace(values={})), validate_settings({}, "test")

    def seen(time, size, price):
        book = Book("push", (Holding(symbol="BTCUSDT", size=size),))
        snapshot, marks = SimpleNamespace(time=EPOCH + time), {"BTCUSDT": price} if price else {}
        report = SimpleNamespace(
            settings=settings, snapshot=snapshot, books={"x": book}, marks=marks
        )
        return profits.update(report)["x"]

    steps = [(10, 1, 100), (20, 3, 130), (DAY - 1, 3, 110), (DAY + 1, 3, 100)]
    found = [seen(*step) for step in steps]
    assert [(p.day, p.drawdown) for p in found] == [(0, 0), (30, 0), (-30, 60), (-30, 90)]
    assert [p.since - EPOCH for p in found] == [10, 10, 10, DAY]
    assert "no price" in seen(DAY + 2, 3, None).detail
    after_an_outage = seen(2 * DAY + 600, 3, 90)
    assert (after_an_outage.day, after_an_outage.since - EPOCH) == (0, 2 * DAY + 600)
    assert [seen(day * DAY, 3, 90).drawdown for day in (29, 32)] == [120, 0]


@pytest.mark.parametrize(
    ("kind", "is_transfer"),
    [("SETTLEMENT", False), ("FEE_REFUND", False), ("FIXED_STAKING_REFUND", True), ("BONUS", True)],
)
def test_funding_is_income_and_only_capital_is_a_transfer(kind, is_transfer):
    row = {"transactionTime": "1672128000000", "type": kind, "currency": "BTC", "fee": "0.001"}
    row |= {"funding": "0.003", "change": "0.002", "cashFlow": "0"}
    flow = msgspec.convert(row, WireTransaction, strict=False).read()
    assert msgspec.convert(row | {"change": ""}, WireTransaction, strict=False).read() == flow
    totals = CashTotals().plus([(flow, 1e5), (replace(flow, time=1), 1e5)], today=2)
    assert totals == CashTotals(0, 400 * is_transfer, pytest.approx(100), pytest.approx(300))
