"""The simulated exchange's margin, against Bybit's worked examples and sums made by hand."""

import pytest

from tailwatch.simulator.account import AccountChoices, Prices
from tailwatch.simulator.ledger import Fill
from tailwatch.simulator.margin import OpenOrder, Rules
from tailwatch.simulator.options import Quote, terms_of
from tests.support.exchange import Account

CALL = "BTC-27NOV26-81000-C-USDT"


class Bench:
    """An account on prices that are set by hand. BTCUSDT needs 0.5% at any size."""

    def __init__(self, price=40_000.0, **choices):
        self.price, self.now = price, 1.0
        rules = Rules()
        rules.risk_limits["BTCUSDT"] = [(1e9, 0.005)]
        prices = Prices(self.mark, self.mark, self.mark, self.quote)
        self.account = Account("a", prices, rules, lambda: self.now)
        self.choose(**choices)

    def quote(self, symbol):
        return Quote(terms_of(symbol), self.price, 0.365, 0.0883)

    def mark(self, symbol):
        return self.quote(symbol).value() if terms_of(symbol) else self.price

    def choose(self, **choices):
        self.account.choose(AccountChoices(**choices))

    def rows(self, category="linear", coin="USDT"):
        return self.account.list_positions({"category": category, "settleCoin": coin})["list"]

    def wallet(self):
        return self.account.wallet({})["list"][0]

    def coin(self, name):
        return next(each for each in self.wallet()["coin"] if each["coin"] == name)

    def move_to(self, price):
        """The statuses of the positions that are then pushed."""
        self.price, account = price, self.account
        pushes = [dict(account.pushes(change)) for change in account.changes_due()]
        return [row["positionStatus"] for each in pushes for row in each.get("position", ())]


def numbers(row, *names):
    return pytest.approx([float(row[name]) for name in names], abs=0.01)


def isolated_long(**choices):
    bench = Bench(margin_mode="ISOLATED_MARGIN", leverages={"BTCUSDT": 50}, **choices)
    bench.account.fill("linear", "BTCUSDT", 1)
    return bench


def test_an_isolated_position_has_bybits_margin_and_liquidation_price():
    bench = isolated_long(bonuses={"USDT": 10})
    bench.choose(added_margin={"BTCUSDT": 3_000})
    (row,) = bench.rows()
    assert numbers(row, "liqPrice", "positionMM", "positionIM") == [36_380.25, 221.56, 3_821.56]
    assert bench.wallet()["accountMMRate"] == bench.wallet()["totalAvailableBalance"] == ""
    assert numbers(bench.coin("USDT"), "totalPositionIM", "bonus") == [3_821.56, 10]
    assert bench.account.margin.available(bench.account) == pytest.approx(99_978 - 3_831.56)


def test_an_isolated_inverse_short_is_liquidated_where_bybits_formula_says():
    bench = Bench(margin_mode="ISOLATED_MARGIN", coins={"BTC": 1})
    bench.account.fill("inverse", "BTCUSD", -40_000)
    bench.choose(added_margin={"BTCUSD": 0.05})
    price = 40_000 * (1 - 0.005) / (1 - (0.1 + 0.05 / (1 - 0.00055)))
    assert numbers(bench.rows("inverse")[0], "liqPrice") == [price]


def test_an_isolated_position_loses_its_margin_and_no_more_however_far_the_price_jumps():
    bench = isolated_long()
    assert bench.move_to(39_400) == []
    assert bench.move_to(20_000) == ["Liq", "Normal"]
    assert bench.account.coins["USDT"] == pytest.approx(99_978 - 821.56)


def test_a_position_that_adds_margin_by_itself_lasts_until_the_wallet_is_spent():
    bench = isolated_long(auto_add_margin={"BTCUSDT"}, coins={"USDT": 5_000})
    assert bench.move_to(38_000) == ["Normal"]
    assert bench.rows()[0]["autoAddMargin"] == 1
    assert numbers(bench.rows()[0], "positionIM") == [2_000 + 38_000 / 50 + 21.56]
    assert "Liq" in bench.move_to(30_000)
    assert bench.account.coins["USDT"] == pytest.approx(0, abs=0.01)


