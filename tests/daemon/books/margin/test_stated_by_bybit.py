"""Each margin mode against the simulated ledger, and Bybit's own figures held against ours."""

from dataclasses import replace

import msgspec
import pytest

from tailwatch.books.margin.model import AccountTerms
from tailwatch.books.margin.models import margin_model
from tailwatch.bybit.account_wire import MODES, WirePosition
from tailwatch.bybit.margin_wire import Collateral, RiskLimit, risk_tiers
from tailwatch.core.account_data import Statement
from tailwatch.core.contracts import Contract
from tailwatch.market.margin_tiers import Tiers
from tailwatch.simulator.account import AccountChoices, Prices
from tailwatch.simulator.margin import OpenOrder, Rules
from tailwatch.simulator.market_data import MarketData
from tailwatch.simulator.options import OptionDesk
from tailwatch.simulator.synthetic import START
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.risk.liquidation import margin_at
from tests.support.exchange import Account
from tests.support.options import key_of
from tests.support.statements import book_of, rows, wallets_of

BTC, PUT = "BTCUSDT", key_of(30, 85_000)[7:]
CROSS, ISOLATED, PORTFOLIO = (f"{m}_MARGIN" for m in ("REGULAR", "ISOLATED", "PORTFOLIO"))


class Venue:
    def __init__(self, mode, *fills, **choices):
        self.prices, self.now = {BTC: 9e4, "APEUSDT": 0.5}, START
        options = OptionDesk(lambda symbol, _: self.prices.get(symbol, 0), lambda: self.now)
        self.price = price = lambda symbol: self.prices.get(symbol) or options.mark(symbol)
        prices = Prices(price, price, price, options.quote)
        self.account = account = Account("a", prices, Rules(), lambda: START)
        account.margin.mode = mode
        for fill in fills:
            account.fill(*fill)
        account.choose(AccountChoices(**choices))
        data = MarketData(self.prices, Rules(), price, account.now)
        self.tiers = Tiers(
            {BTC: risk_tiers(rows(data.risk_limits({"symbol": BTC}), RiskLimit))},
            {row.currency: row.tiers for row in rows(data.collateral({}), Collateral)},
        )

    def model(self, position=None, wallet=None, named=None):
        """`position` and `wallet` give the fields to send in place of the true ones."""
        positions = [
            msgspec.convert(row | (position or {}), WirePosition, strict=False).read(kind)
            for kind in ("linear", "option")
            for row in self.account.list_positions({"category": kind, "settleCoin": "USDT"})["list"]
        ]
        wallets = wallets_of({"list": [self.account.wallet({})["list"][0] | (wallet or {})]})
        book = book_of(Statement(1000 * START, positions, wallets))
        book = replace(book, terms=AccountTerms(MODES.get(named or self.account.margin.mode)))
        return margin_model(book, self.tiers, (), self.prices)

    def marks(self, account):
        return {key: self.price(Contract.of(key).symbol) or 1 for key in account.symbols}

    def rates(self, account):
        return margin_at(account, self.marks(account)).rate, self.account.margin.rate(self.account)

    def available(self, account):
        return account.available({key: floats([x]) for key, x in self.marks(account).items()})[0]


def long(mode, **choices):
    return Venue(mode, ("linear", BTC, 5), **choices)


BID = OpenOrder("spot", "APEUSDT", "Buy", 120_000, 0.5)
VENUES = {
    "options under portfolio margin": lambda: Venue(
        PORTFOLIO, ("option", PUT, -10), ("linear", BTC, -2), coins={"USDT": 9e4, "BTC": 0.5}
    ),
    "a haircut": lambda: long(CROSS, coins={"USDT": 70_000}, orders=[BID]),
    "a haircut under portfolio margin": lambda: long(PORTFOLIO, orders=[BID]),
    "a loan beside cash": lambda: long(CROSS, loans={"USDT": 300_000}),
    "a loss that leaves an order's cash to be borrowed": lambda: long(
        CROSS, coins={"USDT": 61_000, "BTC": 1}, orders=[BID]
    ),
    "a loan of a coin": lambda: long(CROSS, coins={"BTC": 0.1}, loans={"BTC": 3}),
    "two legs": lambda: Venue(CROSS, ("linear", BTC, 20, 1), ("linear", BTC, -20, 2)),
    "isolated": lambda: long(ISOLATED, added_margin={BTC: 5_000}),
}


