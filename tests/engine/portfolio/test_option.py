import numpy as np
import pytest

from tailwatch_engine import Option
from tailwatch_engine.core.black import black
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.portfolio.option import QuotedOption, level_loading

DAY, RATIOS = 86_400, np.array([0.02, 0.5, 0.85, 1, 1.1, 3])


def value(days, elapsed, strike=95, is_call=False, smile=(0, 0), **moved):
    option = Option("BTC", "P", strike, days * DAY, is_call)
    levels = {
        f"{kind}:BTC": np.full(6, moved.get(kind, 1.0)) for kind in ("iv", "skew", "term", "path")
    }
    return QuotedOption(option, 0, 100, 102, 0.5, *smile).value(
        levels | {"P": 100 * RATIOS}, elapsed
    )


@pytest.mark.parametrize("is_call", [True, False])
def test_it_is_blacks_formula_on_its_forward_with_time_passed_and_the_level_moved(is_call):
    expected = black(102 * RATIOS, 95, 29 * DAY / YEAR, 0.75, 1 if is_call else -1)
    assert value(30, DAY, is_call=is_call, iv=1.5) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("days", "loading"), [(2, 3.7), (7, 2.3), (90, 0.48), (180, 0.3)])
def test_shorter_expiries_move_more(days, loading):
    assert level_loading(days) == pytest.approx(loading, rel=0.02)
    expected = black(102, 102, days * DAY / YEAR, 0.5 * (1 + 0.01 * loading), -1)
    assert value(days, 0, 102, iv=1.01)[3] == pytest.approx(expected, rel=1e-3)


def test_skew_lifts_low_strikes_and_lowers_high_ones_and_the_term_factor_spares_30_days():
    assert value(30, 0, 80, skew=1.05)[3] > value(30, 0, 80)[3]
    assert value(30, 0, 120, skew=1.05)[3] < value(30, 0, 120)[3]
    assert value(30, 0, term=1.3) == pytest.approx(value(30, 0))


def test_a_put_slides_down_the_smile_as_the_price_falls_to_it():
    sliding, flat = value(30, 0, smile=(0.1, 0)), value(30, 0)
    assert (sliding[2] < flat[2], sliding[3], sliding[4] > flat[4]) == (True, flat[3], True)


def test_one_that_expires_within_the_horizon_settles_part_of_the_way():
    settled = 102 * RATIOS**0.25 * 0.9 ** (3**0.5 / 4)
    assert value(1, 4 * DAY, path=0.9) == pytest.approx(np.maximum(95 - settled, 0))
    assert value(1, DAY, path=0.9) == pytest.approx(np.maximum(95 - 102 * RATIOS, 0))


def test_one_that_has_expired_is_cash():
    assert value(-1, DAY, strike=110, iv=3) == pytest.approx(8)
