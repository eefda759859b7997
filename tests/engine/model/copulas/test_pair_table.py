import numpy as np
import pytest
from scipy import special

from tailwatch_engine import PairCopula
from tailwatch_engine.model.copulas.pair_table import TOLERANCE, tabulated


@pytest.mark.parametrize(
    "pair",
    [
        PairCopula("student", (0.95, 2.5)),
        PairCopula("clayton", (6.0,), 90),
        PairCopula("gumbel", (1.3,), 180),
        PairCopula("frank", (-20.0,)),
        PairCopula("sjc", (0.6, 0.2)),
    ],
    ids=lambda pair: pair.name,
)
def test_the_table_keeps_its_tolerance_far_into_the_tails(pair):
    x, y = 1.7 * np.random.default_rng(0).standard_normal((2, 20_000))
    for function in (pair.h_first_inverse, pair.h_second):
        exact = special.ndtri(function(special.ndtr(x), special.ndtr(y)))
        assert np.abs(tabulated(function, x, y) - exact).max() < 2 * TOLERANCE
