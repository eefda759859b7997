from itertools import combinations

import numpy as np
import pytest
from scipy import special, stats

from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import fit_classic_pair, fit_score_pairs
from tests.support.markets import t_draws


def test_every_pair_finds_its_own_level_and_follows_a_change():
    rng, loadings = np.random.default_rng(0), np.array([0.95, 0.9, 0.8, 0.6, 0.3])
    truth = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    calm, apart = (
        special.ndtri(stats.t.cdf(t_draws(rng, rows, shape), 5))
        for rows, shape in ((2_000, truth), (1_000, np.eye(5)))
    )
    pairs = list(combinations(range(5), 2))
    pair_dependences = fit_score_pairs(pairs, calm, calm)
    assert [watch.columns for watch in pair_dependences] == pairs
    levels = [watch.read().rho for watch in pair_dependences]
    assert levels == pytest.approx([truth[pair] for pair in pairs], abs=0.08)
    assert np.median([watch.read().nu for watch in pair_dependences]) == pytest.approx(5, abs=1.5)
    for watch, level in zip(pair_dependences, levels, strict=True):
        watch.update(apart, apart)
        assert watch.read().rho < level


STUDENT, GUMBEL = PairCopula("student", (0.8, 5.0)), PairCopula("gumbel", (2.44,), 180)


@pytest.mark.parametrize(
    ("stretches", "family"),
    [
        ([(STUDENT, 1_500)], "student"),
        ([(GUMBEL, 1_500)], "gumbel"),
        ([(STUDENT, 2_000), (GUMBEL, 400)], "gumbel"),
        ([(GUMBEL, 2_000), (STUDENT, 400)], "student"),
        ([(PairCopula("student", (-0.5, 5.0)), 500)], "student"),
    ],
)
def test_the_family_is_that_of_the_latest_stretch(stretches, family):
    rng = np.random.default_rng(0)
    u, v = np.hstack([copula.sample(count, rng) for copula, count in stretches])
    assert fit_classic_pair((u, v, special.ndtri(u) * special.ndtri(v))).family == family


def test_a_short_history_of_a_constant_copula_gives_recursions_that_survive_a_crash():
    for seed in range(10):
        u, v = STUDENT.sample(90, np.random.default_rng(seed))
        pair = fit_classic_pair((u, v, special.ndtri(u) * special.ndtri(v)))
        pair.update(np.full((3, 2), -6.0), np.full((3, 2), -20.0))
        assert 0.5 < pair.read().rho < 0.97
