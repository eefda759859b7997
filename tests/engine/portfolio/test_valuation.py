import numpy as np
import pytest

from tailwatch_engine import InputError, Portfolio, Position
from tailwatch_engine.core.denomination import Denomination
from tailwatch_engine.margin.accounts import CrossMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers
from tailwatch_engine.portfolio.valuation import Valuation


def at(price, *positions, **margin):
    return Valuation(Portfolio("a", positions, **margin), {"X": price}, 0, 60)


def cross(coin, size, entry, rate, **terms):
    contract = FuturesPosition(
        "X", size, entry, RiskTiers.flat(rate), coin.name, taker_fee=0, **terms
    )
    return CrossMargin(coins=(coin,), contracts=(contract,))


IN_FULL = CollateralTiers.flat(1.0)
MOVES = np.array([[-0.1, 0.0, 0.2]])


def test_an_inverse_contract_has_its_true_payoff_and_collateral_adds_to_it():
    long, short = (Position.inverse("X", dollars, entry=50_000) for dollars in (10_000, -10_000))
    in_coin = 10_000 * (1 / 50_000 - 1 / 40_000)
    assert at(50_000, long).loss(np.array([-0.2])) == pytest.approx(-in_coin * 40_000) == 2_000
    assert -at(40_000, long).loss(np.array([0.5])) == pytest.approx(
        10_000 * (1 / 50_000 - 1 / 60_000) * 60_000 + 2_000
    )
    assert at(31_000, short, Position("X", 0.2)).exposures == pytest.approx([0])


def test_free_margin_is_the_balance_less_maintenance_margin_at_each_price():
    held = at(90, Position("X", 2), margin=cross(Coin("USDT", 50, IN_FULL), 2, 100, 0.01))
    assert held.free_margin == pytest.approx(50 - 20 - 1.8)
    assert held.free_margins(MOVES) == pytest.approx([12 - 1.62, 30 - 1.8, 66 - 2.16])


def test_an_inverse_contracts_margin_is_in_the_coin_that_backs_it():
    account = cross(
        Coin("BTC", 0.1, IN_FULL, "X"), 10_000, 50_000, 0.01, unit=Denomination(is_inverse=True)
    )
    held = at(40_000, Position.inverse("X", 10_000, 50_000), Position("X", 0.1), margin=account)
    assert held.free_margin == pytest.approx(4_000 - 2_000 - 100)


def test_a_plain_free_margin_is_that_of_a_cross_account_with_no_maintenance_margin():
    plain = at(90, Position("X", 2, mark=100), free_margin=50)
    account = at(90, Position("X", 2), margin=cross(Coin("USDT", 50, IN_FULL), 2, 100, 0))
    assert plain.free_margin == account.free_margin == 30
    assert plain.free_margins(MOVES) == pytest.approx(account.free_margins(MOVES))
    unentered = Position.inverse("X", 10_000, mark=50_000)
    assert at(40_000, unentered, free_margin=3_000).free_margin == pytest.approx(1_000)


def test_a_size_cannot_be_valued_without_a_price():
    with pytest.raises(InputError, match="fixed notionals"):
        Valuation.of_notionals(Portfolio("a", (Position("X", 1),)), ["X"])
