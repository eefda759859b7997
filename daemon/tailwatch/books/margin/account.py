"""The margin of a Bybit account, anchored to its latest statement."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from tailwatch.books.margin.builder import HoldingBuilder
from tailwatch.books.margin.model import AccountState, MarginModel
from tailwatch.bybit import account_wire as wire
from tailwatch.bybit.fields import number
from tailwatch.core.symbols import instrument_key
from tailwatch.market.instruments import DOLLARS
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import (
    CrossMargin,
    IsolatedMargin,
    MarginAccount,
    PortfolioMargin,
)
from tailwatch_engine.margin.holdings import Coin, Contract, OptionPosition

MODES: dict[str, type[MarginAccount]] = {
    "REGULAR_MARGIN": CrossMargin,
    "ISOLATED_MARGIN": IsolatedMargin,
    "PORTFOLIO_MARGIN": PortfolioMargin,
}
_ONLY_APPROXIMATE = "under portfolio margin, only the change from Bybit's own figure is modelled"


def account_margin(
    builder: HoldingBuilder, state: AccountState, tradable: Collection[str]
) -> MarginModel:
    mode, wallet = _mode(builder.book.terms.margin_mode, state), state.statement.wallets[0]
    stand_in = _implied_ratio(builder, wallet, mode)
    contracts = builder.tradable(_contracts(builder, state.positions, mode), tradable)
    coins = {coin.name: coin for coin in _coins(builder, state.coins, stand_in)}
    options = _options(builder, state.positions, mode, state.statement.time)
    account = mode(
        coins=builder.priced(coins, contracts, tradable), contracts=contracts, options=options
    )
    rows = [row for row in state.statement.positions if row.size]
    if mode is IsolatedMargin:
        gap = _isolated_gap(builder, rows, account)
    else:
        balance, needed, available = _as_stated(builder, state.statement, mode, stand_in)
        account = replace(
            account,
            balance_offset=float(wallet.total_margin_balance) - balance,
            maintenance_offset=float(wallet.total_maintenance_margin) - needed,
        )
        gap = account.maintenance_offset - account.balance_offset
        stated = number(wallet.total_available_balance)
        # Open orders take initial margin too, and only Bybit's figures show them.
        excess = gap if stated is None else available - stated
        account = replace(account, initial_offset=excess + account.balance_offset)
    if mode is PortfolioMargin:
        return MarginModel(account, caveats=(_ONLY_APPROXIMATE, *builder.caveats))
    return MarginModel(account, None, None if builder.stand_ins else gap, builder.caveats)


def _mode(named: str, state: AccountState) -> type[MarginAccount]:
    """The mode is asked for seldom, and what a statement leaves blank tells of a change sooner."""
    wallet, rows = state.statement.wallets[0], state.statement.positions
    if not (wallet.total_margin_balance and wallet.total_maintenance_margin):
        return IsolatedMargin
    unlevered = any(row.size and row.category != "option" and not row.leverage for row in rows)
    return MODES.get(named) or (PortfolioMargin if unlevered else CrossMargin)


def _contracts(
    builder: HoldingBuilder, rows: Iterable[wire.PositionRow], mode: type[MarginAccount]
) -> list[Contract]:
    """Bybit's liquidation price tells how much margin an isolated position has."""
    found = []
    for row in (row for row in rows if row.category != "option"):
        key = instrument_key(row.symbol, row.category)
        contract = builder.contract(key, row.signed_size, row.basis, number(row.leverage))
        if mode is IsolatedMargin and (price := number(row.liq_price)):
            contract = contract.liquidated_at(price)
        elif mode is IsolatedMargin:
            added = (number(row.position_balance) or 0) - contract.isolated().posted
            contract = contract.isolated(max(added - contract.closing_fee, 0.0))
        found.append(contract)
    return found


def _options(
    builder: HoldingBuilder, rows: Iterable[wire.PositionRow], mode: type[MarginAccount], time: int
) -> tuple[OptionPosition, ...]:
    """Only portfolio margin reprices them."""
    found = []
    for row in (row for row in rows if row.category == "option"):
        marked = (number(row.mark_price) or 0.0, time / 1000) if mode is PortfolioMargin else ()
        found += builder.option(instrument_key(row.symbol, "option"), row.signed_size, *marked)
    return tuple(found)


