"""The margin of a Bybit account, anchored to its latest statement."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from tailwatch.books.margin.builder import HoldingBuilder
from tailwatch.books.margin.model import AccountState, MarginModel
from tailwatch.books.margin.rows import MarginedRows
from tailwatch.core.account_data import CoinBalance, Wallet
from tailwatch.core.wording import dollars
from tailwatch.market.instruments import DOLLARS
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.margin.accounts import (
    CrossMargin,
    IsolatedMargin,
    MarginAccount,
    PortfolioMargin,
)
from tailwatch_engine.margin.holdings import Coin
from tailwatch_engine.risk.liquidation import margin_rate

_ONLY_APPROXIMATE = "under portfolio margin, only the change from Bybit's own figure is modelled"
# Two figures agree within this share. Bybit also cuts its margin rate to four decimals.
_SHARE_APART, _RATE_STEP = 0.02, 1e-4
_MOST_RATE = 1.5  # a higher one is not believed, since Bybit liquidates at 1
# Portfolio margin's contingencies are not published. They were 0.6% of gross value in its example.
_MOST_CONTINGENCY = 0.02


def account_margin(
    builder: HoldingBuilder, state: AccountState, tradable: Collection[str]
) -> MarginModel:
    statement, wallet = state.statement, state.statement.wallets[0]
    mode, stand_in = _mode(builder.book.terms.margin_mode, state), _implied_ratio(builder, wallet)
    now, then = (
        MarginedRows(builder, rows, mode, statement.time / 1000)
        for rows in (state.positions, statement.positions)
    )
    contracts = builder.tradable(now.contracts, tradable)
    coins = {coin.name: coin for coin in _coins(builder, state.coins, stand_in)}
    if mode is IsolatedMargin:
        for each in (each for each in wallet.coins if each.name in coins):
            coins[each.name] = replace(coins[each.name], reserved=_reserved(each, then))
    account = mode(
        coins=builder.priced(coins, contracts, tradable), contracts=contracts, options=now.options
    )
    model = MarginModel(account)  # under isolated margin Bybit gives no totals to start from
    if mode is not IsolatedMargin:
        model = _anchored(account, wallet, *_as_stated(builder, wallet, then, mode, stand_in))
    assert model.account
    marks = {key: floats([price]) for key, price in builder.indices.items()} | now.marks
    doubts = model.doubt, _equity_doubt(wallet), _outdated(model.account, marks, state.newer_totals)
    return replace(
        model,
        gap=None if then.excess is None or builder.stand_ins else (model.gap or 0.0) + then.excess,
        caveats=(*model.caveats, *builder.caveats),
        doubt=next(filter(None, (*doubts, *now.doubts)), ""),
    )


def _mode(named: type[MarginAccount] | None, state: AccountState) -> type[MarginAccount]:
    """What a statement leaves blank tells the mode too, in case Bybit has not named the new one."""
    wallet, rows = state.statement.wallets[0], state.statement.positions
    if wallet.margin_balance is None or wallet.maintenance is None:
        return IsolatedMargin
    if any(row.size and row.category != "option" and row.leverage is None for row in rows):
        return PortfolioMargin
    return named or CrossMargin


def _anchored(
    account: MarginAccount, wallet: Wallet, stated: MarginAccount, marks: dict[str, Floats]
) -> MarginModel:
    """`stated` is our model of the holdings of which `wallet` gives the totals, at `marks`."""
    ours = stated.at(marks)
    balance, needed = float(ours.balance[0]), float(ours.maintenance[0])
    is_portfolio = isinstance(account, PortfolioMargin)
    assert wallet.margin_balance is not None
    assert wallet.maintenance is not None
    total = wallet.equity if is_portfolio and wallet.equity is not None else wallet.margin_balance
    backing, doubt = _backing(wallet, wallet.maintenance, total, balance)
    excess, available = wallet.maintenance - needed, wallet.available
    account = replace(
        account,
        balance_offset=backing - balance,
        maintenance_offset=excess,
        # Open orders take initial margin too, and only Bybit's figures show them.
        initial_offset=excess
        if available is None
        else float(stated.available(marks)[0]) + backing - balance - available,
    )
    if not is_portfolio:
        return MarginModel(
            account, gap=excess + balance - total, doubt=doubt, haircut=total - backing
        )
    gross = sum(abs(c.notional(marks[c.symbol])[0]) for c in stated.contracts)
    gross += sum(abs(each.size) * marks[each.underlying][0] for each in stated.options)
    contingencies = min(max(excess, 0.0), _MOST_CONTINGENCY * float(gross))
    return MarginModel(account, None, excess - contingencies, (_ONLY_APPROXIMATE,), doubt)


def _backing(wallet: Wallet, needed: float, total: float, ours: float) -> tuple[float, str]:
    """The balance by which Bybit divides maintenance margin, and any doubt of it.

    That is the `total` less open orders' haircut, which shows only in the available balance.
    Under portfolio margin Bybit's pages differ on whether collateral ratios apply, as they do in
    `ours`. Its own rate decides among these readings. It gives 0 for a rate that is merely small.
    """
    available, initial, rate = wallet.available, wallet.initial, wallet.margin_rate
    less_haircut = min(available + initial, total) if available and initial else total
    if not rate or less_haircut <= 0:
        return less_haircut, ""
    for backing in (less_haircut, total, ours - (total - less_haircut)):
        if abs(needed - rate * backing) <= (_RATE_STEP + rate * _SHARE_APART / 4) * backing:
            return backing, ""
    worked_out = needed / less_haircut
    agrees = abs(worked_out - rate) <= 2 * _RATE_STEP + rate * _SHARE_APART
    doubt = f"the margin rate works out at {worked_out:.1%}, and Bybit gives {rate:.1%}"
    # Orders that are priced worse than the mark raise Bybit's rate, and show nowhere else.
    is_believed = needed > 0 and worked_out < rate <= _MOST_RATE
    return needed / rate if is_believed else less_haircut, "" if agrees else doubt


def _outdated(account: MarginAccount, marks: dict[str, Floats], newer: Wallet | None) -> str:
    """What only a statement tells us may have changed: orders, contingencies, or the mode."""
    if not newer:
        return ""
    if (newer.maintenance is not None) == isinstance(account, IsolatedMargin):
        return "the margin mode has changed since the last statement"
    if not (rate := newer.margin_rate):
        return ""
    ours = account.at({c.symbol: floats([c.price]) for c in account.coins if c.symbol} | marks)
    worked_out = margin_rate(float(ours.balance[0]), float(ours.maintenance[0]))
    if abs(worked_out - rate - _RATE_STEP / 2) <= (_RATE_STEP + rate * _SHARE_APART) / 2:
        return ""
    return f"the margin rate works out at {worked_out:.1%}, and Bybit has since given {rate:.1%}"


def _equity_doubt(wallet: Wallet) -> str:
    total, values = wallet.equity, [c.usd_value for c in wallet.coins]
    if total is None or abs(total - sum(values)) <= _SHARE_APART * sum(map(abs, values)) + 1:
        return ""
    return f"the coins are worth {dollars(sum(values))}, and Bybit gives {dollars(total)}"


def _coins(builder: HoldingBuilder, coins: Iterable[CoinBalance], stand_in: float) -> list[Coin]:
    return [
        replace(
            builder.coin(
                c.name, c.held, counts=c.is_collateral, stand_in=stand_in, borrowed=c.borrowed
            ),
            price=c.price or float(c.name in DOLLARS),
            hedging=c.hedging,
            locked=c.locked,
        )
        for c in coins
    ]


def _reserved(coin: CoinBalance, rows: MarginedRows) -> float:
    """What Bybit takes from an isolated coin's available balance, beyond the margin posted."""
    posted = sum(each.posted for each in rows.contracts if each.settles == coin.name)
    return max(coin.position_margin - posted, 0.0) + coin.reserved


