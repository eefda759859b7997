import numpy as np
import pytest

from tailwatch_engine.core.denomination import Denomination
from tailwatch_engine.margin.holdings import FuturesPosition, OptionPosition
from tailwatch_engine.margin.sums import MarkTable, PositionSums
from tailwatch_engine.margin.tiers import RiskTiers

TIERS = RiskTiers.of((3e5, 2e6, 2.6e6, 3.2e6), (0.0033, 0.005, 0.0056, 0.0063))


@pytest.mark.parametrize("size", [0.1, 3, -25, 400])
def test_the_sums_are_those_of_each_position_alone_in_every_tier(size):
    index = np.array([1e3, 9e4, 1e5, 1.1e5, 1.3e5, 1e6])
    marks = {"A": index, "B": index[::-1], "PUT": index / 50, "CALL": index / 20}
    contracts = [
        FuturesPosition("A", size, 1e5, TIERS),
        FuturesPosition("B", -size, 9e4, RiskTiers.of((3e5, 2e6), (0.01, 0.02), [None, 400])),
        FuturesPosition("B", 5e4, 9e4, RiskTiers.flat(0.01), unit=Denomination(is_inverse=True)),
    ]
    options = [OptionPosition("PUT", -2, "A"), OptionPosition("CALL", 3, "A")]
    sums, table = PositionSums(list(marks), contracts, options), MarkTable.of(tuple(marks), marks)
    needed = sum(each.maintenance(marks[each.symbol]) + each.closing_fee for each in contracts)
    needed += 2 * (0.032 * index + marks["PUT"])
    assert sums.maintenance(table) == pytest.approx(needed)
    gain = sum(each.gain(marks[each.symbol]) for each in contracts)
    assert sums.gain(table, with_options=False) == pytest.approx(gain)
