import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailwatch_engine.data.price_filter import PriceFilter


@pytest.fixture
def price_filter():
    price_filter = PriceFilter()
    price_filter.mark(1000, 100.0)
    for step in range(3):
        price_filter.trade(1000 + step / 10, 100.0)
    return price_filter


@pytest.mark.parametrize("wild", [70.0, 130.0])
def test_one_wild_print_moves_neither_the_price_nor_the_range(price_filter, wild):
    price_filter.trade(1001, wild)
    assert price_filter.quote().price == 100
    price_filter.trade(1002, 100.01)
    assert price_filter.quote().extremes_since(0) == (100.01, 100.0)


def test_the_fills_of_one_order_do_not_confirm_each_other(price_filter):
    for price in range(99, 70, -1):
        price_filter.trade(1001, price)
    assert price_filter.quote().price == 100


@pytest.mark.parametrize("mark_first", [True, False])
def test_the_mark_confirms_a_crash_at_once(price_filter, mark_first):
    for event in (
        (price_filter.mark, price_filter.trade)
        if mark_first
        else (price_filter.trade, price_filter.mark)
    ):
        event(1001, 70.0)
    assert price_filter.quote().price == 70


def test_the_next_trades_confirm_a_crash_as_far_as_they_all_went(price_filter):
    for time, price in ((1001, 50.0), (1002, 71.0), (1003, 70.0)):
        price_filter.trade(time, price)
    assert price_filter.quote().extremes_since(0) == (100, 71)


def test_a_wild_mark_alone_moves_nothing_until_trades_have_long_stopped(price_filter):
    price_filter.mark(1001, 70.0)
    assert price_filter.quote().price == 100
    price_filter.mark(1020, 70.0)
    assert price_filter.quote().price == 70


def test_a_first_print_needs_a_witness():
    price_filter = PriceFilter()
    price_filter.trade(1000, 5.0)
    assert price_filter.quote() is None


def test_old_trades_are_ignored(price_filter):
    for time in (900, 901, 902):
        price_filter.trade(time, 50.0)
    assert price_filter.quote().price == 100


@given(
    st.lists(st.tuples(st.sampled_from([-1, 0, 0.1, 25]), st.sampled_from([0, 1, -1, 3, -3, -900])))
)
def test_trades_together_equal_trades_one_by_one(steps):
    moves = np.cumsum([(0, 0), *steps], axis=0)
    prints = [(1_000 + time, 100 * 1.0001**ticks) for time, ticks in moves.tolist()]
    singly, together = PriceFilter(), PriceFilter()
    for each in prints:
        singly.trade(*each)
    together.trades(prints)
    assert together.quote() == singly.quote()
