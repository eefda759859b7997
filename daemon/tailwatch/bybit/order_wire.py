"""Bybit's JSON for an order, over REST and on the private stream."""

from typing import Literal

from msgspec import Struct

from tailwatch.bybit.account_wire import Number
from tailwatch.core.account_data import OrderRow
from tailwatch.core.contracts import Contract
from tailwatch.core.market_data import Millis

# Any other status counts as open. Bybit lists `Triggered` as closed, but it leads to `New`.
_CLOSED = ("Filled", "Cancelled", "PartiallyFilledCanceled", "Rejected", "Deactivated")
_RISES, _FALLS = 1, 2
_LEGS = {1: 1, 2: -1}  # by `positionIdx`


class WireOrder(Struct, frozen=True, rename="camel"):
    """REST leaves out the category. A price that is not set is 0 or blank."""

    order_id: str
    symbol: str
    side: Literal["Buy", "Sell"]
    order_status: str
    qty: Number
    category: str = ""
    order_type: str = "Limit"
    price: Number = ""
    leaves_qty: Number = ""
    cum_exec_qty: Number = ""
    market_unit: str | None = ""
    stop_order_type: str | None = ""
    trigger_price: Number = ""
    trigger_direction: int | Literal[""] = 0
    last_price_on_created: Number = ""
    reduce_only: bool = False
    close_on_trigger: bool = False
    position_idx: int = 0
    updated_time: Millis | Literal[""] = 0

    def __post_init__(self) -> None:
        if any(x and x < 0 for x in (self.qty, self.leaves_qty, self.price, self.trigger_price)):
            raise ValueError("an order has a negative size or price")
        rests = self.order_type == "Limit" and self.order_status in ("New", "PartiallyFilled")
        if rests and not (self.price and self.qty):
            raise ValueError("a limit order has no price or no size")

    def read(self, category: str = "") -> OrderRow:
        sign, leg = 1 if self.side == "Buy" else -1, _LEGS.get(self.position_idx, 0)
        waits = self.order_status == "Untriggered"
        trigger = (self.trigger_price or None) if waits else None
        left = self.leaves_qty or max((self.qty or 0.0) - (self.cum_exec_qty or 0.0), 0.0)
        if self.market_unit == "quoteCoin" and self.order_type == "Market":
            left = left / trigger if trigger else 0.0
        return OrderRow(
            self.order_id,
            self.updated_time or 0,
            Contract(self.symbol, category or self.category).key,
            0.0 if self.order_status in _CLOSED else sign * left,
            (self.price or None) if self.order_type == "Limit" else None,
            trigger,
            is_stop=waits and self._triggering_move != -sign,
            may_only_reduce=self.reduce_only or self.close_on_trigger or leg == -sign,
            leg=leg,
        )

    @property
    def _triggering_move(self) -> int:
        """1 for a rise, −1 for a fall, and 0 if it is not known. Spot names no direction."""
        trigger, last = self.trigger_price, self.last_price_on_created
        if not trigger or self.stop_order_type == "TrailingStop":  # its trigger only activates it
            return 0
        inferred = (1 if trigger > last else -1) if last else 0
        return {_RISES: 1, _FALLS: -1}.get(self.trigger_direction or 0, inferred)
