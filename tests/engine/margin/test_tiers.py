import numpy as np
import pytest

from tailwatch_engine import InputError
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

LIMITS, RATES = (3e5, 2e6, 2.6e6, 3.2e6), (0.0033, 0.005, 0.0056, 0.0063)


def test_deductions_are_bybits_for_btc_and_a_million_needs_4490():
    tiers = RiskTiers.of(LIMITS, RATES)
    assert tiers.deductions == pytest.approx((0, 510, 1_710, 3_530))
    values = np.array([0, 3e5, 1e6, 1e7])
    assert tiers.maintenance(values) == pytest.approx([0, 990, 4_490, 59_470])


def test_a_deduction_that_bybit_gives_stands():
    assert RiskTiers.of(LIMITS[:2], RATES[:2], [None, 400]).deductions == (0, 400)


def test_25_btc_count_as_23_8_and_a_debt_counts_in_full():
    tiers = CollateralTiers((0, 10, 20, 30, 40, 50), (0.98, 0.95, 0.9, 0.85, 0.8, 0))
    assert tiers.counted(np.array([25.0, -2, 80])) == pytest.approx([23.8, -2, 44.8])
    assert CollateralTiers().counted(np.array([25.0, -2])) == pytest.approx([0, -2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: RiskTiers.of([], []),
        lambda: RiskTiers.of([2, 1], [0.01, 0.02]),
        lambda: RiskTiers.flat(5),
        lambda: CollateralTiers.flat(98),
        lambda: CollateralTiers((0, float("nan")), (1, 1)),
    ],
)
def test_impossible_tiers_are_refused(make):
    with pytest.raises(InputError):
        make()
