import math

import pytest

from tailwatch.market.surfaces import SurfaceBars, surface_of
from tailwatch_engine.data.bars import joined
from tailwatch_engine.data.smile import Smile
from tailwatch_engine.risk.options import Surface


def test_readings_become_hourly_bars_from_which_the_same_surface_is_restored():
    bars = SurfaceBars("BTC", Surface())
    for time, level, skew in (
        (10, 0.5, 0.1),
        (20, 0.9, 0.1),
        (3_599, 0.6, -0.1),
        (3_700, 0.7, None),
    ):
        bars.add(time, Smile(level, skew, 0, 100 + time))
    bars.add(11_000, Smile(0.4, 0.2, 0, 50))
    made = bars.take()
    stored = {name: joined([b for n, b in made if n == name]) for name, _ in made}
    restored = surface_of("BTC", stored)
    assert stored["iv:BTC"].values[0, :4].tolist() == [0.5, 0.9, 0.5, 0.6]
    assert (
        bars.surface.level.times.tolist() == [*restored.level.times, 11_000] == [3600, 7200, 11_000]
    )
    assert restored.level.prices == pytest.approx([math.log(3_699), math.log(3_800)])
    assert (restored.skew.values.tolist(), bars.take()) == (pytest.approx([-0.1]), [])
