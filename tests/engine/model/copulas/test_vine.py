import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

from tailwatch_engine import PairCopula
from tailwatch_engine.model.copulas.pair_table import WORTHWHILE
from tailwatch_engine.model.copulas.vine import (
    AT_LEAST,
    AT_MOST,
    EXACTLY,
    FREE,
    Vine,
    VineStructure,
)
from tailwatch_engine.model.copulas.vine_fit import MOST_TREES, fit_classic_vine, fit_vine

PAIRS = [
    [
        PairCopula("clayton", (3.0,)),
        PairCopula("gumbel", (2.0,), 90),
        PairCopula("student", (0.7, 4.0)),
    ],
    [PairCopula("frank", (3.0,)), PairCopula("joe", (1.5,), 270)],
    [PairCopula("gaussian", (0.2,))],
]


@pytest.fixture(scope="module")
def both():
    """One D-vine, as ours and as pyvinecopulib's."""
    structure = pv.DVineStructure([1, 2, 3, 4])
    bicops = [
        [
            pv.Bicop(getattr(pv.BicopFamily, p.family), p.rotation, np.array(p.parameters)[:, None])
            for p in tree
        ]
        for tree in PAIRS
    ]
    partners = {3: [], 2: [3], 1: [2, 3], 0: [1, 2, 3]}
    pairs = [
        PAIRS[tree][column] for column, chain in partners.items() for tree in range(len(chain))
    ]
    return Vine(VineStructure.of(partners), tuple(pairs)), pv.Vinecop.from_structure(
        structure, pair_copulas=bicops
    )


def uniforms(count, columns=4):
    return np.random.default_rng(1).uniform(1e-4, 1 - 1e-4, (count, columns))


def test_it_agrees_with_pyvinecopulib(both):
    ours, theirs = both
    w = uniforms(300)
    u = ours.sample(w)[0]
    assert u == pytest.approx(theirs.inverse_rosenblatt(w), abs=1e-4)
    innovations, log_density = ours.evaluate(u)
    assert innovations == pytest.approx(w, abs=1e-4)
    assert log_density == pytest.approx(np.log(theirs.pdf(u)), abs=1e-3)


@pytest.mark.parametrize(
    "relations", [(FREE, FREE, AT_LEAST, AT_MOST), (FREE, FREE, EXACTLY, AT_LEAST)]
)
def test_conditioning_agrees_with_rejection(both, relations):
    vine, limits = both[0], np.array([0, 0, 0.3, 0.2])
    every = vine.sample(uniforms(400_000))[0]
    tests = {
        FREE: lambda gap: gap < 2,
        AT_MOST: lambda gap: gap < 0,
        AT_LEAST: lambda gap: gap > 0,
        EXACTLY: lambda gap: abs(gap) < 0.01,
    }
    kept = every[
        np.all(
            [tests[r](gap) for r, gap in zip(relations, (every - limits).T, strict=True)], axis=0
        )
    ]
    draws, weights = vine.sample(uniforms(30_000), np.array(relations), limits)
    assert np.average(draws, axis=0, weights=weights) == pytest.approx(kept.mean(axis=0), abs=0.01)


def test_a_simulated_vine_is_recovered(both):
    u = both[0].sample(uniforms(3_000))[0]
    fitted = fit_vine(u)
    fitted.update(u, u)
    assert {"clayton", "student", "gumbel"} <= {pair.family for pair in fitted.vine.pairs}
    assert fitted.vine.evaluate(u)[1].mean() == pytest.approx(
        both[0].evaluate(u)[1].mean(), abs=0.04
    )


def test_a_large_vine_is_truncated_and_draws_its_given_symbols_first():
    rng = np.random.default_rng(2)
    u = stats.norm.cdf((rng.standard_normal((150, 7)) + rng.standard_normal((150, 1))) / np.sqrt(2))
    structure = fit_vine(u, frozenset({2, 5})).structure
    assert set(structure.order[:2]) == {2, 5}
    assert np.diff(structure.chains).max() == MOST_TREES


def test_a_pair_that_changes_is_made_time_varying():
    rng = np.random.default_rng(3)
    u = np.hstack([PairCopula("gaussian", (rho,)).sample(700, rng) for rho in (0.1, 0.9)]).T
    fitted = fit_vine(u)
    fitted.update(u, u)
    assert fitted.vine.pairs[0].tau > 0.6


def test_many_draws_by_table_equal_few_by_formula(both):
    w = uniforms(WORTHWHILE)
    by_table, by_formula = both[0].sample(w)[0][:2_000], both[0].sample(w[:2_000])[0]
    assert by_table == pytest.approx(by_formula, abs=2e-4)


def test_any_one_column_can_be_drawn_first_and_the_copula_stays_the_same():
    rng = np.random.default_rng(3)
    x = rng.standard_normal((80, 7)) @ rng.standard_normal((7, 7))
    u = (x.argsort(axis=0).argsort(axis=0) + 0.5) / len(x)
    structure = fit_classic_vine(x / x.std(axis=0), x / x.std(axis=0), [])[0].structure
    turns = rng.choice([0, 90, 180, 270], len(structure.slots)).tolist()
    vine = Vine(structure, tuple(PairCopula("clayton", (0.3,), turn) for turn in turns))
    for column in range(7):
        other = vine.given(frozenset({column}))
        assert (other.structure.order[0], other.structure.given) == (column, {column})
        assert other.evaluate(u)[1] == pytest.approx(vine.evaluate(u)[1])


def test_two_columns_can_be_drawn_first_only_if_the_first_tree_joins_them(both):
    vine = both[0]  # a path from column 0 to column 3
    assert set(vine.given(frozenset({1, 2})).structure.order[:2]) == {1, 2}
    assert vine.given(frozenset({0, 3})) is vine
