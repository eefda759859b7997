import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailwatch.core.market_data import Candle
from tailwatch.market.assembly import BarAssembler
from tailwatch.market.candle_check import CandleCheck


def candle(minute, close=None, confirm=True):
    price = close or 100.0 + minute
    return Candle(minute * 60_000, price, price, price, price, 1.0, confirm)


def closes(assembler):
    bars = assembler.take()
    return [] if bars is None else bars.close.tolist()


def loaded(*candle_check):
    """With minutes 0 and 1 closed."""
    assembler = BarAssembler(60, 0, *candle_check)
    assembler.fetched([candle(0), candle(1), candle(2, 55)], now=150, last_trade=150)
    assert closes(assembler) == [100, 101]
    return assembler


def test_unfinished_repeated_old_and_future_candles_are_not_passed_on():
    assembler = loaded()
    for each in (
        candle(2, 55, confirm=False),
        candle(2),
        candle(2),
        candle(2, 77),
        candle(0),
        candle(9),
    ):
        assembler.streamed(each, now=181)
    assert closes(assembler) == [102]
    assert (assembler.repeats, assembler.conflicts, assembler.has_gap) == (3, 1, False)


def test_bars_behind_a_gap_wait_for_rest():
    assembler = loaded()
    assembler.streamed(candle(4), now=301)
    assert (closes(assembler), assembler.has_gap, assembler.gaps) == ([], True, 1)
    assembler.fetched([candle(2), candle(3), candle(4)], now=300.5, last_trade=300)
    assert (closes(assembler), assembler.has_gap) == ([102, 103, 104], False)


def test_a_stalled_candle_is_closed_by_rest_and_never_by_time():
    assembler = loaded()
    assembler.streamed(candle(2, 100, confirm=False), now=170)
    assert (assembler.is_due(175), assembler.is_due(190), closes(assembler)) == (False, True, [])
    assembler.fetched([candle(2, 97)], now=190, last_trade=170)
    assert closes(assembler) == [97]


@pytest.mark.parametrize(("last_trade", "through"), [(100, 240), (130, 120)])
def test_a_bar_is_taken_to_be_absent_only_if_nothing_traded(last_trade, through):
    assembler = BarAssembler(60, 0)
    assembler.fetched([candle(0), candle(1)], now=250, last_trade=last_trade)
    assert (closes(assembler), assembler.through) == ([100, 101], through)
    assembler.streamed(candle(2), now=251)
    assert closes(assembler) == [102]


def test_a_gap_that_rest_never_fills_is_given_up():
    assembler = loaded()
    assembler.streamed(candle(4), now=301)
    for expected in ([], [], [104]):
        assembler.fetched([], now=302, last_trade=300)
        assert closes(assembler) == expected


