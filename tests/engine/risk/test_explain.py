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
    assert explain.diversification(
        DISTRIBUTION, holding(DISTRIBUTION, BOOK), SAMPLE, book
    ) == pytest.approx(alone - book.cvar, rel=0.002)


@pytest.mark.parametrize("margin", [150, 300])
def test_the_chance_of_liquidation_is_that_of_simulated_paths(margin):
    """Brownian paths with a random volatility, which end as the forecast's t distribution."""
    rng, steps = np.random.default_rng(1), 500
    lowest = np.concatenate(
        [rng.standard_normal((10_000, steps), np.float32).cumsum(1).min(1) for _ in range(10)]
    )
    # Steps miss the true lowest point by 0.5826 of a step (Broadie, Glasserman and Kou 1997).
    dips = (lowest - 0.5826) / np.sqrt(steps) * np.sqrt(5 / rng.chisquare(5, len(lowest))) * 1e-4
    touched = np.mean(-1e6 * np.expm1(dips) >= margin)
    assert explain.liquidation(SAMPLE, np.array([1e6, 0, 0]), margin).chance == pytest.approx(
        touched, rel=0.05
    )


def test_no_margin_left_is_a_certain_liquidation():
    assert explain.liquidation(SAMPLE, BOOK, -1).chance == 1
