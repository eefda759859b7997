"""One thing is changed at a time, and its part must be the whole change."""

from dataclasses import replace

import numpy as np
import pytest

from tailwatch.simulator.synthetic import START
from tailwatch_engine import Portfolio, Position, Replay
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.var_change import Earlier, tails_of, var_change
from tailwatch_engine.risk.measures import var_shares
from tests.support.markets import config, minutes

BOOK = Portfolio("book", (Position("BTCUSDT", 1.0), Position("ETHUSDT", -20.0)))
CONFIG = config(portfolios=(BOOK,))
PARTS = ("positions", "prices", "volatility", "dependence")


@pytest.fixture(scope="module")
def market():
    replay = Replay(CONFIG, minutes())
    replay.advance_to(START)
    return replay.monitor.moment({}, {}, {}).markets[300]


def measured(market, book):
    return RiskCalculator(replace(CONFIG, portfolios=(book,)), market).portfolios()[0].measures[-1]


def explained(market, book, later_market, later_book):
    then, now = measured(market, book), measured(later_market, later_book)
    earlier = Earlier(
        START,
        0.99,
        then.var,
        book.positions,
        {},
        market.prices,
        tails_of(market, 0.99),
        var_shares(then),
    )
    return var_change(CONFIG, later_market, later_book, now, earlier), now.var - then.var


def changed(part, market):
    found = market.distribution
    if part == "prices":
        return replace(market, prices=market.prices | {"ETHUSDT": 2 * market.prices["ETHUSDT"]})
    if part == "volatility":
        found = replace(found, volatility=found.volatility * [1, 3, 1])
    if part == "dependence":
        looser = (found.copula.correlation + np.eye(3)) / 2
        found = replace(found, copula=replace(found.copula, correlation=looser))
    return replace(market, distribution=found)


@pytest.mark.parametrize("part", PARTS)
def test_one_change_is_put_down_to_its_own_part(market, part):
    book = BOOK.plus([Position("ETHUSDT", -30.0)]) if part == "positions" else BOOK
    change, whole = explained(market, BOOK, changed(part, market), book)
    found = {name: getattr(change, name).usd for name in PARTS}
    assert whole > 0.2 * measured(market, BOOK).var
    assert found == pytest.approx({name: whole * (name == part) for name in PARTS}, abs=0.01)
    by_symbol = getattr(change, part).by_symbol
    assert sum(by_symbol.values()) == pytest.approx(whole, abs=0.01)
    assert part == "dependence" or max(by_symbol, key=by_symbol.get) == "ETHUSDT"


def test_a_new_shape_of_tail_is_volatility_for_a_book_of_one_coin(market):
    book, found = Portfolio("book", BOOK.positions[:1]), market.distribution
    table = found.innovations.table.copy()
    table[-2:] = 2.5  # each tail's degrees of freedom
    heavier = replace(found, innovations=type(found.innovations)(*table))
    change, whole = explained(market, book, replace(market, distribution=heavier), book)
    assert abs(whole) > 0.03 * measured(market, book).var
    assert change.volatility.usd == pytest.approx(whole, rel=0.1)


def test_closing_a_coin_that_has_since_left_the_model_is_a_change_of_positions(market):
    book = BOOK.plus([Position("SOLUSDT", 5_000.0)])
    later = replace(market, missing={"SOLUSDT": market.why_not(["NONE"])})
    change, whole = explained(market, book, later, BOOK)
    assert (change.gone, change.positions.usd) == (["SOLUSDT"], pytest.approx(whole, abs=0.01))