def test_the_smaller_of_two_hedged_legs_needs_twice_its_closing_fee():
    bench = Bench(leverages={"BTCUSDT": 50})
    bench.account.trade([Fill("linear", "BTCUSDT", 1, 1), Fill("linear", "BTCUSDT", -0.5, 2)])
    smaller = 2 * 20_000 * 1.02 * 0.00055
    assert [float(row["positionMM"]) for row in bench.rows()] == pytest.approx([221.56, smaller])
    assert numbers(bench.wallet(), "totalMaintenanceMargin") == [221.56 + smaller]


def test_a_spot_loan_is_margined_in_full_beside_cash():
    bench = Bench(loans={"USDT": 300_000})
    fields = "walletBalance", "spotBorrow", "borrowAmount", "equity"
    assert numbers(bench.coin("USDT"), *fields) == [400_000, 300_000, 300_000, 100_000]
    assert numbers(bench.wallet(), "totalMaintenanceMargin", "totalEquity") == [12_000, 100_000]


def test_an_open_orders_haircut_shows_only_in_the_rate_and_the_available_balance():
    bench = Bench(leverages={"BTCUSDT": 50}, coins={"USDT": 30_022}, not_collateral={"APE"})
    bench.account.fill("linear", "BTCUSDT", 1)
    bench.choose(orders=[OpenOrder("spot", "APEUSDT", "Buy", 36_000, 0.5)])
    wallet = bench.wallet()
    assert numbers(wallet, "totalMarginBalance", "totalAvailableBalance") == [30_000, 11_178.44]
    assert (wallet["accountMMRate"], bench.coin("USDT")["locked"]) == ("0.0184", "18000.0")
    bench.move_to(28_000)  # the order is cancelled, and that saves the position
    assert (bench.account.margin.orders, len(bench.rows())) == ([], 1)


def test_portfolio_margin_is_the_worst_loss_and_counts_options_only_in_equity():
    bench = Bench(81_115.4, margin_mode="PORTFOLIO_MARGIN", coins={"USDT": 20_000})
    bench.account.fill("option", CALL, -1)
    premium = float(bench.rows("option")[0]["markPrice"])
    assert premium == pytest.approx(3_572.96, rel=0.005)  # Bybit's mark
    # The price 10% up, and the volatility up by 24% · (30 days / 32.2 days)^0.3 of itself.
    worst = Quote(terms_of(CALL), 89_226.94, 0.365 * 1.234894, 0.0883).value() - premium
    needed, wallet = worst + 0.005 * 81_115.4, bench.wallet()
    fields = "totalEquity", "totalMarginBalance", "totalMaintenanceMargin", "totalInitialMargin"
    assert numbers(wallet, *fields) == [20_000, 20_000 + premium, needed, 1.2 * needed]
    assert float(wallet["accountMMRate"]) == pytest.approx(needed / 20_000, abs=1e-4)
    blank = [bench.rows("option")[0][name] for name in ("leverage", "positionMM", "liqPrice")]
    assert {*blank, bench.coin("USDT")["totalPositionIM"]} == {""}


def test_a_usdc_session_moves_the_gain_into_the_wallet_and_leaves_equity_alone():
    bench = Bench(coins={"USDT": 0, "USDC": 100_022})
    bench.account.fill("linear", "BTCPERP", 1)
    assert bench.move_to(45_000) == []
    bench.now += 8 * 3_600
    assert bench.move_to(45_000) == ["Normal"]
    fields = "avgPrice", "sessionAvgPrice", "unrealisedPnl"
    assert numbers(bench.rows(coin="USDC")[0], *fields) == [40_000, 45_000, 0]
    assert numbers(bench.coin("USDC"), "walletBalance", "equity") == [105_000, 105_000]
    bench.price = 46_000
    bench.account.fill("linear", "BTCPERP", -1)
    assert bench.account.coins["USDC"] == pytest.approx(106_000 - 46_000 * 0.00055)
