import numpy as np
import pandas as pd
import pytest

from tailwatch_engine import Bars, InputError
from tests.support.markets import minutes


def test_coarsening_agrees_with_pandas_and_drops_the_unfinished_bar():
    bars = minutes()["BTCUSDT"]
    bars = bars.between(0, bars.end - 120)
    frame = pd.DataFrame(bars.values, pd.to_datetime(bars.starts, unit="s"))
    expected = frame.resample("5min").agg({0: "first", 1: "max", 2: "min", 3: "last", 4: "sum"})
    assert bars.coarsen(300).values == pytest.approx(expected.to_numpy()[:-1])


@pytest.mark.parametrize(
    ("starts", "close", "fault"),
    [
        ([0, 60], [1, 0], "00:01:00Z has a price that is not a positive number"),
        ([0, 60], [np.nan, 1], "00:00:00Z has a price"),
        ([0, 61], [1, 1], "does not start on a multiple of 1m"),
        ([60, 60], [1, 1], "repeated or out of order"),
    ],
)
def test_bad_bars_are_named(starts, close, fault):
    with pytest.raises(InputError, match=fault):
        Bars.of(60, starts, close)


def test_only_a_flat_bar_with_no_volume_is_tradeless():
    bars = Bars.of(60, [0, 60, 120], [1, 1, 1], high=[1, 2, 1], volume=[0, 0, np.nan])
    assert bars.traded.tolist() == [False, True, True]
