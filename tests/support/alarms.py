"""Detectors fed by a model that is exactly right, until the truth is changed."""

import numpy as np
from scipy import special

from tailwatch_engine import PairCopula
from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tests.support.markets import CORRELATION, elliptical_distribution

T_PAIR = PairCopula("student", (0.8, 5.0))
PAIR_DISTRIBUTION = elliptical_distribution((0.01, 0.01), correlation=CORRELATION[:2, :2])
PAIR_COPULA = StudentCopula(CORRELATION[:2, :2], 5.0)
PAIR = {"BTCUSDT/ETHUSDT": [0, 1]}


def pair_scores(rng, *stretches):
    """Each stretch is a copula and a number of rows."""
    return special.ndtri(np.hstack([copula.sample(count, rng) for copula, count in stretches]).T)


def alarms_of(detector, scores, distribution=PAIR_DISTRIBUTION, losses=None):
    """Times count the rows."""
    for time, row in enumerate(scores):
        yield from detector.update(
            Outcome(time, time + 1, distribution, row, losses[time] if losses else {})
        )
