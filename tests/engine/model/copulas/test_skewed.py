"""The skewed copula against its own definition, simulated: a t, kept while H is under 0."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special, stats

from tailwatch_engine import Scenario, Shock
from tailwatch_engine.model.copulas.correlation_fit import fit_correlation
from tailwatch_engine.model.copulas.horizon_fit import HorizonSample, fit_horizon
from tailwatch_engine.model.copulas.skewed import Skew, SkewedCopula
from tailwatch_engine.risk.measures import measure, quantiles
from tailwatch_engine.risk.sampling import draws_for, simulate
from tailwatch_engine.risk.stress import Stress
from tests.support.markets import CORRELATION, elliptical_distribution, t_draws

NU, LOADINGS = 6.0, np.array([0.75, 0.8, 0.7])
COPULA = SkewedCopula(CORRELATION, NU, Skew(LOADINGS, NU))
DISTRIBUTION = replace(elliptical_distribution((0.01, 0.015, 0.02)), copula=COPULA)
LEVELS = (0.05, 0.5, 0.95)


@cache
def latent():
    draws = t_draws(np.random.default_rng(1), 1_600_000, COPULA.latent.correlation, NU)
    return draws[draws[:, 0] <= 0, 1:]


@cache
def scores():
    """By rank, so that they owe nothing to the copula's tables."""
    return special.ndtri((stats.rankdata(latent(), axis=0) - 0.5) / len(latent()))


@cache
def moves():
    return DISTRIBUTION.moves(scores())


def stress(*shocks):
    return Stress(DISTRIBUTION, Scenario("s", 1, shocks), draws_for(DISTRIBUTION, 4_096, 0))


@pytest.mark.parametrize("y", [-40.0, -3.0, 0.0, 1.5, 8.0])
def test_a_marginal_is_azzalinis_skew_t(y):
    slant = -LOADINGS[0] / np.sqrt(1 - LOADINGS[0] ** 2)

    def density(x):
        return (
            2
            * stats.t.pdf(x, NU)
            * stats.t.cdf(slant * x * np.sqrt((NU + 1) / (NU + x * x)), NU + 1)
        )

    below = integrate.quad(density, -np.inf, y, epsabs=0)[0]
    own = COPULA.from_latent(np.full(3, special.ndtri(stats.t.cdf(y, NU))))
    assert own[0] == pytest.approx(special.ndtri(below), abs=1e-3)
    assert COPULA.to_latent(own) == pytest.approx(special.ndtri(stats.t.cdf(y, NU)), abs=1e-6)


def test_it_keeps_the_correlations_and_falls_together_more_than_it_rises():
    assert np.corrcoef(latent().T) == pytest.approx(CORRELATION, abs=0.03)
    falls, rises = ((side * scores() < -2.33).all(axis=1).mean() for side in (1, -1))
    assert falls > 1.5 * rises


def test_the_density_integrates_to_one_and_rosenblatt_whitens():
    # Under the copula itself, the mean of any other copula's density over its own is 1.
    rows, other = scores()[:40_000], elliptical_distribution(nu=NU).copula
    assert np.exp(other.log_density(rows) - COPULA.log_density(rows)).mean() == pytest.approx(
        1, abs=0.01
    )
    white = COPULA.rosenblatt(rows)
    assert np.cov(white.T) == pytest.approx(np.eye(3), abs=0.02)
    assert np.corrcoef(white.T**2, white.T)[:3, 3:] == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("side", [1, -1], ids=["long", "short"])
def test_var_is_that_of_plain_simulation(side):
    book, sample = side * np.ones(3), simulate(DISTRIBUTION, draws_for(DISTRIBUTION, 16_384, 0))
    (found,) = measure(sample, DISTRIBUTION.symbols, book, [0.99])
    assert found.var == pytest.approx(np.quantile(-moves() @ book, 0.99), rel=0.015)


@pytest.mark.parametrize("move", [-0.025, 0.025])
def test_a_fixed_move_gives_the_quantiles_of_the_draws_near_it(move):
    near = moves()[np.abs(moves()[:, 0] - move) < 0.001, 1]
    found = stress(Shock("BTCUSDT", move))
    exact = list(vars(found.moves()["ETHUSDT"]).values())
    assert exact == pytest.approx(np.quantile(near, LEVELS), abs=1.5e-3)
    assert quantiles(found.sample.moves[1], found.sample.weights, LEVELS) == pytest.approx(
        exact, abs=1e-3
    )


@pytest.mark.parametrize(("relation", "side"), [("<=", -1), (">=", 1)])
def test_bounds_are_conditioned_jointly(relation, side):
    found = stress(Shock("BTCUSDT", side * 0.02, relation), Shock("ETHUSDT", side * 0.03, relation))
    beyond = (side * moves()[:, :2] >= [0.02, 0.03]).all(axis=1)
    assert found.likelihood() == pytest.approx(beyond.mean(), rel=0.03)
    assert list(vars(found.moves()["SOLUSDT"]).values()) == pytest.approx(
        np.quantile(moves()[beyond, 2], LEVELS), rel=0.04, abs=2e-3
    )


def test_correlations_can_be_pushed_together():
    scenario = Scenario("s", 1, (Shock("BTCUSDT", -0.05, "<="),), correlation=0.999)
    moves = Stress(DISTRIBUTION, scenario, draws_for(DISTRIBUTION, 4_096, 0)).moves()
    assert np.log1p(moves["SOLUSDT"].median) == pytest.approx(
        2 * np.log1p(moves["BTCUSDT"].median), rel=0.01
    )


def test_a_fit_finds_the_skew_and_invents_none():
    def fitted(rows):
        sample = HorizonSample(rows, np.arange(len(rows) - 1), rows[1:])
        return fit_horizon(fit_correlation(rows), sample, skewed=True).horizon

    found = fitted(scores()[:4_000])
    assert found.skew.loadings == pytest.approx(LOADINGS, abs=0.08)
    assert found.nu == pytest.approx(NU, rel=0.25)
    even = special.ndtri(stats.t.cdf(t_draws(np.random.default_rng(2), 4_000, nu=NU), NU))
    assert (
        fitted(even).skew.loadings.max() < 0.45
    )  # asymmetry goes as the cube: a fifth of the above
