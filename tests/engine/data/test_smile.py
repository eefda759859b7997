import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine.risk.options import smile_of
from tests.support.options import chain, key_of, quote_of


def test_a_chains_level_and_skew_are_recovered_and_do_not_jump_as_it_ages():
    now, later = (smile_of(list(chain(0.6, 0.1, START + t).values())) for t in (0, 6 * 86_400))
    assert (now.level, now.skew, now.curvature) == pytest.approx((0.6, 0.1, 0), abs=0.004)
    assert (later.level, later.skew) == pytest.approx((now.level, now.skew), abs=0.001)


def test_one_strike_gives_no_skew_and_far_expiries_give_nothing():
    alone = smile_of([quote_of(key_of(30, 85_000), 0.7)])
    assert (alone.level, alone.skew) == (pytest.approx(0.7), None)
    assert smile_of([quote_of(key_of(2, 90_000))]) is smile_of([]) is None
