import itertools

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import integrate, stats

from tailwatch_engine import InputError, PairCopula
from tailwatch_engine.model.copulas.families.registry import FAMILIES

PARAMETERS = {
    "gaussian": [(0.7,), (-0.95,)],
    "student": [(0.778, 5.0), (-0.3, 2.5)],
    "clayton": [(2.34,), (0.2,)],
    "gumbel": [(2.12,), (8.0,)],
    "frank": [(8.4,), (-3.0,)],
    "joe": [(2.0,), (5.5,)],
    "sjc": [(0.6, 0.3), (0.1, 0.8)],
}
EVERY = [
    PairCopula(name, values, rotation)
    for name, cases in PARAMETERS.items()
    for values in cases
    for rotation in FAMILIES[name].rotations
]
POINTS = np.random.default_rng(1).uniform(0.01, 0.99, (60, 2))
U, V = POINTS.T


def cases(copulas):
    return pytest.mark.parametrize("copula", copulas, ids=lambda c: f"{c.name}{c.parameters}")


def bicop(family, values, rotation=0):
    return pv.Bicop(getattr(pv.BicopFamily, family), rotation, np.array(values)[:, None])


@cases([copula for copula in EVERY if copula.family != "sjc"])
def test_it_agrees_with_pyvinecopulib(copula):
    theirs = bicop(copula.family, copula.parameters, copula.rotation)
    assert copula.density(U, V) == pytest.approx(theirs.pdf(POINTS), rel=1e-4, abs=1e-9)
    assert copula.h_first(U, V) == pytest.approx(theirs.hfunc2(POINTS), abs=1e-5)
    assert copula.h_second(U, V) == pytest.approx(theirs.hfunc1(POINTS), abs=1e-5)
    assert copula.h_first_inverse(U, V) == pytest.approx(theirs.hinv2(POINTS), abs=1e-5)
    assert copula.h_second_inverse(U, V) == pytest.approx(theirs.hinv1(POINTS), abs=1e-5)
    assert copula.tau == pytest.approx(theirs.tau, abs=1e-6)
    if copula.parameters[-1] != 2.5:  # it interpolates the t's CDF between whole ν
        assert copula.cdf(U, V) == pytest.approx(theirs.cdf(POINTS), abs=1e-5)


def test_the_symmetrised_joe_clayton_is_a_mixture_of_two_bb7():
    def bb7(lower, upper, rotation):
        return bicop("bb7", (1 / np.log2(2 - upper), -1 / np.log2(lower)), rotation)

    ours, parts = PairCopula("sjc", (0.6, 0.3)), (bb7(0.6, 0.3, 0), bb7(0.3, 0.6, 180))
    for mine, theirs in ((ours.density, "pdf"), (ours.cdf, "cdf"), (ours.h_first, "hfunc2")):
        assert mine(U, V) == pytest.approx(
            sum(getattr(p, theirs)(POINTS) for p in parts) / 2, rel=1e-7
        )


@cases(EVERY)
def test_density_h_and_cdf_are_integrals_of_each_other(copula):
    u, v = 0.35, 0.6
    assert integrate.quad(lambda s: copula.density(s, v), 0, u, epsabs=1e-6)[0] == pytest.approx(
        copula.h_first(u, v), abs=1e-5
    )
    assert integrate.quad(lambda s: copula.h_second(s, v), 0, u, epsabs=1e-6)[0] == pytest.approx(
        copula.cdf(u, v), abs=1e-5
    )
    assert copula.h_first(copula.h_first_inverse(U, V), V) == pytest.approx(U, abs=1e-5)


@cases(EVERY)
def test_samples_have_its_tau_and_uniform_margins(copula):
    u, v = copula.sample(20_000, np.random.default_rng(2))
    assert stats.kendalltau(u, v).statistic == pytest.approx(copula.tau, abs=0.015)
    assert stats.kstest(v, "uniform").statistic < 0.015


# The others approach their limits too slowly to be seen in double precision.
@cases(
    [
        c
        for c in EVERY
        if c.family not in ("gaussian", "student") and c.parameters not in ((0.2,), (8.0,))
    ]
)
def test_tail_dependence_is_the_limit_of_the_cdf(copula):
    q = 1e-7
    limits = copula.cdf(q, q) / q, (copula.cdf(1 - q, 1 - q) - 1 + 2 * q) / q
    assert limits == pytest.approx(copula.tail_dependence, abs=0.01)


def test_tail_dependence_has_its_published_values():
    assert PairCopula("clayton", (2.34,)).tail_dependence == pytest.approx((0.744, 0), abs=5e-4)
    assert PairCopula("gumbel", (2.12,), 180).tail_dependence == pytest.approx((0.613, 0), abs=5e-4)
    assert PairCopula("student", (0.778, 5)).tail_dependence == pytest.approx(
        (0.42, 0.42), abs=5e-4
    )


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_everything_is_finite_at_the_edges_of_the_square_and_of_the_parameters(family):
    edges = np.array([0, 1e-300, 1e-13, 1e-6, 0.5, 1 - 1e-6, 1 - 1e-16, 1])
    u, v = np.meshgrid(edges, edges)
    for values in itertools.product(
        *((p.low, (p.low + p.high) / 2, p.high) for p in family.parameters)
    ):
        for rotation in family.rotations:
            copula = PairCopula(family.name, values, rotation)
            assert np.isfinite(copula.log_density(u, v)).all(), copula
            assert np.isfinite([copula.tau, *copula.tail_dependence]).all(), copula
            for method in (
                copula.h_first,
                copula.h_second,
                copula.h_first_inverse,
                copula.h_second_inverse,
                copula.cdf,
            ):
                assert (np.abs(method(u, v) - 0.5) <= 0.5).all(), (copula, method.__name__)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tau", [0.15, 0.7])
def test_tau_is_inverted(family, tau):
    assert PairCopula.from_tau(family, tau).tau == pytest.approx(tau, abs=1e-6)


@pytest.mark.parametrize(
    "arguments", [("gumbel", (0.5,)), ("student", (0.5,)), ("frank", (1,), 90), ("tawn", (1,))]
)
def test_impossible_copulas_are_refused(arguments):
    with pytest.raises(InputError, match=arguments[0]):
        PairCopula(*arguments)
