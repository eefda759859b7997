import pickle

import numpy as np
import pytest
from scipy import signal, stats

from tailwatch_engine.data.trade_pace import PaceReading, TradePace

START = 1_700_000_000


def fed(durations, fills=1):
    pace, times = TradePace(), START * 1000 + np.cumsum(durations)
    for frame in np.array_split(times, len(times) // 5):
        pace.update(np.repeat(frame, fills).tolist())
    return pace, times[-1] / 1000


def test_every_fill_counts_in_the_rate_which_falls_in_a_lull():
    pace, now = fed(np.full(3_000, 100), fills=3)
    assert pace.read(now).rate == pytest.approx(30, abs=0.3)
    assert pace.read(now + 30).rate == pytest.approx(15, abs=0.3)
    assert pace.read(now + 100).rate == 0


def test_concordance_is_that_of_the_latest_durations_between_distinct_times():
    scores = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(0).standard_normal(3_000))
    durations = np.ceil(50 * np.exp(scores)).astype(int)
    pace, now = fed(durations, fills=2)
    expected = stats.kendalltau(durations[-1000:-1], durations[-999:]).statistic
    assert pace.read(now).concordance == pytest.approx(expected)
    assert expected == pytest.approx(2 / np.pi * np.arcsin(0.6), abs=0.06)


def test_too_little_is_unknown():
    assert TradePace().read(START) == PaceReading(None, None)
    pace, now = fed(np.arange(1, 50))
    assert pace.read(now) == PaceReading(None, None)
    pace, now = fed(np.full(500, 100))
    assert pace.read(now).concordance is None  # equal durations have no order


def test_an_outage_is_no_lull():
    pace, now = fed(np.full(3_000, 100))
    pace.interrupt()
    assert pace.read(now + 30) == PaceReading(None, None)
    for time in range(int(now + 30) * 1000, int(now + 50) * 1000, 100):
        pace.update([time])
    assert pace.read(now + 50) == PaceReading(10, None)


def test_a_late_trade_counts_but_ends_no_duration():
    pace, now = fed(np.full(3_000, 100))
    before = pace.read(now + 1).rate
    pace.update([int(now - 5) * 1000] * 60)
    assert pace.read(now + 1) == PaceReading(pytest.approx(before + 1), None)


def test_memory_is_bounded():
    short, long = (fed(np.full(count, 200))[0] for count in (2_000, 40_000))
    assert len(pickle.dumps(long)) == len(pickle.dumps(short))
