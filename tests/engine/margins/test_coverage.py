import numpy as np
import pytest

from tailwatch_engine.margins.coverage import LIMIT, Coverage
from tailwatch_engine.margins.shocks import Shocks


def widths(falls, rises):
    ones = np.ones(4)
    coverage = Coverage(Shocks(0 * ones, ones / 2, ones, ones, 4 * ones, 4 * ones))
    z = np.random.default_rng(1).standard_t(4, (20_000, 4))
    coverage.update(z * np.where(z < 0, falls, rises))
    return coverage.widths


def test_each_tail_finds_its_true_width():
    assert widths(1.2, 0.9) == pytest.approx([1.2, 0.9], rel=0.05)


def test_the_correction_is_bounded():
    assert widths(5, 0.1) == pytest.approx(np.exp([LIMIT, -LIMIT]), rel=0.01)
