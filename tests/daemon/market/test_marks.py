from tailwatch.bybit import wire
from tailwatch.market.marks import Mark
from tailwatch.market.symbol_feed import SymbolFeed


def hear(feed, time, **fields):
    feed.hear_frame(wire.Ticker("X", 1000 * time, fields.pop("mark", None), **fields), time, time)


def test_a_delta_keeps_the_rest_and_a_late_frame_changes_nothing():
    feed = SymbolFeed(0)
    assert feed.mark is None
    hear(feed, 1, mark=100, funding_rate=1e-4, funding_hours=4)
    hear(feed, 3, funding_rate=0)
    hear(feed, 2, mark=50)
    assert feed.mark == Mark(3, 100, 0, 4)


def test_a_frame_from_the_future_does_not_freeze_the_mark():
    feed = SymbolFeed(0)
    feed.hear_frame(wire.Ticker("X", 0, 100), 1e9, 1)
    for time in range(2, 6):
        hear(feed, time, mark=90)
    assert feed.mark.price == 90


def test_a_mark_is_dropped_once_trades_have_gone_on_without_it():
    feed = SymbolFeed(0)
    hear(feed, 1, dollar_index=100)
    feed.hear_trades([wire.Trade(5_000, 99)], 5, 5)
    assert feed.mark.price == 100
    feed.hear_trades([wire.Trade(20_000, 80)], 20, 20)
    assert feed.mark is None
