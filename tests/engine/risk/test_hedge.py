from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.hedge import Bound, Lot, best_order, best_trade, least_cvar
from tailwatch_engine.risk.sampling import Sample, simulate
from tests.support.markets import CORRELATION, elliptical_distribution

DISTRIBUTION, BOOK = elliptical_distribution(), np.array([1e5, 3e5, 2e5])
SHAPE = CORRELATION * np.outer(DISTRIBUTION.volatility, DISTRIBUTION.volatility)
Q = stats.t.ppf(0.99, 5)
MULTIPLES = {False: Q, True: stats.t.pdf(Q, 5) * (5 + Q * Q) / 4 / 0.01}
LEAST_VARIANCE = -(SHAPE @ BOOK)[0] / SHAPE[0, 0]
FAR = np.array([1e7])


def bound(share, columns=(0,), is_cvar=True, draws=16_384):
    most = share * MULTIPLES[is_cvar] * np.sqrt(BOOK @ SHAPE @ BOOK)
    return Bound(
        simulate(DISTRIBUTION, Draws(draws, 3, 0)), BOOK, list(columns), 0.99, is_cvar, most=most
    )


@pytest.mark.parametrize("is_cvar", [True, False])
def test_the_smallest_hedge_has_its_elliptical_closed_form(is_cvar):
    expected = max(
        np.roots([SHAPE[0, 0], 2 * (SHAPE @ BOOK)[0], (1 - 0.75**2) * BOOK @ SHAPE @ BOOK])
    )
    assert best_trade([bound(0.75, is_cvar=is_cvar)], FAR, FAR)[0] == pytest.approx(
        expected, rel=0.04
    )


def test_the_least_cvar_is_the_least_variance_hedge():
    weight, cvar = least_cvar(bound(1).sample, BOOK, 0, 0.99)
    hedged = BOOK + np.array([LEAST_VARIANCE, 0, 0])
    assert (weight, cvar) == pytest.approx(
        (LEAST_VARIANCE, MULTIPLES[True] * np.sqrt(hedged @ SHAPE @ hedged)), rel=0.02
    )


def test_it_equals_rockafellar_and_uryasevs_whole_programme():
    limit, most = bound(0.4, (0, 1), draws=1_024), np.array([1e7, 2e5])
    moves, weights = limit.sample.moves.astype(float), limit.sample.weights
    count = len(weights)  # the variables: two sales, VaR, and each draw's excess
    draws = sparse.hstack([moves[:2].T, -np.ones((count, 1)), -sparse.eye(count)])
    rows = sparse.vstack([draws, np.r_[0, 0, 1, weights / 0.01][None]])
    ranges = [(0, most[0]), (0, most[1]), (None, None)] + [(0, None)] * count
    whole = optimize.linprog(
        np.r_[1, 1, np.zeros(count + 1)], rows, np.r_[BOOK @ moves, 1.3 * limit.most], bounds=ranges
    )
    ours = best_trade(
        [Bound(limit.sample, BOOK, [0, 1], 0.99, True, most=1.3 * limit.most)], most, most
    )
    assert -ours == pytest.approx(whole.x[:2], rel=1e-3)


def test_when_nothing_is_enough_it_gives_the_best():
    assert best_trade([bound(0.1)], FAR, FAR)[0] == pytest.approx(LEAST_VARIANCE, rel=0.03)
    assert best_order([bound(0.1)], [Lot(1e5, 0.5, 0.5, 2.2, 9)], 6e5) == [-2.0]


@pytest.mark.parametrize(("step", "least"), [(0.001, 0), (0.5, 0), (0.1, 5.0)])
def test_an_order_is_the_first_whole_lot_that_is_enough(step, least):
    limit = bound(0.75)
    (quantity,) = best_order([limit], [Lot(1e5, step, least, 99, 99)], 6e5)
    needed = -best_trade([limit], FAR, FAR)[0] / 1e5
    assert -quantity == pytest.approx(max(np.ceil(needed / step) * step, least))


def test_no_trade_beats_a_minimum_order_that_makes_things_worse():
    assert best_order([bound(0.75)], [Lot(1e5, 1, 50, 99, 99)], 6e5) == [0]


def lots(*costs, funding=(0, 0)):
    return [
        Lot(1.0, 1, 0, 1e7, 1e7, cost=cost, funding=paid)
        for cost, paid in zip(costs, funding, strict=True)
    ]


def twins(share):
    """The book, with a second instrument that moves exactly as its first does."""
    one = bound(share)
    sample = Sample(one.sample.moves[[0, 1, 2, 0]], one.sample.weights)
    return Bound(sample, np.append(BOOK, 0), [0, 3], 0.99, True, most=one.most)


def test_of_two_alike_the_cheaper_is_used_and_funding_counts():
    needed = best_trade([bound(0.75)], FAR, FAR)[0]
    costs = (lambda q: 5e-4 * abs(q), lambda q: 6e-4 * abs(q))
    assert best_order([twins(0.75)], lots(*costs), 6e5) == pytest.approx([needed, 0], abs=20)
    # A short is paid 0.03% a day in the second, which outweighs 0.02% there and back.
    paid = lots(*costs, funding=(0, 3e-4))
    assert best_order([twins(0.75)], paid, 6e5) == pytest.approx([0, needed], abs=20)


def test_a_thin_book_is_used_only_as_far_as_it_is_cheaper():
    needed = -best_trade([bound(0.6)], FAR, FAR)[0]
    thin, deep = lambda q: 1e-4 * abs(q) + 5e-9 * q * q, lambda q: 9e-4 * abs(q)
    first, second = -best_order([twins(0.6)], lots(thin, deep), 6e5)
    # Their marginal costs are equal at 80,000.
    assert (first, first + second) == (pytest.approx(8e4, rel=0.1), pytest.approx(needed, abs=20))


def test_a_trade_that_costs_more_than_the_risk_it_removes_is_not_made():
    limit = replace(bound(0.75), worth=1.0)
    removed = abs(limit.slope(np.zeros(1))[0])

    def order(rate):
        return best_order([limit], [Lot(1.0, 1, 0, 1e7, 1e7, cost=lambda q: rate * abs(q))], 6e5)

    assert order(0.55 * removed)[0] == 0 > order(0.3 * removed)[0]
