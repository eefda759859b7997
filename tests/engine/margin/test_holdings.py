"""Bybit's own worked examples, and its formulas as it prints them."""

import numpy as np
import pytest

from tailwatch_engine.core.denomination import Denomination
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import (
    OPTION_TAKER_FEE,
    Coin,
    FuturesPosition,
    OptionPosition,
    option_fee,
)
from tailwatch_engine.margin.tiers import RiskTiers

LONG = FuturesPosition("BTCUSDT", 1, 40_000, RiskTiers.flat(0.005), leverage=50)


def test_one_btc_long_at_50_times():
    assert LONG.closing_fee == pytest.approx(21.56)
    assert LONG.maintenance(np.array([40_000.0])) + LONG.closing_fee == pytest.approx(221.56)
    assert LONG.isolated(added=3_000).liquidation_price == pytest.approx(36_380.25, abs=0.005)


@pytest.mark.parametrize("s", [1, -1])
@pytest.mark.parametrize("inverse", [False, True])
def test_isolated_liquidation_prices_are_bybits_formulas(s, inverse):
    q, e, lever, m, t = 60_000 if inverse else 3, 40_000, 20, 0.01, 0.00055
    x, d = (0.02, 0.001) if inverse else (500, 40)
    expected = (
        q * (1 + s * m) / (q / e + s * (q / (e * lever) + x / (1 + s * t) + d))
        if inverse
        else (q * e - s * (q * e / lever + x / (1 - s * t) + d)) / (q * (1 - s * m))
    )
    held = FuturesPosition(
        "X", s * q, e, RiskTiers((1e9,), (m,), (d,)), unit=Denomination(inverse), leverage=lever
    )
    assert held.isolated(x).liquidation_price == pytest.approx(expected)
    assert held.liquidated_at(expected).posted == pytest.approx(held.isolated(x).posted)


def test_what_is_wholly_paid_for_is_never_liquidated():
    assert (
        FuturesPosition("X", 1, 100, RiskTiers.flat(0.01), leverage=1).isolated().liquidation_price
        is None
    )


@pytest.mark.parametrize(
    ("quantity", "size", "entry", "gain"),
    [
        (1, 2, 45_000, 0),
        (-0.25, 0.75, 40_000, 2_500),
        (-3, -2, 50_000, 10_000),
        (-1, 0, 50_000, 1e4),
    ],
)
def test_a_trade_adds_reduces_or_turns_a_position(quantity, size, entry, gain):
    after, realised = LONG.isolated().traded(quantity, 50_000)
    assert (after.size, after.entry) == pytest.approx((size, entry))
    assert realised == pytest.approx(gain - 0.00055 * abs(quantity) * 50_000)
    assert after.posted == pytest.approx(abs(size) * entry / 50)


def test_a_short_call_needs_1260_and_a_long_one_nothing():
    marks = {"C": np.array([300.0]), "BTC": np.array([30_000.0])}
    short, long = (
        CrossMargin(coins=(Coin("USDT"),), options=(OptionPosition("C", size, "BTC"),)).at(marks)
        for size in (-1, 1)
    )
    assert (short.maintenance, long.maintenance) == (pytest.approx(1_260), 0)


def test_an_options_fee_is_on_the_index_up_to_a_share_of_the_premium():
    assert option_fee(0.3, 3_000, 42_000, 0.0002) == pytest.approx(2.52)
    assert option_fee(-1, 10, 42_000, OPTION_TAKER_FEE) == pytest.approx(0.7)
