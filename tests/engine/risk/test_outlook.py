from dataclasses import replace

import numpy as np
import pytest

from tailwatch_engine import PairCopula
from tailwatch_engine.copulas.elliptical import StudentCopula
from tailwatch_engine.copulas.vine import Vine, VineStructure
from tailwatch_engine.risk.outlook import judge_outcomes
from tests.support.markets import elliptical_outlook


def test_outcomes_judged_together_equal_those_judged_alone():
    first = elliptical_outlook((0.01, 0.02), correlation=np.array([[1, 0.8], [0.8, 1]]))
    opposed = StudentCopula(np.array([[1, -0.3], [-0.3, 1]]), 5.0)
    vine = Vine(VineStructure.of({0: [], 1: [0]}), (PairCopula("clayton", (2.0,)),))
    outlooks = [
        first,
        replace(first, volatility=2 * first.volatility, widths=(1.2, 0.9), copula=opposed),
        replace(first, vine=vine),
        elliptical_outlook((0.01, 0.02), 9.0, np.eye(2)),
    ]
    moves = np.random.default_rng(0).normal(0, 0.02, (4, 2))
    for outlook, row, scores, white, log_density in zip(
        outlooks, moves, *judge_outcomes(outlooks, moves), strict=True
    ):
        assert scores == pytest.approx(outlook.scores(row))
        assert white == pytest.approx(outlook.rosenblatt(scores))
        assert log_density == pytest.approx(outlook.log_density(scores))
