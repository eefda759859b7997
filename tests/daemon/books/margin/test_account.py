"""The engine's margin for an account, against the simulated exchange's own ledger."""

import gzip
import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from tailwatch.books.margin.model import AccountTerms
from tailwatch.books.margin.models import margin_model
from tailwatch.bybit import wire
from tailwatch.bybit.account_wire import MODES, WirePosition, WireWallet
from tailwatch.bybit.margin_wire import Collateral, RiskLimit, risk_tiers
from tailwatch.core.account_data import Statement
from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch.market.margin_tiers import COLLATERAL, Tiers
from tailwatch.simulator.account import Prices
from tailwatch.simulator.margin import Rules
from tailwatch.simulator.market_data import MarketData
from tailwatch_engine.risk.liquidation import margin_at
from tests.support.exchange import Account
from tests.support.statements import book_of, rows, wallets_of

START = {"BTCUSDT": 9e4, "BTCUSD": 9e4, "ETHUSDT": 3e3, "ETHPERP": 3e3, "APEUSDT": 0.5}
CONTRACTS = [("linear", s) for s in START if s != "BTCUSD"] + [("inverse", "BTCUSD")]


class Bybit:
    def __init__(self, seed=0, mode="REGULAR_MARGIN"):
        self.prices, self.rng = dict(START), np.random.default_rng(seed)
        price = lambda symbol: self.prices.get(symbol, 0)  # noqa: E731
        self.account = account = Account("a", Prices(price, price, price), Rules(), lambda: 1)
        account.margin.mode = mode
        account.coins |= {"BTC": 25, "ETH": -3, "APE": 4e4, "USDC": 500}
        account.margin.not_collateral = {"APE"} if seed % 2 else set()
        for category, symbol in CONTRACTS:
            account.margin.leverages[symbol] = self.rng.uniform(2, 20)
            dollars = self.rng.normal(0, 1.5e6)
            account.fill(category, symbol, dollars / (START[symbol] if category == "linear" else 1))
        data = MarketData(START, Rules(), price, account.now)
        self.tiers = Tiers(
            {
                instrument_key(s, c): risk_tiers(rows(data.risk_limits({"symbol": s}), RiskLimit))
                for c, s in CONTRACTS
            },
            {row.currency: row.tiers for row in rows(data.collateral({}), Collateral)},
        )

    def move(self, size=0.15):
        self.prices |= {s: p * np.exp(self.rng.normal(0, size)) for s, p in self.prices.items()}

    def statement(self):
        positions = [
            row.read(category)
            for category, coin in (("linear", "USDT"), ("linear", "USDC"), ("inverse", None))
            for reply in [self.account.list_positions({"category": category, "settleCoin": coin})]
            for row in rows(reply, WirePosition)
        ]
        return Statement(1, positions, wallets_of(self.account.wallet({})))

    def model(self, statement=None, tiers=None, named=True):
        terms = AccountTerms(MODES[self.account.margin.mode] if named else None)
        book = replace(book_of(statement or self.statement()), terms=terms)
        return margin_model(book, tiers or self.tiers, (), self.prices)

    def ours(self, model):
        marks = {key: self.prices.get(Contract.of(key).symbol, 1) for key in model.account.symbols}
        return margin_at(model.account, marks)

    def theirs(self):
        totals = self.account.margin.totals(self.account)
        return totals.balance, totals.maintenance


@pytest.mark.parametrize("seed", range(12))
def test_cross_margin_is_the_exchanges_after_any_move(seed):
    bybit = Bybit(seed)
    bybit.move(0.03)
    model = bybit.model()
    assert (model.gap, model.caveats) == (pytest.approx(0, abs=1e-3), ())
    bybit.move()
    ours = bybit.ours(model)
    assert (ours.balance, ours.maintenance) == pytest.approx(bybit.theirs())


def test_what_we_do_not_model_is_kept_from_the_statement_and_shown_as_the_gap():
    bybit = Bybit()
    bybit.account.margin.order_margin = 7_000
    model = bybit.model()
    bybit.move()
    assert model.gap == pytest.approx(7_000)
    assert bybit.ours(model).maintenance == pytest.approx(bybit.theirs()[1])


