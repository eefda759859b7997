import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailwatch_engine import Tape


@pytest.fixture
def tape():
    tape = Tape()
    tape.mark(1000, 100.0)
    for step in range(3):
        tape.trade(1000 + step / 10, 100.0)
    return tape


@pytest.mark.parametrize("wild", [70.0, 130.0])
def test_one_wild_print_moves_neither_the_price_nor_the_range(tape, wild):
    tape.trade(1001, wild)
    assert tape.quote().price == 100
    tape.trade(1002, 100.01)
    assert tape.quote().extremes_since(0) == (100.01, 100.0)


def test_the_fills_of_one_order_do_not_confirm_each_other(tape):
    for price in range(99, 70, -1):
        tape.trade(1001, price)
    assert tape.quote().price == 100


@pytest.mark.parametrize("mark_first", [True, False])
def test_the_mark_confirms_a_crash_at_once(tape, mark_first):
    for event in (tape.mark, tape.trade) if mark_first else (tape.trade, tape.mark):
        event(1001, 70.0)
    assert tape.quote().price == 70


def test_the_next_trades_confirm_a_crash_as_far_as_they_all_went(tape):
    for time, price in ((1001, 50.0), (1002, 71.0), (1003, 70.0)):
        tape.trade(time, price)
    assert tape.quote().extremes_since(0) == (100, 71)


def test_a_wild_mark_alone_moves_nothing_until_trades_have_long_stopped(tape):
    tape.mark(1001, 70.0)
    assert tape.quote().price == 100
    tape.mark(1020, 70.0)
    assert tape.quote().price == 70


def test_a_first_print_needs_a_witness():
    tape = Tape()
    tape.trade(1000, 5.0)
    assert tape.quote() is None


def test_old_trades_are_ignored(tape):
    for time in (900, 901, 902):
        tape.trade(time, 50.0)
    assert tape.quote().price == 100


@given(
    st.lists(st.tuples(st.sampled_from([-1, 0, 0.1, 25]), st.sampled_from([0, 1, -1, 3, -3, -900])))
)
def test_trades_together_equal_trades_one_by_one(steps):
    moves = np.cumsum([(0, 0), *steps], axis=0)
    prints = [(1_000 + time, 100 * 1.0001**ticks) for time, ticks in moves.tolist()]
    singly, together = Tape(), Tape()
    for each in prints:
        singly.trade(*each)
    together.trades(prints)
    assert together.quote() == singly.quote()
