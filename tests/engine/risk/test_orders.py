import numpy as np
import pytest

from tailwatch_engine import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.orders import RestingOrders, loss_in_scenario, loss_on_path
from tailwatch_engine.risk.paths import ValuedPath
from tailwatch_engine.risk.sampling import Sample

BIDS = RestingOrders(Position("A"), 1, (90.0, 80.0), (1.0, 2.0))
OFFERS = RestingOrders(Position("A"), -1, (110.0,), (4.0,))


def holding(size):
    return Valuation(Portfolio("book", (Position("A", size),)), {"A": 100.0}, 0, 0)


@pytest.mark.parametrize(
    ("move", "loss", "filled"), [(0, 0, 0), (-0.15, 5, 90), (-0.3, 40, 250), (0.2, 40, 440)]
)
def test_a_bid_is_a_sold_put_and_an_offer_a_sold_call(move, loss, filled):
    found = loss_in_scenario([BIDS, OFFERS], holding(1), Sample(np.array([[move]]), np.ones(1)))
    assert (found.loss, found.filled) == pytest.approx((loss, filled))


def test_a_bid_over_the_market_fills_at_the_market():
    absurd = RestingOrders(Position("A"), 1, (1e9,), (1.0,))
    found = loss_in_scenario([absurd], holding(1), Sample(np.array([[-0.1]]), np.ones(1)))
    assert found.loss == pytest.approx(10)


@pytest.mark.parametrize(
    ("size", "moves", "further"),
    [
        (1, [-0.3, 0.0], 40),
        (-1, [-0.3, 0.05], 5),  # its own worst is 5 at the top, and with them 10 at the bottom
        (-9, [-0.3, 0.05], 0),  # the rebound's gain on the bids earns no credit
    ],
)
def test_on_a_path_it_is_how_much_worse_the_worst_point_becomes(size, moves, further):
    path = ValuedPath(holding(size), np.arange(2), np.array([moves]))
    assert loss_on_path([BIDS], path).loss == pytest.approx(further)
