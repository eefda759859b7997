"""An account whose size changes while its cost does not: a split, or only a trade?"""

import math
from types import SimpleNamespace

import pytest

from tailwatch.books.book import Book
from tailwatch.books.splits import SplitWatch
from tailwatch.settings.books import Holding
from tailwatch.simulator.ledger import Held
from tailwatch.simulator.synthetic import START
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.data.breaks import Break
from tests.support.accounts import KEYS, followed
from tests.support.live import desk, until
from tests.support.markets import minutes

SOL, NOON = "SOLUSDT", 1_700_000_000


class Account:
    """It begins with 500 SOL, bought at 100."""

    def __init__(self, price):
        writer = SimpleNamespace(put=lambda *_: None, flushed=lambda *_: None)
        self.restatements = PersistentDict(writer, "restatements", object)
        self._watch = SplitWatch(PersistentDict(writer, "sizes", object), self.restatements)
        self.seen(0, 500, 100, price)

    def seen(self, second, size, entry, price, mark=None, breaks=()):
        """The size that is valued, and whether it is sure. A `price` of None is a stale one."""
        holding = Holding(symbol=SOL, size=size, entry_price=entry)
        book = Book("account", (holding,), 1e5, last_prices={SOL: mark or price or entry})
        prices = {SOL: price} if price else {}
        market = SimpleNamespace(time=NOON + second, modelled=[SOL], breaks=breaks, prices=prices)
        checked = self._watch.check({"a": book}, market)["a"]
        return pytest.approx(checked.sizes[SOL]), not checked.unsure


@pytest.mark.parametrize("price", [125, 80, 200, 50])
def test_as_many_dollars_opened_at_the_market_are_a_trade(price):
    account, size = Account(price), 50_000 / price
    assert account.seen(1, size, price, price * 1.002) == (size, True)
    assert account.seen(90, size, price, price * 1.1) == (size, True)
    assert account.seen(400, size, price, price * 1.01) == (size, True)
    assert not account.restatements.values  # or a later crash could be taken for its split


def test_a_trade_made_in_an_outage_is_believed_once_the_market_has_gone_on_with_no_jump():
    account = Account(100)
    assert account.seen(1_000, 400, 125, None) == (500, False)
    assert account.seen(1_010, 400, 125, 140) == (500, False)
    assert account.seen(1_320, 400, 125, 141) == (400, True)


def test_a_true_split_waits_through_a_halt_for_its_price():
    account = Account(110)
    for second, price in ((1, 110), (3_000, 110), (6_000, None)):
        assert account.seen(second, 5_000, 10, price) == (500, False)
    split = [Break(SOL, NOON + 7_200, 60, 0.1)]
    for second in (7_200, 9_000):
        assert account.seen(second, 5_000, 10, 11 + second / 1e5, breaks=split) == (5_000, True)
    assert account.restatements.values[SOL].ratio == 0.1


def test_a_split_that_puts_the_entry_at_the_old_price_is_told_by_the_accounts_mark():
    assert Account(200).seen(1, 250, 200, 200, mark=400) == (500, False)


async def test_the_daemon_shows_the_400_that_were_opened_after_500_were_closed():
    price = minutes()[SOL].between(0, START).close[-1]

    def prepare(exchange):
        exchange.account.positions["linear", SOL, 0] = Held(500, price / 1.25, 1)

    async def has_changed():
        scrape = await client.scrape()
        is_smaller = (scrape.value("gross_exposure_usd") or math.inf) < 450 * price
        return is_smaller and not scrape.value("positions_unsure")

    portfolios = {"main": {"account": "a"}}
    async with desk(prepare=prepare, accounts={"a": KEYS}, portfolios=portfolios) as client:
        await followed(client)
        # Both trades come in one message: 400, entered at the market's price.
        await client.exchange.split(SOL, 1.25)
        await until(has_changed)
        assert (await client.scrape()).value("gross_exposure_usd") == pytest.approx(
            400 * price, rel=0.02
        )
