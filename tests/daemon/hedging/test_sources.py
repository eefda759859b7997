"""Portfolios that have the same positions share one hedge, on one shard."""

import pytest

from tailwatch.files.settings import validate_settings
from tailwatch_engine.core.errors import InputError
from tests.support.accounts import KEYS
from tests.support.hedging import LIMIT


def settings(pins):
    sources = {"one": {"account": "a"}, "twin": {"account": "same key"}, "x": {}, "y": {}}
    portfolios = {n: s | {"limits": [LIMIT], "shard": pins.get(n)} for n, s in sources.items()}
    values = {"accounts": {"a": KEYS, "same key": KEYS}, "portfolios": portfolios, "shard": "1/2"}
    return validate_settings(values | {"hedging": {"instruments": ["BTCUSDT"]}}, "test")


@pytest.mark.parametrize(("pins", "served"), [({}, ["one", "twin", "x"]), ({"twin": 2}, ["x"])])
def test_they_are_dealt_to_one_shard(pins, served):
    assert list(settings(pins).served) == served


def test_they_cannot_be_pinned_apart():
    with pytest.raises(InputError, match="one and twin have the same positions"):
        settings({"one": 1, "twin": 2})
