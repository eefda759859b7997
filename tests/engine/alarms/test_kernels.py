"""The detectors' kernels against their formulas, written out."""

import numpy as np
import pytest
from scipy import special, stats

from tailwatch_engine import PairCopula
from tailwatch_engine.alarms import family, shift
from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.core.student import t_to_scores
from tailwatch_engine.model.copulas.pair_dependence import member_with_tau
from tests.support.alarms import PAIR, PAIR_COPULA, PAIR_DISTRIBUTION
from tests.support.markets import t_draws


def test_shiryaev_roberts():
    log_ratios, tolerances = np.random.default_rng(0).normal(size=(50, 2)), np.array([0.1, 0.01])
    log_ratios[20, 0] = np.nan
    test, sums, cusums = ShiryaevRoberts(1, tolerances, 1e30), 0, 0
    for time, row in enumerate(log_ratios):
        test.update(time, row[None])
        if time != 20:
            factor = np.exp(row) / (1 - tolerances + tolerances * np.exp(row))
            sums, cusums = (1 + sums) * factor, np.maximum(cusums, 0) + np.log(factor)
    assert np.r_[test.sums, test.cusums] == pytest.approx(np.array([sums, cusums]))


def test_the_shift_detectors_level_and_evidence():
    def product(x, rho):
        return 7 / (5 + x @ np.linalg.solve([[1, rho], [rho, 1]], x)) * np.outer(x, x)

    def log_density(x, rho):
        return stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=5).logpdf(x)

    *past, last = t_draws(np.random.default_rng(1), 200, PAIR_COPULA.correlation)
    level = PAIR_COPULA.correlation
    for count, x in enumerate(past, 5):
        level = level + (product(x, level[0, 1] / level.diagonal().prod() ** 0.5) - level) / count
    scores = t_to_scores(np.array([*past, [np.nan, 1.0], last]), 5.0)
    detector = shift.ShiftDetector(3600, PAIR, 1e9, PAIR_COPULA, scores[:-1])
    assert detector.level[0] == pytest.approx(level, rel=1e-4)
    detector.update(Outcome(0, 1, PAIR_DISTRIBUTION, scores[-1], {}))
    usual = level[0, 1] / level.diagonal().prod() ** 0.5
    shifted, tolerances = np.tanh(np.arctanh(usual) + shift.SHIFTS), np.array(shift._TOLERANCES)
    ratios = np.exp([log_density(last, rho) - log_density(last, usual) for rho in shifted])
    assert detector.test.sums[0] == pytest.approx(
        ratios / (1 - tolerances + tolerances * ratios), rel=1e-3
    )
    assert detector.recent[0] == pytest.approx(
        np.array([product(last, rho) for rho in shifted]), rel=1e-3
    )


@pytest.mark.parametrize("tau", [0.537, -0.3])
def test_each_familys_density_at_one_tau(tau):
    u, v = special.ndtr([[-1.5], [0.4]])
    student = PairCopula("student", (np.sin(np.pi / 2 * tau), 5.0))
    exact = [member_with_tau(name, student).log_density(u, v)[0] for name in family.NAMES]
    assert family._log_densities(u, v, np.array([tau]), 5.0)[0] == pytest.approx(exact, abs=3e-3)