@given(st.lists(st.integers(2, 12) | st.none()))
def test_any_order_of_frames_and_fetches_gives_each_bar_once_in_order(events):
    assembler, seen, now = loaded(), [], 150
    for minute in [*events, 12, None]:
        if minute is None:
            assembler.fetched(
                [candle(m) for m in range(assembler.cursor // 60, now // 60 + 1)], now, now
            )
        else:
            now = max(now, 60 * minute + 65)
            assembler.streamed(candle(minute), now)
        seen += closes(assembler)
    assert seen == [100 + minute for minute in range(2, 13)]


def test_a_candle_from_the_far_future_never_moves_the_cursor():
    assembler = loaded()
    assembler.streamed(candle(10**6), now=10**9)
    for _ in range(5):
        assembler.fetched([], now=151, last_trade=150)
    assembler.streamed(candle(2), now=181)
    assert (closes(assembler), assembler.through) == ([102], 180)


def hearing(*trades):
    """Loaded, and having heard these (second, price)."""
    candle_check = CandleCheck()
    candle_check.add_trades([1000 * time for time, _ in trades], [price for _, price in trades])
    return loaded(lambda: candle_check)


def test_rest_mends_a_bar_once_and_is_asked_again_until_the_bar_is_old():
    assembler = loaded()
    assembler.streamed(candle(2, 77), now=181)
    assert closes(assembler) == [77]
    assert (assembler.wants_audit(181), assembler.wants_audit(500)) == (False, True)
    for now, mended, since in ((182, [102], 120), (500, [], 180)):
        assembler.fetched([candle(m, confirm=False) for m in (1, 2)], now, last_trade=now)
        assert (closes(assembler), assembler.unchecked_from) == (mended, since)
    assert (assembler.conflicts, assembler.bars, assembler.wants_audit(900)) == (1, 3, False)


def test_rest_does_not_overrule_a_streamed_bar_that_the_trades_bear_out():
    assembler = hearing((170, 102))
    assembler.streamed(candle(2), now=180)
    assembler.fetched([candle(2, 77, confirm=False)], now=500, last_trade=499)
    assert (closes(assembler), assembler.conflicts) == ([102], 1)


def test_the_stream_mends_a_bar_that_rest_gave_before_its_last_trade():
    assembler = hearing((179, 102))
    assembler.fetched([candle(2, 77, confirm=False)], now=182, last_trade=179)
    assert closes(assembler) == [77]
    assembler.streamed(candle(2), now=183)
    assert closes(assembler) == [102]


def test_a_bar_that_contradicts_the_trades_waits_for_rest_but_not_if_rest_is_down():
    assembler = hearing((170, 102))
    assembler.streamed(candle(2, 77), now=180)
    assert (closes(assembler), assembler.has_gap) == ([], True)
    assembler.unanswered()
    assert (closes(assembler), assembler.has_gap) == ([77], False)


def test_a_confirmed_bar_that_rest_leaves_out_is_kept():
    assembler = loaded()
    assembler.streamed(candle(3), now=241)
    assembler.fetched([candle(2), candle(4, 55)], now=242, last_trade=241)
    assert closes(assembler) == [102, 103]


FALL = ((125, 101), (150, 97.5), (178, 98))
TRUE = Candle(120_000, 101, 101, 97.5, 98, 9.0)
FLAT = Candle(120_000, 101, 101, 101, 101, 0.0)
UNFINISHED = Candle(120_000, 101, 101, 97.5, 97.5, 5.0)


def test_a_bar_that_rest_shows_flat_takes_its_prices_from_the_trades_until_rest_has_them():
    assembler = hearing(*FALL)
    assembler.fetched([FLAT], now=183, last_trade=178)
    assert assembler.take().values[:, :4].tolist() == [[101, 101, 97.5, 98]]
    assembler.fetched([FLAT], now=193, last_trade=178)
    assert closes(assembler) == []
    assembler.fetched([TRUE], now=210, last_trade=178)
    assert assembler.take().values.tolist() == [[101, 101, 97.5, 98, 9]]
    assert not assembler.wants_audit(300)


@pytest.mark.parametrize("lag", [15, 100, 900])
@pytest.mark.parametrize(
    "meanwhile", [[FLAT], [UNFINISHED], []], ids=["flat", "unfinished", "left out"]
)
def test_rest_is_asked_again_for_as_long_as_it_contradicts_the_trades(meanwhile, lag):
    assembler, last, requests = hearing(*FALL), None, 0
    for now in range(183, 185 + 2 * lag):
        if now == 183 or assembler.wants_audit(now):
            given = [*(meanwhile if now < 180 + lag else [TRUE]), candle(3, 98, confirm=False)]
            assembler.fetched(
                [c for c in given if c.start >= 1000 * assembler.unchecked_from], now, 0
            )
            requests += 1
        if (bars := assembler.take()) and bars.starts[0] == 120:
            last = bars.values[0].tolist()
    assert (last, requests < 16) == ([101, 101, 97.5, 98, 9], True)


def test_a_flat_bar_from_rest_replaces_neither_the_streams_nor_one_whose_trades_are_forgotten():
    assembler = hearing(*FALL)
    assembler.streamed(Candle(120_000, 101, 101, 97.5, 98.01, 9.0, True), now=180)
    assembler.fetched([FLAT], now=183, last_trade=178)
    assert closes(assembler) == [98.01]

    heard = [CandleCheck()]
    heard[0].add_trades([178_000], [98])
    assembler = loaded(lambda: heard[0])
    assembler.fetched([FLAT], now=183, last_trade=178)
    heard[0] = CandleCheck()
    assembler.fetched([FLAT], now=4_000, last_trade=178)
    assert closes(assembler) == [98]
