import numpy as np
import pytest

from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.alarms.detector_set import DetectorSet
from tailwatch_engine.alarms.kinds import Budget
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.distribution import ReturnDistribution
from tests.support.markets import elliptical_distribution, t_draws


def alike(size, rho):
    return np.full((size, size), rho) + (1 - rho) * np.eye(size)


def test_a_shift_of_the_book_that_spans_a_new_symbol_is_dated_and_sized_from_its_start():
    rng = np.random.default_rng(1)
    past, since = (t_to_scores(t_draws(rng, 1_000, alike(4, rho)), 5.0) for rho in (0.8, 0.4))

    def watching(symbols):
        size = len(symbols)
        innovations = elliptical_distribution((0.01,) * size, correlation=np.eye(size)).innovations
        distribution = ReturnDistribution(
            symbols, np.ones(size), innovations, StudentCopula(alike(size, 0.8), 5.0)
        )
        return DetectorSet(
            Budget(0.01, 300), distribution, past[:, -size:], [], [], []
        ), distribution

    def alarms(detectors, distribution, rows):
        size, kinds = len(distribution.symbols), {"dependence_shift"}
        outcomes = (Outcome(t, t + 1, distribution, since[t, -size:], {}) for t in rows)
        return [alarm for outcome in outcomes for alarm in detectors.update(outcome, kinds)]

    three, four = watching(tuple("BCD")), watching(tuple("ABCD"))
    assert alarms(*three, range(10)) == []
    four[0].inherit(three[0])
    (alarm,) = alarms(*four, range(10, 200))
    assert alarm.changed_at < 5
    assert alarm.evidence["before"] == pytest.approx(0.8, abs=0.05)
    assert alarm.evidence["after"] == pytest.approx(0.4, abs=0.15)
