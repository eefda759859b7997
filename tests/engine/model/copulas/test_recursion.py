import numpy as np
import pytest
from scipy import stats

from tailwatch_engine import PairCopula
from tailwatch_engine.model.copulas.families.registry import FAMILIES
from tailwatch_engine.model.copulas.recursion import DynamicPair, Recursion, fit_dynamic_pair
from tailwatch_engine.model.copulas.selection import fit_pair


def simulate(truth, count):
    rng, rows = np.random.default_rng(1), []
    for _ in range(count):
        u, v = truth.copula.sample(1, rng)
        products = stats.norm._ppf(u) * stats.norm._ppf(v)
        rows.append((u[0], v[0], products[0], *truth.update(u, v, products).parameters[0]))
    columns = np.array(rows).T
    return columns[:3], columns[3:].T


def refit(truth, rows):
    static = fit_pair(*rows[:2], truth.family, truth.rotation).copula
    return fit_dynamic_pair(static, truth.driver, *rows)


def test_the_kernel_is_guegan_and_zhangs_recursion():
    products = np.random.default_rng(1).standard_normal(50)
    half = np.full(50, 0.5)
    student = DynamicPair(
        PairCopula("student", (0.5, 6)),
        [Recursion(0.1, 0.04, 0.9), Recursion(-0.5, 0.2, 0.6)],
        "product",
    )
    gumbel = DynamicPair(PairCopula("gumbel", (2,), 180), [Recursion(-0.1, -0.05, 0.8)], "product")
    rho, nu, delta, expected = 0.5, 6, 2, []
    for x in products:
        expected.append((rho, nu, delta))
        odds = np.exp(0.1 + 0.04 * x + 0.9 * np.log((1 + rho) / (1 - rho)))
        rho = (odds - 1) / (odds + 1)
        nu = 2 + 1 / np.exp(-0.5 + 0.2 * x + 0.6 * np.log(1 / (nu - 2)))
        delta = 1 + 1 / np.exp(-0.1 - 0.05 * x + 0.8 * np.log(1 / (delta - 1)))
    paths = np.hstack([pair.update(half, half, products).parameters for pair in (student, gumbel)])
    assert paths == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("start", "recursions", "driver", "count"),
    [
        (
            PairCopula("student", (0.5, 5)),
            [Recursion(0.05, 0.08, 0.9), Recursion(-0.45, 0.35, 0.7)],
            "product",
            30_000,
        ),
        (PairCopula("gumbel", (2,), 180), [Recursion(0.04, -0.08, 0.9)], "product", 10_000),
        (PairCopula("gaussian", (0.5,)), [Recursion(0.03, 0.15, 0.97)], "score", 10_000),
        (PairCopula("clayton", (2,)), [Recursion(0.02, 0.15, 0.97)], "score", 10_000),
    ],
    ids=["rho and nu", "delta", "gaussian by score", "clayton by score"],
)
def test_the_parameters_of_a_simulation_are_recovered(start, recursions, driver, count):
    truth = DynamicPair(start, recursions, driver)
    rows, _ = simulate(truth.copy(), count)
    fitted = refit(truth, rows)
    assert len(fitted.recursions) == len(recursions)
    for found, true, slack in zip(fitted.recursions, recursions, (1, 3), strict=False):
        assert found.r1 == pytest.approx(true.r1, rel=0.2 * slack)
        assert found.s1 == pytest.approx(true.s1, abs=0.04 * slack)
        assert found.r0 == pytest.approx(true.r0, abs=0.05 * slack)
    assert fitted.update(*rows).log_density.sum() > truth.update(*rows).log_density.sum() - 1


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_can_follow_a_change_of_dependence(family):
    rng = np.random.default_rng(2)
    u, v = np.hstack([PairCopula.from_tau(family, tau).sample(800, rng) for tau in (0.2, 0.7)])
    pair = fit_dynamic_pair(fit_pair(u, v, family).copula, "score", u, v)
    taus = []
    for rows in (slice(800), slice(800, None)):
        pair.update(u[rows], v[rows])
        taus.append(pair.copula.tau)
    assert taus == pytest.approx([0.2, 0.7], abs=0.15)


def test_wild_bars_leave_the_state_finite_and_absent_ones_leave_it_alone():
    pair = DynamicPair(PairCopula("student", (0.5, 6)), [Recursion(0, 1, 0.999)] * 2, "product")
    assert np.isfinite(
        pair.update(np.zeros(500), np.ones(500), np.full(500, 1e6)).log_density
    ).all()
    before = pair.copula
    pair.update(np.array([np.nan]), np.array([0.5]), np.array([np.nan]))
    assert pair.copula == before
