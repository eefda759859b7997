"""A hedge proposal, as it is posted and as the API shows it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from msgspec import Struct

from tailwatch.core.symbols import instrument_key

Status = Literal["pending", "delivered", "expired", "withdrawn", "not_posted"]
Reason = Literal["positions", "prices", "no_trade", "undelivered", "unfilled", "storage"]


class Order(Struct, frozen=True):
    """In Bybit's own terms: `qty` is in coins, or in dollars for an inverse contract."""

    category: str
    symbol: str
    side: Literal["Buy", "Sell"]
    qty: str


class HeldPosition(Struct, frozen=True):
    category: str
    symbol: str
    size: float
    entry_price: float | None


class HedgedLimit(Struct, frozen=True):
    """In dollars. `after` is from draws that the search for the hedge never saw."""

    measure: str
    horizon: str
    confidence: float | None
    scenario: str | None
    max_usd: float
    target_usd: float
    before: float
    after: float


class ProposalData(Struct, frozen=True):
    """`orders` is the whole trade from `positions`. Fill at most one proposal for each `key`.

    `limit` is the most broken of `limits`. If not `sufficient`, no allowed trade meets them all,
    and this is the one that comes nearest.
    """

    portfolio: str
    expires_at: str
    orders: list[Order]
    key: str
    sufficient: bool
    limit: HedgedLimit
    limits: list[HedgedLimit]
    positions: list[HeldPosition]
    positions_version: str

    @property
    def quantities(self) -> dict[str, float]:
        """The orders by instrument; negative to sell."""
        return {
            instrument_key(o.symbol, o.category): float(o.qty) * (1 if o.side == "Buy" else -1)
            for o in self.orders
        }

    @property
    def sizes(self) -> dict[str, float]:
        """`positions` by instrument, with longs and shorts netted."""
        sizes: dict[str, float] = {}
        for position in self.positions:
            key = instrument_key(position.symbol, position.category)
            sizes[key] = sizes.get(key, 0.0) + position.size
        return sizes

    def shares_between(self, then: Mapping[str, float], now: Mapping[str, float]) -> list[float]:
        """How much of each order a change of sizes would amount to."""
        return [(now.get(k, 0) - then.get(k, 0)) / size for k, size in self.quantities.items()]

    @property
    def summary(self) -> str:
        orders = ", ".join(f"{order.side} {order.qty} {order.symbol}" for order in self.orders)
        return (orders or "no allowed trade helps") + (
            "" if self.sufficient or not orders else " (not enough)"
        )


class Proposal(Struct, frozen=True):
    id: str
    timestamp: str
    data: ProposalData
    status: Status


class Unhedged(Struct, frozen=True):
    """A limit has been broken for `seconds` beyond `hold`, with no proposal that can be filled."""

    reason: Reason
    detail: str
    seconds: float


@dataclass(frozen=True)
class HedgingState:
    """By portfolio, for those with limits while hedging is on."""

    latest: Mapping[str, Proposal] = field(default_factory=dict)
    standing: frozenset[str] = frozenset()  # whose latest is still one to act on
    blocked: Mapping[str, str] = field(default_factory=dict)  # why none could be made; or empty
    posts: Mapping[str, int] = field(default_factory=dict)  # by result
    unhedged: Mapping[str, Unhedged] = field(default_factory=dict)
