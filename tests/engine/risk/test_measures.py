from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import PairCopula
from tailwatch_engine.copulas.vine import Vine, VineStructure
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import measure, quantiles
from tailwatch_engine.risk.sampling import simulate
from tests.support.markets import CORRELATION, elliptical_outlook


def risk(outlook, exposures, seed=0):
    sample = simulate(outlook, Draws(16_384, len(exposures), seed))
    return measure(sample, outlook.symbols, np.array(exposures), (0.95, 0.99))


@pytest.mark.parametrize("exposures", [(500.0, 300.0, 200.0), (-1000.0, 500.0, 100.0)])
@pytest.mark.parametrize("nu", [3.5, 10.0])
def test_var_cvar_and_contributions_have_their_elliptical_closed_forms(exposures, nu):
    outlook = elliptical_outlook(nu=nu)
    scaled = np.array(exposures) * outlook.volatility
    scale = np.sqrt(scaled @ CORRELATION @ scaled)
    for found in risk(outlook, exposures):
        q = stats.t.ppf(found.confidence, nu)
        cvar = scale * stats.t.pdf(q, nu) * (nu + q * q) / (nu - 1) / (1 - found.confidence)
        assert (found.var, found.cvar) == pytest.approx((scale * q, cvar), rel=0.015)
        shares = scaled * (CORRELATION @ scaled) / scale**2
        assert list(found.contributions.values()) == pytest.approx(shares * cvar, abs=0.03 * cvar)
        assert sum(found.contributions.values()) == pytest.approx(found.cvar)


def test_a_vine_that_is_a_t_copula_gives_its_figures():
    plain = elliptical_outlook((0.01, 0.02), correlation=CORRELATION[:2, :2])
    vine = Vine(VineStructure.of({0: [], 1: [0]}), (PairCopula("student", (0.8, 5.0)),))
    assert risk(replace(plain, vine=vine), (1, -1))[1].cvar == pytest.approx(
        risk(plain, (1, -1))[1].cvar, rel=1e-3
    )


def test_positions_are_fully_revalued():
    outlook = elliptical_outlook((0.3,), correlation=np.eye(1))
    assert risk(outlook, (1.0,))[1].var == pytest.approx(
        1 - np.exp(0.3 * stats.t.ppf(0.01, 5)), rel=0.005
    )


def test_a_short_position_has_a_cvar_that_does_not_jump_with_the_seed():
    outlook = elliptical_outlook((0.05, 0.05, 0.05), nu=2.5)
    cvars = [risk(outlook, (-1.0, 0.0, 0.0), seed)[1].cvar for seed in range(6)]
    assert np.std(cvars) < 0.02 * np.mean(cvars)
    moves = np.array([-0.5, 0.1, 3.0])
    assert outlook.moves(outlook.scores(moves)) == pytest.approx(moves, rel=1e-4)


def test_an_empty_book_has_no_risk():
    assert [(m.var, m.cvar) for m in risk(elliptical_outlook(), (0.0, 0.0, 0.0))] == [
        (0, 0),
        (0, 0),
    ]


def test_weighted_quantiles_agree_with_numpy():
    rng, levels = np.random.default_rng(1), [0.001, 0.05, 0.5, 0.99]
    values, weights = rng.standard_t(2, 5_000), rng.dirichlet(np.ones(5_000))
    assert quantiles(values, weights, levels) == list(
        np.quantile(values, levels, weights=weights, method="inverted_cdf")
    )
