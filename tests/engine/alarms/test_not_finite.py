import math

import numpy as np
import pytest

from tailwatch_engine.alarms.incidents import Incidents
from tailwatch_engine.alarms.kinds import Alarm, Budget, Kind, Reading
from tailwatch_engine.alarms.surge import measure_surges
from tailwatch_engine.model.distribution import Baseline
from tests.support.markets import CORRELATION, elliptical_distribution, holding


@pytest.mark.parametrize("dollars", [1e-310, 1e-170, 1.0, 1e200])
def test_a_surge_does_not_depend_on_the_size_of_the_book(dollars):
    now = elliptical_distribution()
    usual = Baseline(now.volatility / 2, np.full(3, 0.5), CORRELATION)
    (surge,) = measure_surges([holding(now, [dollars] * 3)], now, usual, Budget(2, 300), 1)
    assert (surge.multiple, surge.alarm(0)) == (pytest.approx(2), None)


@pytest.mark.parametrize("number", [math.nan, math.inf])
def test_a_number_that_is_not_finite_raises_no_alarm(number):
    incidents, subject = Incidents(), (Kind.VAR_BREACHES, "main", 300)
    incidents.update(1, [Alarm(1, *subject, "", {"odds": number})], [Reading(*subject, number)])
    assert (incidents.read().incidents, incidents.read().readings) == ((), ())
