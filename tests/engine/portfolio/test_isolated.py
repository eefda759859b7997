"""Positions whose margin is their own, and trades in inverse contracts."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tailwatch_engine import Portfolio, Position
from tailwatch_engine.core.denomination import Denomination
from tailwatch_engine.margin.accounts import CrossMargin, IsolatedMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition
from tailwatch_engine.margin.tiers import RiskTiers
from tailwatch_engine.portfolio.valuation import Valuation

COINS = (Coin("USDT", 1e6), Coin("BTC", 5, symbol="P"))
LINEAR = FuturesPosition("P", 1, 1e5, RiskTiers.flat(0.005), leverage=10).isolated()
INVERSE = replace(LINEAR, size=1e5, settles="BTC", unit=Denomination(is_inverse=True)).isolated()


def valued(position, *contracts, price=1e5, mode=IsolatedMargin):
    account = mode(coins=COINS, contracts=contracts)
    return Valuation(Portfolio("a", (position,), margin=account), {"P": price}, 0, 60)


def losses(valuation, *moves):
    return valuation.losses(np.array([moves])).tolist()


@pytest.mark.parametrize("side", [1, -1])
def test_it_loses_no_more_than_the_margin_that_it_has_left(side):
    contract = replace(LINEAR, size=side)
    valuation = valued(Position("P", side), contract, price=(price := 1e5 - side * 2_000))
    found = losses(valuation, -side * 0.05, -side * 0.3, side * 0.3)
    assert found == pytest.approx([0.05 * price, 8_000, -0.3 * price])
    assert valuation.exposures == pytest.approx([side * price])


def test_its_mark_still_falls_all_the_way():
    valuation = valued(Position("P", 1), LINEAR)
    free = valuation.free_margins(valuation.returns(np.array([[-0.3]])))
    assert free == pytest.approx([10_000 - 30_000 - 0.005 * 70_000])


def test_one_that_adds_margin_or_is_cross_margined_has_no_such_limit():
    adding = valued(Position("P", 1), replace(LINEAR, adds_margin=True))
    cross = valued(Position("P", 1), LINEAR, mode=CrossMargin)
    assert losses(adding, -0.3) == losses(cross, -0.3) == pytest.approx([30_000])


def test_an_inverse_one_loses_its_margin_in_coins():
    valuation = valued(Position.inverse("P", 1e5, 1e5), INVERSE)
    assert losses(valuation, -0.05, -0.3) == pytest.approx([5_000, 0.1 * 70_000])


@pytest.mark.parametrize("entry", [None, 8e4])
def test_a_trade_in_inverse_contracts_is_margined_as_that_many(entry):
    trade, flat = Position.inverse("P", 1e5, entry), replace(INVERSE, size=0, leverage=math.inf)
    valuation = valued(trade, flat, mode=CrossMargin)
    after = valuation.traded(valuation.portfolio.margin, [trade])
    assert [each.size for each in after.contracts] == pytest.approx([1e5])


def test_both_legs_in_hedge_mode_are_positions():
    valuation = valued(Position("P", 1), replace(LINEAR, size=3), replace(LINEAR, size=-2))
    assert sum(abs(dollars) for _, dollars in valuation.position_deltas) == 5e5
