"""Bars that are off the grid, impossible, or too coarse to show their moves."""

import numpy as np
import pandas as pd
import pytest

from tailwatch.files.prices import load_prices, read_prices
from tailwatch_engine import InputError
from tests.support.candles import DAY, FIELDS, HOUR, START, as_csv, candles, rows_of


def load(folder, frame):
    (folder / "BTCUSDT.csv").write_text(as_csv(frame))
    reading = load_prices(folder)
    return reading.found["BTCUSDT"], " ".join(reading.notes.warnings)


def test_a_few_bars_out_of_step_are_left_out_and_many_are_refused(tmp_path):
    frame = candles()
    frame.loc[10:12, "time"] += 1_700
    bars, told = load(tmp_path, frame)
    assert rows_of(bars) == rows_of(frame.drop([10, 11, 12]))
    assert "the bar of 2025-06-22T10:28:20Z is out of step with the bars of 1h, and 2 other" in told
    with pytest.raises(InputError, match="out of step"):  # this caller would not be told
        read_prices(tmp_path)
    frame.loc[13:20, "time"] += 1_700
    with pytest.raises(InputError, match="and 10 others"):
        load(tmp_path, frame)


@pytest.mark.parametrize(
    ("seconds", "offset", "delay"),
    [(DAY, 16 * HOUR, "8h"), (DAY, 4 * HOUR, "20h"), (HOUR, 1_800, "30m")],
)
def test_bars_on_another_boundary_are_never_known_early(tmp_path, seconds, offset, delay):
    frame = candles(seconds=seconds)
    bars, told = load(tmp_path, frame.assign(time=frame.time + offset))
    assert rows_of(bars) == rows_of(frame.assign(time=frame.time + seconds))
    assert f"close {delay} later than it did" in told


def test_a_local_midnight_may_move_with_summer_time(tmp_path):
    days = pd.date_range("2025-10-15", periods=40, tz="America/New_York")
    bars, _ = load(tmp_path, candles().assign(time=days))
    assert np.diff(bars.starts).tolist() == [DAY] * 39


def test_symbols_whose_days_end_at_different_times_are_not_compared(tmp_path):
    frame = candles(seconds=DAY)
    (tmp_path / "ETHUSDT.csv").write_text(as_csv(frame.assign(time=frame.time + 16 * HOUR)))
    with pytest.raises(InputError, match=r"BTCUSDT\.csv and ETHUSDT\.csv .* different times of"):
        load(tmp_path, frame)


@pytest.mark.parametrize(
    ("column", "factor", "fault"),
    [
        ("close", 100, "close is above its high"),
        ("close", 0.9, "close is below its low"),
        ("open", 10, "open is above its high"),
        ("high", 0.01, "high is below its low"),
    ],
)
def test_an_impossible_bar_is_left_out_and_named(tmp_path, column, factor, fault):
    frame = candles()
    frame.loc[7, column] *= factor
    bars, told = load(tmp_path, frame)
    assert rows_of(bars) == rows_of(frame.drop(7))
    assert f"BTCUSDT.csv, row 9: the bar is impossible, since its {fault}" in told


def test_a_crash_and_an_open_carried_from_the_last_close_are_possible(tmp_path):
    frame = candles()
    frame.loc[20:, FIELDS[:4]] /= 4
    frame.loc[20, ["open", "low"]] = frame.close[19], 0.01
    bars, told = load(tmp_path, frame)
    assert (len(bars), told) == (40, "")


def test_a_tick_that_hides_the_moves_is_told(tmp_path):
    closes = np.repeat([14, 15, 14, 13, 14, 15, 14], 10)
    frame = pd.DataFrame({"time": START + HOUR * np.arange(70), "close": closes})
    assert "BTCUSDT moves in steps of 7.1%" in load(tmp_path, frame)[1]
    assert load(tmp_path, frame.assign(close=closes + 10_000))[1] == ""  # as a stablecoin does