def test_a_wallet_that_is_older_than_the_positions_is_no_error_in_the_balance():
    bybit = Bybit()
    wallets = bybit.statement().wallets
    bybit.move(0.05)
    model = bybit.model(replace(bybit.statement(), wallets=wallets))
    assert bybit.ours(model).balance == pytest.approx(bybit.theirs()[0])


def test_a_usdc_contracts_gain_runs_from_its_last_settlement():
    bybit = Bybit()
    (row,) = bybit.account.list_positions({"category": "linear", "settleCoin": "USDC"})["list"]
    row |= {"sessionAvgPrice": row["avgPrice"], "avgPrice": "1"}
    settled = [each.read("linear") for each in rows({"list": [row]}, WirePosition)]
    settled += [each for each in bybit.statement().positions if each.symbol != row["symbol"]]
    model = bybit.model(replace(bybit.statement(), positions=settled))
    assert bybit.ours(model).balance == pytest.approx(bybit.theirs()[0])


def test_without_tiers_bybits_figure_still_stands_and_the_gap_is_unknown():
    bybit = Bybit()
    model = bybit.model(tiers=Tiers(faults={COLLATERAL: "HTTP 502", "BTCUSDT": "HTTP 404"}))
    ours = bybit.ours(model)
    assert (ours.balance, ours.maintenance) == pytest.approx(bybit.theirs())
    assert model.gap is None
    assert "the collateral ratios are unknown: HTTP 502" in model.caveats
    assert "the risk limits of BTCUSDT are unknown: HTTP 404" in model.caveats


@pytest.mark.parametrize("seed", range(4))
def test_isolated_positions_go_where_the_exchange_takes_them(seed):
    bybit = Bybit(seed, "ISOLATED_MARGIN")
    stated = bybit.statement()
    blank = [replace(row, liquidation_price=None) for row in stated.positions]
    for model in (bybit.model(named=False), bybit.model(replace(stated, positions=blank))):
        prices = [each.liquidation_price for each in bybit.ours(model).isolated]
        assert prices == pytest.approx([row.liquidation_price for row in stated.positions])
        assert model.gap == pytest.approx(0, abs=1e-3)
    for _ in range(30):
        bybit.move(0.01)
        lost = bybit.account.margin.to_liquidate(bybit.account)
        assert (bybit.ours(model).rate >= 1) == bool(lost)


@pytest.mark.parametrize("named", [True, False])
def test_portfolio_margin_starts_from_bybits_figure_and_says_that_it_is_approximate(named):
    bybit = Bybit(mode="PORTFOLIO_MARGIN")
    model = bybit.model(named=named)
    assert bybit.ours(model).maintenance == pytest.approx(bybit.theirs()[1])
    bybit.move()
    assert bybit.ours(model).maintenance == pytest.approx(bybit.theirs()[1], rel=0.03)
    assert "portfolio margin" in model.caveats[0]


def recorded(market_data, name, kind):
    path = market_data / "bybit-captures" / "account" / f"{name}.json.gz"
    return wire.decode_reply(gzip.decompress(path.read_bytes()), wire.Page[kind]).result.rows


def test_a_recorded_wallets_equity_is_its_total_equity(market_data):
    (wallet,) = recorded(market_data, "rest-wallet-balance-2025-01", WireWallet)
    book = book_of(Statement(1, [], [wallet.read()]))
    account = margin_model(book, Tiers(), (), {}).account
    margin = margin_at(account, book.last_prices)
    assert book.equity == pytest.approx(92_255.97, abs=0.01)
    # Its positions were not recorded, so their unrealised loss is left out.
    assert margin.balance == pytest.approx(90_042.28 + 21.67, abs=0.5)
    assert margin.maintenance == pytest.approx(7.38826721)


def test_recorded_tiers_are_continuous_in_fractions_or_in_percent(market_data):
    listed = recorded(market_data, "rest-risk-limit-BTCUSDT-2026-11", RiskLimit)
    tiers, blank = risk_tiers(listed), json.loads(msgspec.json.encode(listed[::-1]))
    for row in blank:
        row |= {name: 100 * row[name] for name in ("maintenanceMargin", "initialMargin")}
        del row["mmDeduction"]
    derived = risk_tiers(rows({"list": blank}, RiskLimit))
    assert len(tiers.limits) == 35
    assert tiers.maintenance(np.array([1e6])) == pytest.approx(4_490)
    assert derived.deductions == pytest.approx(tiers.deductions)