def _coins(builder: HoldingBuilder, coins: Iterable[wire.Coin], stand_in: float) -> list[Coin]:
    return [
        replace(
            builder.coin(each.coin, each.held, counts=each.is_collateral, stand_in=stand_in),
            price=each.price or float(each.coin in DOLLARS),
            hedging=number(each.spot_hedging_qty) or 0.0,
        )
        for each in coins
    ]


def _amount(coin: wire.Coin, mode: type[MarginAccount]) -> float:
    """Its part of the margin balance, before any haircut."""
    equity, unrealised = number(coin.equity), number(coin.unrealised_pnl)
    if equity is not None and (mode is PortfolioMargin or unrealised is None):
        return equity
    return coin.held + (unrealised or 0.0)


def _implied_ratio(
    builder: HoldingBuilder, wallet: wire.Wallet, mode: type[MarginAccount]
) -> float:
    """The one collateral ratio, for every coin whose own is unknown, that gives Bybit's balance."""
    rest, unknown = number(wallet.total_margin_balance) or 0.0, 0.0
    for coin in wallet.coin:
        dollars = _amount(coin, mode) * (coin.price or 0.0)
        if dollars < 0 or (coin.is_collateral and builder.has_collateral_tiers(coin.coin)):
            rest -= dollars
        elif coin.is_collateral:
            unknown += dollars
    return min(max(rest / unknown, 0.0), 1.0) if unknown else 1.0


def _as_stated(
    builder: HoldingBuilder,
    statement: wire.Statement,
    mode: type[MarginAccount],
    stand_in: float,
) -> tuple[float, float, float]:
    """Our margin balance, maintenance margin and available balance for a statement.

    The wallet and the positions are separate replies, and in a crash their marks differ. So the
    unrealised gains are the wallet's own, and the positions decide only the maintenance margin.
    """
    rows, wallet = [row for row in statement.positions if row.size], statement.wallets[0]
    contracts = _contracts(builder, rows, mode)
    options = _options(builder, rows, mode, statement.time)
    marks = {key: floats([price]) for key, price in builder.indices.items()} | position_marks(rows)
    coins = {coin.name: coin for coin in _coins(builder, wallet.coin, stand_in)}
    coins = {c.coin: replace(coins[c.coin], balance=_amount(c, mode)) for c in wallet.coin}
    for each in contracts:
        coin = coins.get(each.settles) or builder.coin(each.settles, 0.0, counts=True)
        mark = marks[each.symbol]
        price = float(mark[0]) if each.is_inverse and not coin.balance else coin.price
        balance = coin.balance - float(each.gain(mark)[0])
        coins[each.settles] = replace(coin, balance=balance, price=price)
    for option in options:
        coin = coins.get(option.settles) or builder.coin(option.settles, 0.0, counts=True)
        value = option.size * float(marks[option.symbol][0]) * (mode is PortfolioMargin)
        coins[option.settles] = replace(coin, balance=coin.balance - value)
    account = mode(coins=tuple(coins.values()), contracts=tuple(contracts), options=options)
    margins = account.at(marks)
    return (
        float(margins.balance[0]),
        float(margins.maintenance[0]),
        float(account.available(marks)[0]),
    )


def _isolated_gap(
    builder: HoldingBuilder, rows: Sequence[wire.PositionRow], account: MarginAccount
) -> float | None:
    """Bybit gives no totals, so this compares the positions' own maintenance margins."""
    rows = [row for row in rows if row.category != "option"]
    if not all(row.maintenance for row in rows):
        return None
    gap, marks, prices = (
        0.0,
        position_marks(rows),
        {coin.name: coin.price for coin in account.coins},
    )
    for row, each in zip(rows, _contracts(builder, rows, IsolatedMargin), strict=True):
        mark = marks[each.symbol]
        ours = float(each.maintenance(mark)[0]) + each.closing_fee
        price = float(mark[0]) if each.is_inverse else prices[each.settles]
        gap += (float(row.maintenance) - ours) * price
    return gap


def position_marks(rows: Iterable[wire.PositionRow]) -> dict[str, Floats]:
    return {instrument_key(row.symbol, row.category): floats([_mark(row)]) for row in rows}


def _mark(row: wire.PositionRow) -> float:
    """Only an option can be worth nothing."""
    mark = number(row.mark_price)
    return row.basis if mark is None or not (mark or row.category == "option") else mark
