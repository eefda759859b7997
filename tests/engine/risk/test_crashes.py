"""A book in a crash whose every move is written out here."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tailwatch.core.contracts import USDC, listings_of
from tailwatch_engine import Bars, Option, Portfolio, Position
from tailwatch_engine.core.black import black
from tailwatch_engine.core.times import DAY, HOUR, YEAR
from tailwatch_engine.margin.accounts import CrossMargin, IsolatedMargin
from tailwatch_engine.margin.holdings import Coin, FuturesPosition
from tailwatch_engine.margin.tiers import CollateralTiers, RiskTiers
from tailwatch_engine.portfolio.option import QuotedOption, implied_factors
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.crashes import Crash, CrashedBook
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.paths import PricePath
from tests.support.markets import EPOCH

BTC = "BTCUSDT"
# Two bars of two hours: the low, the high and the close.
CLASSES = {
    "BTC": [[-0.2, 0, -0.1], [-0.12, -0.05, -0.08]],
    "large long": [[-0.4, 0, -0.2], [-0.25, -0.1, -0.15]],
    "small long": [[-0.7, 0, -0.3], [-0.35, -0.2, -0.25]],
    "small short": [[-0.5, 0.05, -0.2], [-0.25, -0.1, -0.15]],
    "USDC": [[-0.1, 0, -0.05], [-0.05, 0, 0]],
    "peg long": [[-0.3, 0, -0.05], [-0.05, 0, 0]],
    "iv:BTC": [[0, 0.5, 0.4], [0.2, 0.4, 0.3]],
}
CRASH = Crash(
    "then",
    "A test",
    False,
    PricePath(EPOCH + 2 * HOUR * np.arange(3), {k: np.array(x) for k, x in CLASSES.items()}),
)
# Hourly. Its low is in the second hour.
OWN_BTC = np.array([[-0.01, 0, 0], [-0.3, 0, -0.1], [-0.12, -0.1, -0.1], [-0.1, -0.05, -0.06]])
WITH_BTC = CRASH.with_own(HOUR, {BTC: OWN_BTC})


def loss_of(book, crash=CRASH):
    book = Portfolio.of_weights(book) if isinstance(book, dict) else book
    levels = {s: 1.0 if "USDCUSDT" in s or ":BTC" in s[-4:] else 100.0 for s in book.symbols}
    market = Market(EPOCH, HOUR, {}, listings=listings_of(book.symbols))
    return CrashedBook(Valuation(book, levels, EPOCH, HOUR), market).loss(crash)


@pytest.mark.parametrize(
    ("weights", "worst", "end"),
    [
        ({BTC: 1}, 0.2, 0.08),
        ({"SOLUSDT": 1}, 0.4, 0.15),
        ({"NEWUSDT": 1}, 0.7, 0.25),
        ({"NEWUSDT": -1}, 0.05, -0.15),
        ({"NEWUSDT": 1, "OLDUSDT": -1}, 0.2, 0.1),  # two stand-ins do not cancel
        ({"spot:NEWUSDT": 1, "NEWUSDT": -1}, 0, 0),  # unless they are one coin
        ({"spot:USDEUSDT": 1}, 0.3, 0),
        ({"spot:USDEUSDT": -1}, 0, 0),  # a short is not credited with another coin's depeg
        ({USDC: 1}, 0.1, 0),
        ({"spot:USDTUSD": 1}, 0, 0),
    ],
)
def test_each_symbol_with_no_bars_takes_the_path_of_its_class(weights, worst, end):
    found = loss_of(weights)
    assert (found.worst_loss, found.end_loss) == pytest.approx((worst, end))
    assert (found.stood_in, found.stood_in_dollars) == (tuple(weights), len(weights))
    assert (found.margin_left, found.liquidated) == (None, None)


def test_own_bars_come_first_and_serve_the_coins_other_symbols():
    alone, both = loss_of({BTC: 1}, WITH_BTC), loss_of({BTC: 1, "spot:BTCUSDT": 2}, WITH_BTC)
    assert (alone.worst_loss, alone.time, alone.stood_in) == (0.3, EPOCH + HOUR, ())
    assert both.worst_loss == pytest.approx(0.9)
    assert (both.stood_in, both.stood_in_dollars) == (("spot:BTCUSDT",), 2)


def test_a_stand_in_falls_when_the_books_own_bars_do():
    hedged = loss_of({"NEWUSDT": 1, BTC: -1}, WITH_BTC)
    assert (hedged.worst_loss, hedged.end_loss) == pytest.approx((0.7 - 0.3, 0.25 - 0.06))
    assert hedged.time == EPOCH + HOUR


def test_own_bars_that_are_longer_than_the_classes_keep_their_extremes():
    crash = CRASH.with_own(4 * HOUR, {BTC: np.array([[-0.3, 0, -0.06]])})
    found = loss_of({"NEWUSDT": 1, BTC: 1}, crash)
    assert (found.worst_loss, found.end_loss) == pytest.approx((1.0, 0.31))


def test_a_coin_that_is_quoted_in_a_stablecoin_keeps_its_worth_in_dollars():
    held = Portfolio("book", (Position("spot:BTCUSDC", 1, currency=USDC, entry=0.0),))
    assert loss_of(held).worst_loss == pytest.approx(20)


def test_bars_with_a_long_hole_or_of_too_long_a_size_are_not_used():
    def moves(seconds, rows):
        return CRASH.own_moves(BTC, Bars.of(seconds, EPOCH + seconds * np.array(rows), 1.0))

    assert moves(900, [n for n in range(-1, 16) if n != 5]) is not None
    assert moves(900, [n for n in range(-1, 16) if not 4 < n < 9]) is None
    assert moves(DAY, [-1, 0, 1]) is None


@pytest.mark.parametrize("has_index", [True, False])
def test_options_get_the_crashs_rise_in_implied_volatility(has_index):
    put = QuotedOption(Option("BTC", BTC, 90, EPOCH + 30 * DAY, False), EPOCH, 100, 100, 0.5)
    book = Portfolio("book", (Position("put", -1, instrument=put),))
    assert book.symbols == (BTC, *implied_factors("BTC"))
    moves = {k: x for k, x in CRASH.classes.moves.items() if has_index or k != "iv:BTC"}
    found = loss_of(book, replace(CRASH, classes=PricePath(CRASH.classes.edges, moves)))
    rise = 1.5 if has_index else math.exp(1.2 * -math.log(0.8))
    after, still = (float(black(80, 90, 30 * DAY / YEAR, 0.5 * x, -1)) for x in (rise, 1))
    # The skew moves too, which lowers a strike that is now above the price.
    assert still < put.mark + found.worst_loss < after
    assert put.mark + found.worst_loss == pytest.approx(after, rel=0.025)
    assert found.stood_in == (BTC, *["iv:BTC"] * (not has_index))


def account(kind, cash, posted=0.0):
    tiers = RiskTiers((1e9,), (0.01,), (0.0,))
    contract = FuturesPosition(BTC, 10, 100, tiers, posted=posted, taker_fee=0)
    margin = kind(coins=(Coin("USDT", cash, CollateralTiers.flat(1.0)),), contracts=(contract,))
    return Portfolio("book", (Position(BTC, 10),), margin=margin)


@pytest.mark.parametrize(("cash", "liquidated"), [(205, True), (210, False)])
def test_an_account_is_liquidated_on_the_way_though_it_would_end_safe(cash, liquidated):
    found = loss_of(account(CrossMargin, cash))
    assert found.margin_left == pytest.approx(cash - 200 - 0.01 * 800)
    assert (found.liquidated, found.end_loss) == (liquidated, pytest.approx(80))


@pytest.mark.parametrize(("posted", "worst", "end"), [(150, 150, 150), (300, 200, 80)])
def test_an_isolated_position_that_is_liquidated_does_not_recover(posted, worst, end):
    found = loss_of(account(IsolatedMargin, 1_000, posted))
    assert (found.worst_loss, found.end_loss) == pytest.approx((worst, end))
    assert found.liquidated == (posted == 150)
