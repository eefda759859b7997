import numpy as np
import pytest

from tailwatch_engine import InputError
from tailwatch_engine.core.denomination import INVERSE
from tailwatch_engine.margin.accounts import CrossMargin, IsolatedMargin, PortfolioMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition, OptionPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers

WHOLE, TIERS = CollateralTiers.flat(1), RiskTiers.of((3e5, 2e6, 2.6e6), (0.0033, 0.005, 0.0056))


def usdt(amount):
    return Coin("USDT", amount, WHOLE)


def perpetual(size, symbol="P", **terms):
    return FuturesPosition(symbol, size, 1e5, TIERS, taker_fee=0, coin="BTC", **terms)


def at(account, *prices):
    return account.at(dict.fromkeys(account.symbols, np.array(prices, float)))


def test_coins_that_are_not_collateral_do_not_save_a_short():
    account = CrossMargin(
        coins=(usdt(9e3), Coin("BTC", 10, symbol="S")), contracts=(perpetual(-10),)
    )
    margins = at(account, 1e5, 1.05e5)
    assert margins.balance == pytest.approx([9_000, -41_000])
    assert margins.maintenance == pytest.approx([4_490, 4_740 + 0.04 * 41_000])
    assert account.equity(dict.fromkeys("PS", np.array([1.05e5]))) == pytest.approx(1_009_000)


def test_haircuts_tiers_and_borrowing_apply_inside_a_fall():
    btc = Coin("BTC", 4, CollateralTiers.flat(0.9), "S")
    margins = at(CrossMargin(coins=(usdt(0), btc), contracts=(perpetual(25),)), 85_000)
    assert margins.balance == pytest.approx(3.6 * 85_000 - 375_000)
    assert margins.maintenance == pytest.approx(0.0056 * 2_125_000 - 1_710 + 0.04 * 375_000)


def test_an_inverse_short_on_its_own_coin_keeps_its_dollars():
    short = FuturesPosition("I", -1e5, 1e5, RiskTiers.flat(0.005), "BTC", INVERSE, taker_fee=0)
    margins = at(CrossMargin(coins=(Coin("BTC", 1, WHOLE, "S"),), contracts=(short,)), 5e4, 3e5)
    assert (*margins.balance, *margins.maintenance) == pytest.approx((1e5, 1e5, 500, 500))


def test_a_short_call_is_12_6_percent_of_a_balance_that_leaves_its_value_out():
    account = CrossMargin(coins=(usdt(1e4),), options=(OptionPosition("C", -1, "P"),))
    margins = account.at({"C": np.array([300.0]), "P": np.array([3e4])})
    assert margins.maintenance / margins.balance == pytest.approx(0.126)


def test_one_isolated_position_is_lost_though_the_other_gains_more():
    long, short = perpetual(1, leverage=20).isolated(), perpetual(-9, "Q", leverage=2).isolated()
    account = IsolatedMargin(coins=(usdt(1e6),), contracts=(long, short))
    assert at(account, 1e5, long.liquidation_price).free == pytest.approx([4_670, 0], abs=1e-6)


def test_portfolio_margin_gives_bybits_example_but_for_its_option():
    """Its perpetual loses 972.145 and its spot gains 7.050. The option lost 39.653 more."""
    spot = Coin("BTC", 1, WHOLE, "S", hedging=-7.050e-4)
    account = PortfolioMargin(
        coins=(usdt(5e4), spot), contracts=(perpetual(0.0972145),), maintenance_offset=57.695
    )
    assert at(account, 1e5).maintenance + 39.653 == pytest.approx(1_062.349, abs=0.1)


def test_a_trade_moves_value_between_holdings_and_creates_none():
    btc = Coin("BTC", 0, CollateralTiers.flat(0.9), "S")
    before = CrossMargin(coins=(usdt(5e5), btc), contracts=(perpetual(3), perpetual(-1)))
    after = before.traded("S", 2, 1.1e5).traded("P", -2, 1.1e5)
    assert [each.size for each in after.contracts] == [1, -1]
    assert at(after, 1.1e5).balance == pytest.approx(at(before, 1.1e5).balance - 0.1 * 2.2e5)
    with pytest.raises(InputError, match="ETH"):
        before.traded("ETH", 1, 1)