def _amount(coin: CoinBalance, *, with_options: bool) -> float:
    """Its part of the margin balance, before any haircut."""
    if coin.equity is not None and (with_options or coin.unrealised is None):
        return coin.equity
    return coin.held + (coin.unrealised or 0.0)


def _implied_ratio(builder: HoldingBuilder, wallet: Wallet) -> float:
    """The one collateral ratio, for every coin whose own is unknown, that gives Bybit's balance."""
    rest, unknown = wallet.margin_balance or 0.0, 0.0
    for coin in wallet.coins:
        usd = _amount(coin, with_options=False) * (coin.price or 0.0)
        if usd < 0 or (coin.is_collateral and builder.has_collateral_tiers(coin.name)):
            rest -= usd
        elif coin.is_collateral:
            unknown += usd
    return min(max(rest / unknown, 0.0), 1.0) if unknown else 1.0


def _as_stated(
    builder: HoldingBuilder,
    wallet: Wallet,
    rows: MarginedRows,
    mode: type[MarginAccount],
    stand_in: float,
) -> tuple[MarginAccount, dict[str, Floats]]:
    """Our model of a statement's holdings, and that statement's marks.

    The wallet and the positions are separate replies, and in a crash their marks differ. So the
    unrealised gains are the wallet's own, and the positions decide only the maintenance margin.
    """
    with_options = mode is PortfolioMargin
    marks = {key: floats([price]) for key, price in builder.indices.items()} | rows.marks
    coins = {
        coin.name: replace(coin, balance=_amount(row, with_options=with_options))
        for row, coin in zip(wallet.coins, _coins(builder, wallet.coins, stand_in), strict=True)
    }
    for each in rows.contracts:
        coin = coins.get(each.settles) or builder.coin(each.settles, 0.0, counts=True)
        mark = marks[each.symbol]
        price = float(mark[0]) if each.settles == each.coin and not coin.balance else coin.price
        balance = coin.balance - float(each.gain(mark)[0])
        coins[each.settles] = replace(coin, balance=balance, price=price)
    for option in rows.options:
        coin = coins.get(option.settles) or builder.coin(option.settles, 0.0, counts=True)
        value = option.size * float(marks[option.symbol][0]) * with_options
        coins[option.settles] = replace(coin, balance=coin.balance - value)
    return mode(coins=tuple(coins.values()), contracts=rows.contracts, options=rows.options), marks
