"""On a book whose risk is known exactly: volatility · √((book + hedge)² + own²)."""

from dataclasses import dataclass

import numpy as np
import pytest

from tailwatch_engine.core.times import HOUR
from tailwatch_engine.risk.hedge import Constraint, Lot
from tailwatch_engine.risk.hedge_policy import HedgePolicy, Limit, Needs, Situation

POLICY = HedgePolicy(wait=12 * HOUR)


@dataclass(frozen=True, eq=False)
class Risk(Constraint):
    volatility: float
    net: float
    own: float

    def value(self, trade):
        return self.volatility * np.hypot(self.net + trade[0], self.own)

    def slope(self, trade):
        return self.volatility**2 * (self.net + trade) / self.value(trade)


class Desk:
    """Long `book`, under a limit of 100."""

    def __init__(self, cost=7.5e-4, own=1e-3):
        self.book, self.hedge, self.needs, self.time, self.own = 100.0, 0.0, Needs(), 0, own
        self.lot = Lot(1.0, 1e-3, 0, 1e3, 1e3, cost=lambda quantity: cost * abs(quantity))
        self.guards = ()

    def hour(self, volatility, season=1.0):
        """Gives the reason for a release, if there is one."""
        self.time += HOUR
        risk = Risk(volatility, self.book + self.hedge, self.own, most=100)
        limits = [Limit(risk, risk.use(np.zeros(1)), season)]
        now = Situation(self.time, limits, [self.lot], self.book, risk, lambda move: self.guards)
        if self.hedge:
            review = POLICY.review(now, np.array([self.hedge]), -self.hedge, self.needs)
            self.needs, self.hedge = review.needs, round(self.hedge + review.quantities[0], 6)
            if review.quantities.any():
                return review.why
        if trade := POLICY.hedge(now)[0]:
            self.hedge += trade
            self.needs = POLICY.changed(self.needs, self.time, -self.hedge, self.book, grew=True)
        return None


def hedged(**terms):
    desk = Desk(**terms)
    desk.hour(2.0)
    return desk


def test_it_hedges_to_the_target_only_once_the_limit_breaks_and_adds_likewise():
    desk, sizes = Desk(), []
    for volatility in (0.99, 2.0, 2.4, 4.0):
        desk.hour(volatility)
        sizes.append(desk.hedge)
    assert sizes == pytest.approx([0, -60, -60, -80], abs=0.01)


def test_a_hedge_is_lifted_after_the_wait_which_a_new_storm_restarts():
    desk = hedged()
    reasons = [desk.hour(v) for v in (*[0.5] * 8, 2.0, *[0.5] * 12)]
    assert (reasons, desk.hedge) == ([None] * 20 + ["calm"], 0)


def test_it_keeps_what_the_coming_days_busiest_hour_needs():
    desk = hedged()
    for _ in range(30):
        desk.hour(0.5, season=2.0)
    assert desk.hedge == pytest.approx(-20, abs=1)


@pytest.mark.parametrize(("cost", "left"), [(7.5e-4, -60), (5e-5, -52)])
def test_a_small_part_is_lifted_only_if_trading_is_cheap(cost, left):
    desk = hedged(cost=cost)
    for _ in range(30):
        desk.hour(80 / 48)
    assert desk.hedge == pytest.approx(left, abs=1)


@pytest.mark.parametrize("book", [0, 30])
def test_it_does_not_wait_once_the_position_has_gone(book):
    desk = hedged()
    desk.book = book
    assert (desk.hour(2.0), desk.hedge) == ("uncovered", 0)


def test_it_lifts_at_once_only_the_part_that_adds_risk():
    desk = Desk()
    desk.hour(8.0)
    desk.book = 55
    assert (desk.hour(0.5), desk.hedge) == ("adds_risk", pytest.approx(-55, abs=1))


def test_a_limit_that_cannot_be_met_brings_one_trade_and_no_churn():
    desk = hedged(own=60)
    assert desk.hedge == pytest.approx(-100, abs=3)
    assert [desk.hour(2.0) for _ in range(30)] == [None] * 30


def test_no_more_is_lifted_than_margin_allows():
    desk = hedged()
    desk.guards = [Risk(1.0, 0.0, 1e-3, most=30)]  # a trade of over 30 breaks it
    desk.book = 0
    desk.hour(2.0)
    assert -desk.hedge == pytest.approx(33, abs=3)


def test_its_memory_is_bounded_and_survives_a_clock_that_goes_back():
    needs = Needs()
    for second in range(0, 100 * HOUR, 60):
        needs = needs.noting(second, 1e9 - second, POLICY.wait)
    assert 40 < len(needs.sizes) < 51
    assert needs.noting(0, 1, POLICY.wait).noting(13 * HOUR, 1, POLICY.wait).sizes[0][1] == 1
