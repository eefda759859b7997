import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tailwatch_engine import Bars
from tailwatch_engine.data.history import History

ROWS = 7


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("AB"), st.integers(1, 40)), min_size=1, max_size=30))
def test_the_ring_holds_what_a_dictionary_of_its_latest_rows_would(arrivals):
    history, held = History("AB", 60, ROWS), {}
    for price, (symbol, row) in enumerate(arrivals, 1):
        history.add(symbol, Bars.of(60, [60 * row], [price]), 60 * row + 60)
        held.setdefault((symbol, row), price)
        rows = range(history.end // 60 - ROWS, history.end // 60)
        closes = history.panel("AB", history.start, history.end).prices[:, :, 2]
        np.testing.assert_array_equal(
            closes, [[held.get((s, r), np.nan) for s in "AB"] for r in rows]
        )


def test_the_last_close_is_the_latest_known_by_then():
    history = History(["A", "B"], 60, 10)
    assert history.last_close("A", 1_800_000_000) is None
    history.add("A", Bars.of(60, [600, 720], [1.0, 1.1]), 900)
    assert [history.last_close("A", time) for time in (0, 720, 840, 9_000)] == [None, 1, 1.1, 1.1]
    assert history.last_close("B", 900) is None
