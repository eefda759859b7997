from dataclasses import replace

import numpy as np
import pytest

from tailwatch_engine import PairCopula
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.vine import Vine, VineStructure
from tailwatch_engine.model.distribution import score_outcomes
from tests.support.markets import elliptical_distribution


def test_outcomes_judged_together_equal_those_judged_alone():
    first = elliptical_distribution((0.01, 0.02), correlation=np.array([[1, 0.8], [0.8, 1]]))
    opposed = StudentCopula(np.array([[1, -0.3], [-0.3, 1]]), 5.0)
    vine = Vine(VineStructure.of({0: [], 1: [0]}), (PairCopula("clayton", (2.0,)),))
    distributions = [
        first,
        replace(first, volatility=2 * first.volatility, widths=(1.2, 0.9), copula=opposed),
        replace(first, vine=vine),
        elliptical_distribution((0.01, 0.02), 9.0, np.eye(2)),
    ]
    moves = np.random.default_rng(0).normal(0, 0.02, (4, 2))
    for distribution, row, scores, white, log_density in zip(
        distributions, moves, *score_outcomes(distributions, moves), strict=True
    ):
        assert scores == pytest.approx(distribution.scores(row))
        assert white == pytest.approx(distribution.rosenblatt(scores))
        assert log_density == pytest.approx(distribution.log_density(scores))
