"""A price at an instant closes the bar that ended then."""

import json

import numpy as np
import pandas as pd
import pytest

from tailwatch.files.prices import load_prices
from tailwatch.files.table import Dialect
from tests.support.candles import DAY, HOUR, as_csv, candles, rows_of


def load(folder, text, **columns):
    (folder / "BTCUSDT.csv").write_text(text)
    return load_prices(folder, None, Dialect(columns=columns)).found["BTCUSDT"]


def closes(found):
    return [(row[0], row[4]) for row in rows_of(found)]


def late(most):
    return np.random.default_rng(1).uniform(-most / 5, most, 40).round(3)


@pytest.mark.parametrize(
    ("name", "seconds", "most"),
    [("price", DAY, 0), ("price", HOUR, 400), ("priceUsd", 300, 50), ("close", HOUR, 3)],
)
def test_each_price_closes_the_bar_that_ended_then(tmp_path, name, seconds, most):
    bars = candles(seconds=seconds)
    text = as_csv(pd.DataFrame({"time": bars.time + seconds + late(most), name: bars.close}))
    assert closes(load(tmp_path, text)) == closes(bars)


@pytest.mark.parametrize("after", [200, 9 * HOUR])
def test_a_sites_reply_is_read_without_its_latest_price(tmp_path, after):
    bars = candles(seconds=DAY)
    prices = [[1000 * (time + DAY), close] for time, close in closes(bars)]
    prices.append([prices[-1][0] + 1000 * after, 999.0])
    reply = json.dumps({"market_caps": prices[:9], "prices": prices, "total_volumes": prices[:9]})
    assert closes(load(tmp_path, reply)) == closes(bars)


def test_prices_from_the_middle_of_each_bar_are_never_known_early(tmp_path):
    bars = candles()
    text = as_csv(pd.DataFrame({"time": bars.time + 1_800 + late(20), "price": bars.close}))
    assert closes(load(tmp_path, text)) == closes(bars)


def test_a_spreadsheets_serials_are_instants_too(tmp_path):
    bars = candles()
    frame = pd.DataFrame({"date": (bars.time + HOUR) / DAY + 25_569, "price": bars.close})
    assert closes(load(tmp_path, as_csv(frame))) == closes(bars)


def test_candles_whose_times_are_a_little_late_keep_their_starts(tmp_path):
    bars = candles()
    assert rows_of(load(tmp_path, as_csv(bars.assign(time=bars.time + late(5))))) == rows_of(bars)


def test_a_day_with_no_time_is_a_bar_unless_the_user_says_that_it_is_an_end(tmp_path):
    bars = candles(seconds=DAY)
    text = as_csv(pd.DataFrame({"date": pd.to_datetime(bars.time, unit="s"), "price": bars.close}))
    assert closes(load(tmp_path, text)) == closes(bars)
    assert closes(load(tmp_path, text, end="date")) == closes(bars.assign(time=bars.time - DAY))
