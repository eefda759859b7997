import numpy as np
import pytest

from tailwatch_engine import InputError, Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation


def at(price, *positions, free_margin=None):
    return Valuation(Portfolio("a", positions, free_margin=free_margin), {"X": price}, 0, 60)


def test_an_inverse_contract_has_its_true_payoff_and_collateral_adds_to_it():
    long, short = (Position.inverse("X", dollars, entry=50_000) for dollars in (10_000, -10_000))
    in_coin = 10_000 * (1 / 50_000 - 1 / 40_000)
    assert at(50_000, long).loss(np.array([-0.2])) == pytest.approx(-in_coin * 40_000) == 2_000
    assert -at(40_000, long).loss(np.array([0.5])) == pytest.approx(
        10_000 * (1 / 50_000 - 1 / 60_000) * 60_000 + 2_000
    )
    assert at(31_000, short, Position("X", 0.2)).exposures == pytest.approx([0])


def test_free_margin_moves_with_the_price_since_its_mark():
    assert at(90, Position("X", 2, mark=100), free_margin=50).free_margin == 30


def test_free_margin_follows_an_inverse_contract_that_has_no_entry_price():
    held = Position.inverse("X", 10_000, mark=50_000)
    assert at(40_000, held, free_margin=3_000).free_margin == pytest.approx(1_000)


def test_a_size_cannot_be_valued_without_a_price():
    with pytest.raises(InputError, match="fixed notionals"):
        Valuation.of_notionals(Portfolio("a", (Position("X", 1),)), ["X"])
