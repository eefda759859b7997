"""A padded file gives the bars of the file that leaves those rows blank."""

import numpy as np
import pandas as pd
import pytest

from tailwatch.files.prices import load_prices
from tests.support.candles import DAY, FIELDS, HOUR, START, as_csv, candles

WHOLE = candles(400, DAY).set_index("time")
YOUNG = WHOLE[150:].reindex(WHOLE.index)
WEEKDAYS = WHOLE[pd.to_datetime(WHOLE.index, unit="s").day_of_week < 5][:-1]


def load(folder, frame):
    (folder / "BTCUSDT.csv").write_text(as_csv(frame.reset_index()))
    reading = load_prices(folder)
    bars = reading.found["BTCUSDT"]
    return list(zip(bars.starts, bars.close, strict=True)), reading.notes.warnings


def filled_forwards(frame, last):
    return frame.reindex(WHOLE.loc[frame.index[0] : last].index).ffill(), frame


PADDED = {
    "backwards": (YOUNG.bfill(), YOUNG),
    "backwards, with no volume": (YOUNG.fillna({"volume": 0}).bfill(), YOUNG),
    "zeros": (YOUNG.fillna(0), YOUNG),
    "ones": (YOUNG.fillna(1), YOUNG),
    "after a delisting": filled_forwards(WHOLE[:300], None),
    "over an outage": filled_forwards(WHOLE.drop(WHOLE.index[200:230]), None),
    "over weekends": filled_forwards(WEEKDAYS, WEEKDAYS.index[-1]),
}


@pytest.mark.parametrize("fields", [FIELDS, ["close"]], ids=["candles", "closes"])
@pytest.mark.parametrize(("padded", "blank"), PADDED.values(), ids=PADDED)
def test_padding_is_no_history(tmp_path, padded, blank, fields):
    closes, warnings = load(tmp_path, padded[fields])
    assert closes == list(blank.close.dropna().items())
    assert warnings


def test_a_stablecoin_may_stand_still_but_not_before_its_listing(tmp_path):
    rng = np.random.default_rng(1)
    closes = np.repeat(1 + rng.integers(-1, 2, 60) / 10_000, rng.integers(1, 40, 60))
    times = pd.Index(START + HOUR * np.arange(-500, len(closes)), name="time")
    frame = pd.DataFrame({"close": closes}, times[500:])
    assert load(tmp_path, frame) == (list(frame.close.items()), [])
    assert load(tmp_path, frame.reindex(times).bfill())[0][0][0] >= START
