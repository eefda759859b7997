"""A past period's moves, from bars."""

import numpy as np
import pytest

from tailwatch_engine import Bars, InputError
from tailwatch_engine.risk.periods import Period
from tests.support.markets import EPOCH, rescaled

HOUR = 3600
PERIOD = Period(EPOCH + HOUR, EPOCH + 4 * HOUR)


def bars(hours=(0, 1, 2, 3), low=(99, 90, 60, 75), volume=1.0):
    close = np.array([100, 95, 80, 90])[list(hours)]
    starts = EPOCH + HOUR * np.array(hours)
    return Bars.of(
        HOUR, starts, close, low=np.array(low)[list(hours)], high=close + 5, volume=volume
    )


def test_each_bar_has_its_low_high_and_close_as_moves_from_the_start():
    expected = [[-0.1, 0, -0.05], [-0.4, -0.15, -0.2], [-0.25, -0.05, -0.1]]
    assert PERIOD.moves_in("X", bars()) == pytest.approx(np.array(expected))


def test_a_missing_bar_stands_at_the_last_close():
    assert PERIOD.moves_in("X", bars((0, 1, 3)))[1] == pytest.approx([-0.05] * 3)


def test_longer_bars_at_the_ends_are_cut_to_the_period():
    assert (PERIOD.edges(2 * HOUR) - EPOCH).tolist() == [HOUR, 2 * HOUR, 4 * HOUR]
    expected = [[-0.1, 0, -0.05], [-0.4, -0.05, -0.1]]
    assert PERIOD.moves_in("X", bars(), 2 * HOUR) == pytest.approx(np.array(expected))


def test_there_are_no_moves_without_both_ends_or_without_a_trade():
    flat = Bars.of(HOUR, EPOCH + HOUR * np.arange(4), [1.0] * 4, volume=0.0)
    for each in (bars((1, 2, 3)), bars((0, 1, 2)), flat, Bars.of(HOUR, [], [])):
        assert PERIOD.moves_in("X", each) is None
    with pytest.raises(InputError, match="no symbol has a price at both ends"):
        PERIOD.path_in({"X": flat})


def test_a_stray_print_is_no_total_loss():
    assert PERIOD.moves_in("X", bars(low=(99, 90, 1e-4, 75))).min() == pytest.approx(80 / 500 - 1)


def test_a_split_is_no_move():
    close = 100 + np.sin(np.arange(40)) / 10
    whole = Bars.of(HOUR, EPOCH + HOUR * np.arange(40), close, high=close + 0.1, volume=1.0)
    period = Period(EPOCH + 20 * HOUR, EPOCH + 30 * HOUR)
    split = rescaled(whole, EPOCH + 25 * HOUR, 0.1)
    assert period.moves_in("X", split) == pytest.approx(period.moves_in("X", whole))
