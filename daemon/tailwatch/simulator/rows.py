"""An account's positions, executions and wallet, in the fields of Bybit's replies and pushes."""

import math
from collections.abc import Iterable
from typing import Any

from tailwatch.simulator.ledger import (
    Executed,
    Held,
    Holdings,
    Slot,
    Transaction,
    has_sessions,
    unrealised,
    value_of,
)
from tailwatch.simulator.margin import CoinSums, MarginLedger, OpenOrder

Row = dict[str, Any]


def position_row(margin: MarginLedger, slot: Slot, state: Holdings) -> Row:
    held, mark = state.positions.get(slot, Held(0.0, 0.0, 0, seq=-1)), margin.mark(slot[1])
    is_isolated = margin.mode == "ISOLATED_MARGIN" and slot in state.contracts
    has_margin = held.size and margin.mode != "PORTFOLIO_MARGIN"
    initial, maintenance = margin.of_position(slot, state) if has_margin else ("", "")
    return {
        "symbol": slot[1],
        "positionIdx": slot[2],
        "side": "Buy" if held.size > 0 else "Sell" if held.size else "",
        "size": str(abs(held.size)),
        "avgPrice": str(held.entry if held.size else 0),
        "sessionAvgPrice": str(held.basis) if held.size and has_sessions(slot) else "",
        "markPrice": str(mark),
        "positionValue": str(value_of(slot, held, mark)),
        "unrealisedPnl": str(unrealised(slot, held, mark)),
        "leverage": "" if margin.mode == "PORTFOLIO_MARGIN" else str(margin.leverage(slot[1])),
        "positionIM": str(initial),
        "positionMM": str(maintenance),
        "positionBalance": str(initial) if is_isolated else "",
        "liqPrice": str(margin.liquidation_price(slot, held) or "") if is_isolated else "",
        "autoAddMargin": int(slot[1] in margin.auto_add),
        "positionStatus": held.status,
        "isReduceOnly": held.reduce_only,
        "updatedTime": str(held.updated),
        "seq": held.seq,
    }


def execution_row(executed: Executed) -> Row:
    fill = executed.fill
    return {
        "symbol": fill.symbol,
        "orderId": f"order-{executed.seq}",
        "orderLinkId": fill.link,
        "side": "Buy" if fill.change > 0 else "Sell",
        "execId": f"execution-{executed.seq}",
        "execType": fill.kind,
        "execPrice": str(executed.price),
        "execQty": str(abs(fill.change)),
        "execFee": str(executed.fee),
        "execTime": str(executed.time),
        "closedSize": "" if fill.category == "spot" else str(executed.closed),
        "seq": executed.seq,
    }


def transaction_row(each: Transaction) -> Row:
    """As on Bybit, rows of one moment share an id."""
    return {
        "id": str(each.time),
        "transactionTime": str(each.time),
        "type": each.kind,
        "currency": each.coin,
        "cashFlow": str(each.cash_flow),
        "fee": str(each.fee),
        "funding": "",
        "change": str(each.cash_flow - each.fee),
    }


def wallet_row(margin: MarginLedger, state: Holdings, listed: Iterable[str] | None = None) -> Row:
    """By default it lists every coin that is held, owed, or has a position settled in it."""
    totals, coins = margin.totals(state), margin.coins(state)
    sums = {
        "accountIMRate": _rate(totals.initial, totals.balance - totals.haircut),
        "accountMMRate": _rate(totals.maintenance, totals.balance - totals.haircut),
        "totalEquity": totals.equity,
        "totalWalletBalance": totals.wallet,
        "totalMarginBalance": totals.balance_without_options,
        "totalPerpUPL": totals.unrealised,
        "totalInitialMargin": totals.initial,
        "totalMaintenanceMargin": totals.maintenance,
        "totalAvailableBalance": margin.available(state),
    }
    if listed is None:
        listed = [coin for coin, each in coins.items() if each != CoinSums()]
    is_isolated = margin.mode == "ISOLATED_MARGIN"
    return {name: "" if is_isolated else str(amount) for name, amount in sums.items()} | {
        "accountType": "UNIFIED",
        "coin": [coin_row(margin, coin, coins.get(coin, CoinSums())) for coin in listed],
    }


def coin_row(margin: MarginLedger, coin: str, sums: CoinSums) -> Row:
    margins = {
        "totalOrderIM": sums.order_initial,
        "totalPositionIM": sums.initial,
        "totalPositionMM": sums.maintenance,
    }
    is_portfolio = margin.mode == "PORTFOLIO_MARGIN"
    return {name: "" if is_portfolio else str(amount) for name, amount in margins.items()} | {
        "coin": coin,
        "walletBalance": str(sums.wallet),
        "spotBorrow": str(sums.spot_loan),
        "borrowAmount": str(margin.borrowed(sums)),
        "availableToBorrow": "",
        "locked": str(sums.locked),
        "bonus": str(margin.bonuses.get(coin, 0.0)),
        "unrealisedPnl": str(sums.gain),
        "equity": str(sums.equity),
        "usdValue": str(sums.equity * margin.index(coin)),
        "marginCollateral": True,
        "collateralSwitch": coin not in margin.not_collateral,
    }


def _rate(needed: float, balance: float) -> float:
    """Bybit cuts it to four decimals."""
    return math.floor(1e4 * needed / balance) / 1e4 if balance > 0 else float(needed > 0)


def order_row(order: OpenOrder, number: int, time: int, *, is_open: bool = True) -> Row:
    statuses = ("Untriggered", "Deactivated") if order.trigger else ("New", "Cancelled")
    return {
        "orderId": f"open-{number}",
        "orderLinkId": "",
        "symbol": order.symbol,
        "side": order.side,
        "orderType": "Market" if order.trigger else "Limit",
        "orderStatus": statuses[not is_open],
        "price": "0" if order.trigger else str(order.price),
        "qty": str(order.qty),
        "leavesQty": str(order.qty * is_open),
        "cumExecQty": "0",
        "stopOrderType": "Stop" if order.trigger else "UNKNOWN",
        "triggerPrice": str(order.price) if order.trigger else "0.00",
        "triggerDirection": ("", "rise", "fall").index(order.trigger),
        "reduceOnly": order.reduce_only,
        "positionIdx": 0,
        "updatedTime": str(time),
    }