@pytest.mark.parametrize("name", VENUES)
def test_the_rate_is_the_exchanges_and_follows_it_through_a_fall(name):
    venue = VENUES[name]()
    model = venue.model()
    ours, theirs = venue.rates(model.account)
    assert (ours, model.doubt) == (pytest.approx(theirs, rel=1e-3), "")
    assert model.gap == pytest.approx(0, abs=10)
    venue.prices[BTC] *= 0.98
    venue.now += 1
    ours, theirs = venue.rates(model.account)
    assert ours == pytest.approx(theirs, rel=0.01)


def test_the_haircut_is_found_without_bybits_rate():
    venue = VENUES["a haircut"]()
    ours, theirs = venue.rates(venue.model(wallet={"accountMMRate": "0"}).account)
    assert ours == pytest.approx(theirs)


def test_an_isolated_coins_orders_and_bonus_are_not_available():
    order = OpenOrder("linear", BTC, "Buy", 4, 80_000)
    venue = long(
        ISOLATED,
        orders=[order, OpenOrder("spot", "APEUSDT", "Buy", 20_000, 0.5)],
        bonuses={"USDT": 500},
    )
    theirs = venue.account.margin.available(venue.account)
    assert venue.available(venue.model().account) == pytest.approx(theirs)
    assert theirs < 15_000


def test_closing_the_larger_leg_leaves_the_other_its_whole_margin():
    venue = Venue(CROSS, ("linear", BTC, 20, 1), ("linear", BTC, -15, 2))
    after = venue.model().account.traded(BTC, -20, 9e4, leg=1)
    venue.account.fill("linear", BTC, -20, 1)
    ours, theirs = venue.rates(after)
    assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize("mode", [CROSS, PORTFOLIO])
@pytest.mark.parametrize("times", [0.5, 1.5, 400])
def test_a_rate_that_is_not_bybits_is_in_doubt_and_the_worse_that_can_be_is_shown(mode, times):
    venue = long(mode)
    true = venue.account.margin.rate(venue.account)
    model = venue.model(wallet={"accountMMRate": str(times * true)})
    assert f"and Bybit gives {times * true:.1%}" in model.doubt
    shown = true * (times if times == 1.5 else 1)
    assert venue.rates(model.account)[0] == pytest.approx(shown, rel=1e-3)


@pytest.mark.parametrize(
    ("mode", "position", "wallet", "doubt"),
    [
        (CROSS, {"positionMM": "9000"}, {}, "maintenance margin of BTCUSDT"),
        (ISOLATED, {"positionMM": "300"}, {}, "maintenance margin of BTCUSDT"),
        (ISOLATED, {"liqPrice": "8000"}, {}, "by its liquidation price"),
        (ISOLATED, {"liqPrice": "95000", "positionBalance": ""}, {}, "by its liquidation price"),
        (CROSS, {}, {"totalMaintenanceMargin": "20"}, "the margin rate"),
        (PORTFOLIO, {}, {"totalEquity": "1000000"}, "the coins are worth"),
    ],
)
def test_one_wrong_field_puts_the_margin_in_doubt(mode, position, wallet, doubt):
    assert doubt in long(mode).model(position, wallet).doubt


def test_a_short_options_margin_follows_bybits_factor_unless_that_is_absurd():
    venue = Venue(CROSS, ("option", PUT, -10))
    higher = venue.model({"positionMM": str(10 * (0.052 * 9e4 + venue.price(PUT)))})
    assert (higher.account.options[0].surcharge, higher.doubt) == (pytest.approx(0.02), "")
    assert PUT in venue.model({"positionMM": "9000000"}).doubt


def test_portfolio_margin_far_beyond_our_worst_loss_shows_as_the_gap():
    venue = long(PORTFOLIO)
    model = venue.model(wallet={"totalMaintenanceMargin": "90000", "accountMMRate": ""})
    assert model.gap == pytest.approx(90_000 - 0.12 * 450_000)


def test_blank_leverage_shows_portfolio_margin_before_bybit_names_it():
    assert long(PORTFOLIO).model(named=CROSS).account.MODE == "portfolio"
