"""What may be traded of one instrument, and how its order is written."""

from decimal import Decimal
from types import SimpleNamespace

import pytest

from tailwatch.books.book import Book
from tailwatch.core.contracts import Contract, ListedContract, LotRules
from tailwatch.hedging.choices import Choice
from tailwatch.hedging.terms import OrderTerms
from tailwatch.report.costs import TradingTerms
from tailwatch.settings.books import Holding
from tailwatch.settings.sections import HedgingSettings
from tailwatch_engine.margin.tiers import RiskTiers

SPOT, PRICE = "spot:BTCUSDT", 100_000.0
RULES = LotRules(Decimal("0.001"), tick=Decimal("0.1"))


def choice(key, size=0.0, row=None, coins=(), band=None, tiers=None, **hedging):
    usual = {"leg": 0, "leverage": 10, "liquidation_price": None, "may_only_shrink": False}
    rows = {key: [SimpleNamespace(size=size, **usual | row)]} if row else {}
    account = SimpleNamespace(positions=(), coins=coins) if coins else None
    terms = OrderTerms(
        {key: ListedContract(*Contract.of(key).labels, lot=RULES)},
        TradingTerms(),
        {key: tiers} if tiers else {},
        rows,
        {key: band} if band else {},
    )
    book = Book("push", (Holding(symbol=key, size=size),), account=account)
    report = SimpleNamespace(prices={key: PRICE})
    return Choice(key, book, report, terms, HedgingSettings(instruments=[key], **hedging))


def reach(chosen):
    lot = chosen.lot_to_hedge(1e9, {})
    return lot.most_sold, lot.most_bought


def order(chosen, quantity):
    return chosen.order(chosen.lot_to_hedge(1e9, {}), quantity, "id", lifts=False)


@pytest.mark.parametrize(
    ("key", "band", "prices"),
    [
        (SPOT, (99_500, 100_500), (99_750, 100_250)),
        (SPOT, None, (99_750, 100_250)),
        (SPOT, (95_000, 105_000), (99_000, 101_000)),
        (SPOT, (100_200, 101_200), (100_200, 100_600)),  # the market has run ahead of the band
        (SPOT, (1e6, 2e6), (99_750, 101_000)),
        ("BTCUSDT", (99_400.05, 100_600.05), (99_400.1, 100_600)),
        ("BTCUSDT", None, (99_000, 101_000)),
    ],
)
def test_a_limit_price_stays_within_the_band(key, band, prices):
    chosen = choice(key, size=5, band=band)
    assert tuple(float(order(chosen, side).price) for side in (-1, 1)) == prices


@pytest.mark.parametrize(
    ("key", "size", "limits", "most"),
    [
        ("BTCUSDT", 1, (3e5, 2e6), (3.97, 1.97)),
        ("inverse:BTCUSD", -1e5, (3, 20), (197_000, 397_000)),  # its tiers are in coins
    ],
)
def test_a_position_stays_within_the_last_tier_of_its_leverage(key, size, limits, most):
    tiers = RiskTiers(limits, (0.003, 0.005), (0, 0), leverages=(150, 100))
    assert reach(choice(key, size, {"leverage": 150}, tiers=tiers)) == pytest.approx(most)


def test_a_reduce_only_position_is_only_reduced():
    chosen = choice("BTCUSDT", 2, {"may_only_shrink": True})
    assert (reach(chosen), order(chosen, -1).reduce_only) == ((2, 0), True)


def test_what_open_orders_hold_is_neither_sold_nor_spent():
    coins = [
        SimpleNamespace(name="BTC", held=5, locked=4),
        SimpleNamespace(name="USDT", held=300_000, locked=99_500),
    ]
    assert reach(choice(SPOT, 5, coins=coins)) == pytest.approx((1, 2))


@pytest.mark.parametrize(
    ("key", "index"),
    [("BTCUSDT", 2), ("inverse:BTCUSD", 0), ("BTCPERP", 0), ("BTCUSDT-25SEP26", 0)],
)
def test_only_a_usdt_perpetual_gets_a_leg(key, index):
    assert order(choice(key, position_mode="hedge"), -1).position_idx == index


def test_a_spot_order_says_so_and_has_plain_digits():
    assert str(order(choice(SPOT, 2e6), -1_411_110)) == "Sell 1411110.000 BTCUSDT spot"
