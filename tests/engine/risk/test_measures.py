from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import FitError, PairCopula
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.copulas.vine import Vine, VineStructure
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import measure, quantiles
from tailwatch_engine.risk.sampling import moves_of_t, simulate
from tests.support.markets import CORRELATION, elliptical_distribution


def risk(distribution, exposures, seed=0):
    sample = simulate(distribution, Draws(16_384, len(exposures), seed))
    return measure(sample, distribution.symbols, np.array(exposures), (0.95, 0.99))


@pytest.mark.parametrize("exposures", [(500.0, 300.0, 200.0), (-1000.0, 500.0, 100.0)])
@pytest.mark.parametrize("nu", [3.5, 10.0])
def test_var_cvar_and_contributions_have_their_elliptical_closed_forms(exposures, nu):
    distribution = elliptical_distribution(nu=nu)
    scaled = np.array(exposures) * distribution.volatility
    scale = np.sqrt(scaled @ CORRELATION @ scaled)
    measures = risk(distribution, exposures)
    assert [found.confidence for found in measures] == [0.95, 0.99]
    for found in measures:
        q = stats.t.ppf(found.confidence, nu)
        cvar = scale * stats.t.pdf(q, nu) * (nu + q * q) / (nu - 1) / (1 - found.confidence)
        assert (found.var, found.cvar) == pytest.approx((scale * q, cvar), rel=0.015)
        shares = scaled * (CORRELATION @ scaled) / scale**2
        assert list(found.contributions.values()) == pytest.approx(shares * cvar, abs=0.03 * cvar)
        assert sum(found.contributions.values()) == pytest.approx(found.cvar)


def test_a_vine_that_is_a_t_copula_gives_its_figures():
    plain = elliptical_distribution((0.01, 0.02), correlation=CORRELATION[:2, :2])
    vine = Vine(VineStructure.of({0: [], 1: [0]}), (PairCopula("student", (0.8, 5.0)),))
    assert risk(replace(plain, vine=vine), (1, -1))[1].cvar == pytest.approx(
        risk(plain, (1, -1))[1].cvar, rel=1e-3
    )


def test_positions_are_fully_revalued():
    distribution = elliptical_distribution((0.3,), correlation=np.eye(1))
    assert risk(distribution, (1.0,))[1].var == pytest.approx(
        1 - np.exp(0.3 * stats.t.ppf(0.01, 5)), rel=0.005
    )


def test_a_short_position_has_a_cvar_that_does_not_jump_with_the_seed():
    distribution = elliptical_distribution((0.05, 0.05, 0.05), nu=2.5)
    cvars = [risk(distribution, (-1.0, 0.0, 0.0), seed)[1].cvar for seed in range(6)]
    assert np.std(cvars) < 0.02 * np.mean(cvars)
    moves = np.array([-0.5, 0.1, 3.0])
    assert distribution.moves(distribution.scores(moves)) == pytest.approx(moves, rel=1e-4)


def test_an_empty_book_has_no_risk():
    assert [(m.var, m.cvar) for m in risk(elliptical_distribution(), (0.0, 0.0, 0.0))] == [
        (0, 0),
        (0, 0),
    ]


def test_weighted_quantiles_agree_with_numpy():
    rng, levels = np.random.default_rng(1), [0.001, 0.05, 0.5, 0.99]
    values, weights = rng.standard_t(2, 5_000), rng.dirichlet(np.ones(5_000))
    assert quantiles(values, weights, levels) == list(
        np.quantile(values, levels, weights=weights, method="inverted_cdf")
    )


def test_quantiles_of_tied_values_and_of_the_ends():
    values, weights = np.repeat([3.0, 1.0, 2.0, 1e6], 25), np.full(100, 0.01)
    assert quantiles(values, weights, [0, 0.1, 0.3, 0.6, 0.9, 1]) == [1, 1, 2, 3, 1e6, 1e6]


def test_a_loss_that_is_not_a_number_gives_no_figure():
    with pytest.raises(FitError, match="not a finite number"):
        quantiles(np.array([0.0, np.nan]), np.full(2, 0.5), [0.5])


def test_cvar_is_the_weighted_mean_of_the_sorted_tail():
    distribution, exposures = (
        elliptical_distribution((0.01, 0.02, 0.03)),
        np.array([1.0, -2.0, 0.5]),
    )
    sample = simulate(distribution, Draws(4_096, 3, 0))
    order = np.argsort(exposures @ sample.moves)
    shares = np.diff(np.minimum(np.cumsum(sample.weights[order]), 0.05), prepend=0) / 0.05
    (found,) = measure(sample, distribution.symbols, exposures, [0.95])
    expected = -exposures * (sample.moves[:, order] @ shares)
    assert list(found.contributions.values()) == pytest.approx(expected, rel=1e-5)


def test_the_table_of_moves_agrees_with_the_formula():
    distribution = replace(elliptical_distribution((0.01, 0.02, 0.1)), widths=(1.2, 0.9))
    x = np.tile(np.linspace(-40, 40, 401), (3, 1))
    exact = distribution.moves(t_to_scores(x.T, 5.0)).T
    assert moves_of_t(distribution, x) == pytest.approx(exact, rel=1e-4, abs=1e-6)


def test_the_draws_radii_are_those_of_a_multivariate_t():
    draws = Draws(4_096, 3, 0)
    squares = (draws.spherical(4.5, 0).astype(float) ** 2).sum(axis=0)
    assert stats.f.sf(squares / 3, 3, 4.5) == pytest.approx((draws.weights * 2_048) ** 2, rel=1e-4)
