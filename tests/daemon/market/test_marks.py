import pytest

from tailwatch.core.market_data import Ticker, Trade
from tailwatch.market.marks import Mark
from tailwatch.market.symbol_feed import SymbolFeed


def hear(feed, time, **fields):
    feed.hear_frame(Ticker("X", 1000 * time, fields.pop("mark", None), **fields), time, time)


def test_a_delta_keeps_the_rest_and_a_late_frame_changes_nothing():
    feed = SymbolFeed(0)
    assert feed.mark is None
    hear(feed, 1, mark=100, funding_rate=1e-4, funding_hours=4)
    hear(feed, 3, funding_rate=0)
    hear(feed, 2, mark=50)
    assert feed.mark == Mark(3, 100, 0, 4)


def test_a_frame_from_the_future_does_not_freeze_the_mark():
    feed = SymbolFeed(0)
    feed.hear_frame(Ticker("X", 0, 100), 1e9, 1)
    for time in range(2, 6):
        hear(feed, time, mark=90)
    assert feed.mark.price == 90


def test_a_mark_is_dropped_once_trades_have_gone_on_without_it():
    feed = SymbolFeed(0)
    hear(feed, 1, dollar_index=100)
    feed.hear_trades([Trade(5_000, 99)], 5, 5)
    assert feed.mark.price == 100
    feed.hear_trades([Trade(20_000, 80)], 20, 20)
    assert feed.mark is None


@pytest.mark.parametrize(
    ("mark", "price", "is_doubted"),
    [(85, 85, False), (102, 102, False), (106, 106, True), (150, None, True), (0.8, None, True)],
)
def test_a_mark_is_held_against_the_last_price_and_the_index(mark, price, is_doubted):
    feed = SymbolFeed(0)
    hear(feed, 1, mark=100, last=80, index=100)
    hear(feed, 30, mark=mark)
    assert (feed.mark.price, bool(feed.mark.doubt)) == (price, is_doubted)
    assert 80 <= feed.quote(30).price <= 106
    hear(feed, 31, mark=99)
    assert (feed.mark.price, feed.mark.doubt) == (99, "")


@pytest.mark.parametrize(("rate", "cap"), [(0.9, None), (-0.01, 0.005)])
def test_a_funding_rate_beyond_its_cap_is_unknown(rate, cap):
    feed = SymbolFeed(0)
    hear(feed, 1, mark=100, funding_rate=rate, funding_cap=cap)
    assert (feed.mark.price, feed.mark.funding_rate) == (100, None)
