"""A short run of `benchmarks.fuzz`, and each input with which a long one has found a fault."""

import pytest

from tailwatch.core.contracts import Contract
from tests.support.fuzzing import PARSERS, T, case, is_accepted

FINDS = [
    ("prices", f"time,open,close\n{T},1,1e-320\n{T + 60},1,1\n{T + 120},1,1\n"),
    ("prices", "time,close\n45000,1\n45001,1\n1e308,1\n45003,1\n"),
    ("prices", f"time,side,size,price\n{T}.2,Buy,1e308,1\n{T}.5,Buy,1e308,1\n"),
]


@pytest.mark.parametrize("parser", PARSERS)
def test_a_mutated_input_is_read_or_refused_by_name(parser, tmp_path):
    assert all(is_accepted(parser, good.encode(), tmp_path) for good in PARSERS[parser][0][:2])
    verdicts = {is_accepted(parser, case(parser, seed), tmp_path) for seed in range(200)}
    assert verdicts == {True, False}


@pytest.mark.parametrize(("parser", "text"), FINDS, ids=range(len(FINDS)))
def test_what_once_broke_a_parser_is_refused(parser, text, tmp_path):
    assert not is_accepted(parser, text.encode(), tmp_path)


def test_a_strike_too_large_for_a_float_names_no_option():
    assert Contract(f"BTC-27NOV26-{'9' * 400}-C", "option").option is None
