"""The simulated exchange's orders, for trying a hedge receiver. Tailwatch itself sends none."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Literal

import msgspec
from msgspec import Struct

from tailwatch.simulator.account import Account
from tailwatch.simulator.ledger import Change, Fill, Held, value_of
from tailwatch.simulator.listing import TICK, Refused, base_coin, lot_step, settle_coin
from tailwatch.simulator.market_data import MarketData

_ORDERS_KEPT = 10_000
_LINK_ID = re.compile(r"[\w-]{1,36}", re.ASCII)


class _Request(Struct, rename="camel"):
    category: Literal["linear", "inverse", "spot", "option"]
    symbol: str
    side: Literal["Buy", "Sell"]
    order_type: Literal["Market", "Limit"]
    qty: str
    price: str = ""
    time_in_force: str = "GTC"
    position_idx: int = 0
    market_unit: Literal["baseCoin", "quoteCoin", ""] = ""
    reduce_only: bool = False
    order_link_id: str = ""

    @property
    def sign(self) -> int:
        return 1 if self.side == "Buy" else -1


class OrderDesk:
    """Orders are checked as Bybit documents, and filled at once against the order book.

    Nothing rests in the book, so what a limit price leaves unfilled is cancelled.
    """

    def __init__(self, data: MarketData) -> None:
        self._data, self._ids = data, itertools.count(1)
        self._orders: dict[tuple[str, str], dict[str, str]] = {}  # by key and client order id

    def create(self, account: Account, body: bytes) -> tuple[object, Change | None]:
        """The reply, and what the account's stream must tell."""
        try:
            order = msgspec.json.decode(body, type=_Request)
        except msgspec.DecodeError as error:
            raise Refused(10001, f"params error: {error}") from None
        self._check_form(account, order)
        quantity = self._quantity(account, order)
        self._check_position(account, order, quantity)
        filled, price = self._sweep(order, quantity)
        change = None
        if filled:
            fill = Fill(
                order.category,
                order.symbol,
                order.sign * filled,
                order.position_idx,
                price,
                order.order_link_id,
            )
            self._check_funds(account, order, fill)
            change = account.trade([fill])
        ids = {"orderId": str(next(self._ids)), "orderLinkId": order.order_link_id}
        self._orders[account.key, order.order_link_id or ids["orderId"]] = ids | {
            "symbol": order.symbol,
            "orderStatus": "Filled" if filled >= float(order.qty) else "Cancelled",
            "cumExecQty": str(filled),
            "avgPrice": str(price or ""),
        }
        if len(self._orders) > _ORDERS_KEPT:
            del self._orders[next(iter(self._orders))]
        return ids, change

    def find(self, account: Account, query: Mapping[str, str]) -> object:
        narrows = any(map(query.get, ("symbol", "baseCoin", "settleCoin")))
        if query["category"] == "linear" and not narrows:
            raise Refused(10001, "params error: symbol, baseCoin or settleCoin is required")
        if "orderLinkId" not in query:
            return account.list_orders(query)
        found = self._orders.get((account.key, query["orderLinkId"]))
        return {"category": query.get("category"), "list": [found] if found else []}

    def _check_form(self, account: Account, order: _Request) -> None:
        link = order.order_link_id
        if (link or order.category == "option") and not _LINK_ID.fullmatch(link):
            raise Refused(10001, "params error: orderLinkId is invalid")
        if (account.key, link) in self._orders:
            raise Refused(170141 if order.category == "spot" else 110072, "the id is a duplicate")
        if order.order_type == "Limit" and not _is_multiple(order.price, TICK):
            raise Refused(10001, "params error: price is invalid")
        if not _is_multiple(order.qty, lot_step(order.category)):
            raise Refused(10001, "Qty invalid")
        if order.position_idx not in account.legs(order.symbol, order.category):
            raise Refused(10001, "position idx not match position mode")

    def _quantity(self, account: Account, order: _Request) -> float:
        """In the instrument's own unit, and cut down to the position if it may only reduce."""
        quantity = float(order.qty)
        if order.category == "spot":
            by_value = (order.market_unit or ("quoteCoin" if order.sign > 0 else "")) == "quoteCoin"
            is_dollars = by_value and order.order_type == "Market"
            return quantity / (account.price(order.symbol) or math.inf) if is_dollars else quantity
        if not (order.reduce_only or order.position_idx == (1 if order.sign < 0 else 2)):
            return quantity
        held = account.positions.get((order.category, order.symbol, order.position_idx))
        if not held or held.size * order.sign >= 0:
            raise Refused(110017, "current position is zero, cannot fix reduce-only order qty")
        return min(quantity, abs(held.size))

    def _check_position(self, account: Account, order: _Request, quantity: float) -> None:
        """What the whole order would make of its position, if it adds to that."""
        slot = order.category, order.symbol, order.position_idx
        held = account.positions.get(slot, Held(0.0, 0.0, 0))
        after = replace(held, size=round(held.size + order.sign * quantity, 9))
        if order.category not in ("linear", "inverse") or after.size * order.sign <= 0:
            return
        if held.reduce_only:
            raise Refused(
                110085, "the risk limit has been lowered, so the position may only shrink"
            )
        margin, price = account.margin, float(order.price or 0) or account.price(order.symbol)
        most = margin.rules.most_value(order.symbol, margin.leverage(order.symbol))
        if margin.mode != "PORTFOLIO_MARGIN" and price and value_of(slot, after, price) > most:
            raise Refused(110090, "the position would exceed the limit for its leverage")

    def _limit(self, order: _Request) -> float:
        """A price beyond the band is refused on spot, and moved to its edge on a contract."""
        limit = float(order.price) if order.order_type == "Limit" else order.sign * math.inf
        edge = self._data.band(order.symbol, order.category)[order.sign > 0]
        if order.category == "option" or order.sign * (limit - edge) <= 0:
            return limit
        if order.category == "spot" and order.order_type == "Limit":
            raise Refused(170193 if order.sign > 0 else 170194, f"the price is beyond {edge}")
        return edge

    def _sweep(self, order: _Request, quantity: float) -> tuple[float, float]:
        """How much is filled, and at what mean price."""
        limit = self._limit(order)
        filled = value = 0.0
        for price, size in self._data.levels(order.symbol, order.category, order.sign):
            if order.sign * (price - limit) > 0:
                break
            part = min(size, quantity - filled)
            filled, value = filled + part, value + part * price
        return round(filled, 9), filled and value / filled

    def _check_funds(self, account: Account, order: _Request, fill: Fill) -> None:
        if order.category == "spot":
            coin = settle_coin(order.symbol) if order.sign > 0 else base_coin(order.symbol)
            needed = abs(fill.change) * ((fill.price or 0.0) if order.sign > 0 else 1)
            sums = account.margin.coins(account).get(coin)
            if not sums or needed > sums.wallet - sums.locked + 1e-9:
                raise Refused(170131, "Insufficient balance.")
        if order.category in ("linear", "inverse") and not account.can_afford(fill):
            raise Refused(110007, "ab not enough for new order")


def _is_multiple(text: str, step: str) -> bool:
    try:
        return Decimal(text) > 0 and Decimal(text) % Decimal(step) == 0
    except InvalidOperation:
        return False
