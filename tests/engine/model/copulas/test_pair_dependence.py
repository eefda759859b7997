from itertools import combinations

import numpy as np
import pytest
from scipy import special, stats

from tailwatch_engine.model.copulas.pair_dependence import fit_pair_dependences
from tests.support.markets import t_draws


def test_every_pair_finds_its_own_level_and_follows_a_change():
    rng, loadings = np.random.default_rng(0), np.array([0.95, 0.9, 0.8, 0.6, 0.3])
    truth = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    calm, apart = (
        special.ndtri(stats.t.cdf(t_draws(rng, rows, shape), 5))
        for rows, shape in ((2_000, truth), (1_000, np.eye(5)))
    )
    pairs = list(combinations(range(5), 2))
    pair_dependences = fit_pair_dependences(pairs, "score", calm, calm)
    assert [watch.columns for watch in pair_dependences] == pairs
    levels = [watch.read().rho for watch in pair_dependences]
    assert levels == pytest.approx([truth[pair] for pair in pairs], abs=0.08)
    assert np.median([watch.read().nu for watch in pair_dependences]) == pytest.approx(5, abs=1.5)
    for watch, level in zip(pair_dependences, levels, strict=True):
        watch.update(apart, apart)
        assert watch.read().rho < level
