import numpy as np
import pytest

from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.model.marginals.tail_calibration import LIMIT, TailCalibration


def widths(falls, rises):
    ones = np.ones(4)
    tail_calibration = TailCalibration(
        Innovations(0 * ones, ones / 2, ones, ones, 4 * ones, 4 * ones)
    )
    z = np.random.default_rng(1).standard_t(4, (20_000, 4))
    tail_calibration.update(z * np.where(z < 0, falls, rises))
    return tail_calibration.widths


def test_each_tail_finds_its_true_width():
    assert widths(1.2, 0.9).mean(axis=1) == pytest.approx([1.2, 0.9], rel=0.05)


def test_a_symbol_whose_falls_are_unlike_the_rest_gets_a_width_of_its_own():
    falls = np.array([1.15, 0.95, 0.95, 0.95])
    assert widths(falls, 1.0) == pytest.approx(np.array([falls, np.ones(4)]), rel=0.07)


def test_the_correction_is_bounded():
    assert np.log(widths(5, 0.1)).mean(axis=1) == pytest.approx([LIMIT, -LIMIT], abs=0.01)
