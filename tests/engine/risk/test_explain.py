import numpy as np
import pytest
from scipy import stats

from tailwatch_engine.risk import explain
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.sampling import simulate
from tests.support.markets import elliptical_distribution, holding

DISTRIBUTION, BOOK = elliptical_distribution(), np.array([-5e5, 3e5, 1e5])
SAMPLE = simulate(DISTRIBUTION, Draws(16_384, 3, 0))


def test_beta_is_the_slope_on_the_benchmark():
    slope = np.polyfit(SAMPLE.moves[0], BOOK @ SAMPLE.moves, 1, w=np.sqrt(SAMPLE.weights))[0]
    found = explain.exposure(DISTRIBUTION, holding(DISTRIBUTION, BOOK), 0)
    assert (found.gross, found.net, found.beta) == pytest.approx((9e5, -1e5, slope), rel=0.01)


def test_diversification_has_its_closed_form():
    (book,), q = measure(SAMPLE, DISTRIBUTION.symbols, BOOK, [0.99]), stats.t.ppf(0.99, 5)
    alone = abs(BOOK) @ DISTRIBUTION.volatility * stats.t.pdf(q, 5) * (5 + q * q) / 4 / 0.01
    assert explain.diversification(DISTRIBUTION, holding(DISTRIBUTION, BOOK), SAMPLE, [book])[
        0.99
    ] == pytest.approx(alone - book.cvar, rel=0.002)
