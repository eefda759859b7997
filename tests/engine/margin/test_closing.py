import numpy as np
import pytest

from tailwatch_engine import InputError
from tailwatch_engine.core.denomination import Denomination
from tailwatch_engine.margin.closing import OrderBook, Sweep

BIDS, ASKS = np.array([[99.0, 1], [98, 2]]), np.array([[101.0, 1], [105, 1]])
NONE = np.empty((0, 2))


def test_an_order_walks_its_own_side_and_says_what_is_beyond_it():
    assert OrderBook(BIDS, ASKS).sweep(-2) == Sweep(197, 3, 0)
    assert OrderBook(BIDS, ASKS).sweep(0.5) == Sweep(50.5, 0.5, 0)
    assert OrderBook(BIDS, ASKS).sweep(5) == Sweep(521, 21, 300)


def test_an_inverse_contracts_sizes_are_dollars():
    sweep = OrderBook(BIDS, ASKS, unit=Denomination(is_inverse=True)).sweep(-4)
    assert (sweep.value, sweep.beyond_book) == pytest.approx((4, 1))
    assert sweep.slippage == pytest.approx(1 / 99 + 3 * 2 / 98)


def test_with_no_bid_a_sale_loses_the_mark_and_with_no_ask_a_purchase_has_no_price():
    assert OrderBook(NONE, ASKS).sweep(-2, mark=50) == Sweep(0, 100, 100)
    with pytest.raises(InputError, match="empty"):
        OrderBook(BIDS, NONE).sweep(1, mark=100)


def test_only_a_reply_that_was_cut_off_may_go_deeper():
    whole, cut_off = (OrderBook(BIDS, ASKS, most_levels=n) for n in (1_000, len(BIDS)))
    assert (whole.depth(-1, 0.5), cut_off.depth(-1, 0.5)) == (BIDS[:, 1].sum(), float("inf"))
    assert cut_off.depth(-1, 0.015) == BIDS[0, 1]
    assert [OrderBook(NONE, ASKS).depth(side, 0.5) for side in (-1, 1)] == [0, ASKS[:, 1].sum()]
