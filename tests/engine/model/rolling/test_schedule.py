import pytest

from tailwatch_engine import InputError
from tailwatch_engine.model.rolling.schedule import Schedule, bar_for


@pytest.mark.parametrize(
    ("horizon", "finest", "bar"),
    [
        (300, 60, 60),
        (3600, 60, 300),
        (86_400, 60, 3600),
        (3600, 900, 900),
        (420, 60, 60),
        (86_400, 14_400, 14_400),
    ],
)
def test_each_horizon_has_its_bar(horizon, finest, bar):
    assert bar_for(horizon, finest) == bar


@pytest.mark.parametrize(
    ("horizon", "fault"), [(300, "5m is finer than"), (1200, "20m is not a multiple of")]
)
def test_a_horizon_must_be_a_multiple_of_the_bar(horizon, fault):
    with pytest.raises(InputError, match=f"{fault} the 15m bars"):
        bar_for(horizon, 900)


def test_a_young_history_is_refitted_more_often():
    schedule = Schedule(3600, 300)
    assert [schedule.refit_interval(days * 86_400) // 3600 for days in (4, 21, 900)] == [8, 32, 256]
