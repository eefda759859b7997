"""Each series is simulated from the printed formula, and not by the model's own code."""

from itertools import product

import numpy as np
import pytest
from scipy import special

from tailwatch_engine import PairCopula
from tailwatch_engine.research.challengers.regimes import Regimes, fit_regimes
from tailwatch_engine.research.challengers.trailing import (
    DynamicSjc,
    TailRecursion,
    Tvc,
    fit_dynamic_sjc,
    fit_tvc,
)
from tests.support.waves import elliptical


def test_the_regime_filter_sums_over_every_sequence_of_regimes():
    copulas = PairCopula("student", (0.1, 4)), PairCopula("student", (0.8, 9))
    u, v = copulas[1].sample(6, np.random.default_rng(0))
    moves, first = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.75, 0.25])
    densities = np.array([copula.density(u, v) for copula in copulas])
    total = sum(
        first[s[0]] * moves[s[:-1], s[1:]].prod() * densities[s, range(6)].prod()
        for s in product((0, 1), repeat=6)
    )
    assert Regimes(*copulas, 0.9, 0.7).path(u, v).log_density.sum() == pytest.approx(np.log(total))


def test_regimes_are_recovered():
    rng, high = np.random.default_rng(0), [False]
    for chance in rng.random(15_000):
        high.append(chance < 0.99 if high[-1] else chance > 0.97)
    u, v, _ = elliptical(rng, np.where(high, 0.8, 0.2), np.where(high, 8.0, 4.0))
    found = fit_regimes(u, v)
    (low_rho, low_nu), (high_rho, high_nu) = found.low.parameters, found.high.parameters
    assert (low_rho, high_rho) == pytest.approx((0.2, 0.8), abs=0.05)
    assert (low_nu, high_nu) == pytest.approx((4, 8), rel=0.3)
    assert (1 - found.stay_low, 1 - found.stay_high) == pytest.approx((0.03, 0.01), rel=0.3)
    assert ((found.path(u, v).high_regime > 0.5) == high).mean() > 0.85


def test_tvc_is_recovered():
    rng, rho, scores = np.random.default_rng(0), [], []
    for t in range(8_000):
        if t < 10:
            rho.append(0.4)
        else:
            x, y = np.array(scores[-10:]).T
            rho.append(0.05 * 0.4 + 0.1 * (x @ y) / np.sqrt((x @ x) * (y @ y)) + 0.85 * rho[-1])
        a, b = rng.standard_normal(2) / np.sqrt(rng.chisquare(6) / 6)
        pair = [a, rho[-1] * a + np.sqrt(1 - rho[-1] ** 2) * b]
        scores.append(special.ndtri(special.stdtr(6, pair)))
    u, v = special.ndtr(scores).T.copy()
    assert Tvc(0.4, 0.1, 0.85, 6).path(u, v).rho == pytest.approx(rho)
    found = fit_tvc(u, v)
    assert (found.rho, found.alpha, found.beta) == pytest.approx((0.4, 0.1, 0.85), abs=0.05)
    assert found.nu == pytest.approx(6, rel=0.2)


def test_pattons_dynamic_sjc_is_recovered():
    rng, rows, tails = np.random.default_rng(0), [], [np.array([0.5, 0.3])]
    omega, alpha, beta = np.array([[1.5, 0.5], [-10.0, -8.0], [1.0, 0.5]])
    for t in range(5_000):
        gap = np.abs(np.diff(rows[-10:])).mean() if t >= 10 else None
        pushed = gap and 0.01 + 0.98 * special.expit(omega + alpha * gap + beta * tails[-1])
        tails.append(tails[-1] if gap is None else pushed)
        rows.append(np.ravel(PairCopula("sjc", tuple(tails[-1])).sample(1, rng)))
    (u, v), (lower, upper) = np.array(rows).T.copy(), np.array(tails[1:]).T
    truth = DynamicSjc(*map(TailRecursion, omega, alpha, beta, tails[0])).path(u, v)
    assert (truth.lower, truth.upper) == (pytest.approx(lower), pytest.approx(upper))
    found = fit_dynamic_sjc(u, v)
    assert (found.lower.alpha, found.upper.alpha) == pytest.approx(alpha, rel=0.4)
    path = found.path(u, v)
    assert np.abs(path.lower - lower).mean() < 0.03 < lower.std() / 2
    assert np.abs(path.upper - upper).mean() < 0.03 < upper.std() / 2
