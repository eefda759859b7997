import math
import random

import pytest

from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.core.guard import PortfolioGuard, finite
from tailwatch_engine.risk.measures import Measure


def inverses(books):
    return lambda withheld: {name: 1 / n for name, n in books.items() if name not in withheld}


@pytest.mark.parametrize("seed", range(20))
def test_exactly_those_at_fault_are_left_out(seed):
    rng, guard = random.Random(seed), PortfolioGuard()
    books = {f"p{n}": rng.choice([0, 1, 2, 4]) for n in range(rng.randint(1, 40))}
    assert guard.run(books, inverses(books)) == {name: 1 / n for name, n in books.items() if n}
    assert guard.withheld.keys() == {name for name, n in books.items() if not n}
    assert all("ZeroDivisionError in" in why.detail for why in guard.withheld.values())


def test_one_that_failed_is_tried_again_when_it_changes_or_after_a_while():
    guard, mended = PortfolioGuard(), inverses({"a": 1, "b": 1})
    guard.run({"a": "old", "b": "old"}, inverses({"a": 0, "b": 0}), time=100)
    assert guard.run({"a": "new", "b": "old"}, mended, time=101).keys() == {"a"}
    assert guard.run({"a": "new", "b": "old"}, mended, time=111).keys() == {"a", "b"}


def test_an_error_that_is_no_portfolios_is_raised():
    with pytest.raises(ZeroDivisionError):
        PortfolioGuard().run({"a": 1}, lambda withheld: 1 / 0)


@pytest.mark.parametrize("number", [math.nan, -math.inf])
def test_a_number_that_is_not_finite_is_found_however_deep(number):
    sound = Measure(0.99, 1.0, 2.0, {"A": 2.0})
    assert finite([sound, None]) == [sound, None]
    with pytest.raises(TailwatchError, match="not a finite number"):
        finite({"a": (sound, Measure(0.99, 1.0, 2.0, {"A": number}))})
