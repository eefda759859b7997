"""A hedge proposal, as it is posted and as the API shows it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final, Literal

from msgspec import Struct

from tailwatch.core.symbols import instrument_key
from tailwatch_engine.risk.hedge_policy import Why

Status = Literal["pending", "delivered", "expired", "withdrawn", "not_posted"]
Reason = Literal["positions", "prices", "no_trade", "undelivered", "unfilled", "storage"]
Kind = Literal["hedge.proposed", "hedge.release_proposed"]
HEDGE: Final = "hedge.proposed"
LIFT: Final = "hedge.release_proposed"

# Bybit's `positionIdx`, by leg. In hedge mode the long leg is 1 here, and the short one −1.
POSITION_INDEX = {0: 0, 1: 1, -1: 2}


class Order(Struct, frozen=True, omit_defaults=True, rename="camel"):
    """A body for Bybit's /v5/order/create. `qty` is in coins, or in dollars if it is inverse."""

    category: str
    symbol: str
    side: Literal["Buy", "Sell"]
    qty: str
    order_type: str | None = None
    price: str | None = None
    time_in_force: str | None = None
    position_idx: int | None = None
    market_unit: str | None = None
    reduce_only: bool | None = None
    order_link_id: str | None = None

    def __str__(self) -> str:
        """A spot market has the symbol of its perpetual, so it is named."""
        return f"{self.side} {self.qty} {self.symbol}" + " spot" * (self.category == "spot")

    @property
    def key(self) -> str:
        return instrument_key(self.symbol, self.category)

    @property
    def quantity(self) -> float:
        """Negative to sell."""
        return float(self.qty) * (1 if self.side == "Buy" else -1)

    @property
    def leg(self) -> int:
        return next(leg for leg, n in POSITION_INDEX.items() if n == (self.position_idx or 0))


class OrderCost(Struct, frozen=True):
    """Null where it is unknown. Funding is negative if it is received.

    `total_usd` is fees and slippage. `beyond_book_usd` is the part of the orders that is past the
    end of the order book, whose slippage is therefore only a least figure.
    """

    total_usd: float | None
    fees_usd: float
    slippage_usd: float | None
    funding_usd_per_day: float | None
    beyond_book_usd: float = 0.0


class MarginChange(Struct, frozen=True):
    """A move is the benchmark's nearest that liquidates, or null if none does."""

    rate_before: float
    rate_after: float
    liquidation_move_before: float | None
    liquidation_move_after: float | None


class HeldPosition(Struct, frozen=True):
    category: str
    symbol: str
    size: float
    entry_price: float | None


class HedgedLimit(Struct, frozen=True):
    """`before` and `after` are in the figure's unit, and `after` is from fresh draws.

    A limit on margin has `max_ratio` or `min_usd`, and null for `max_usd` and `target_usd`.
    """

    measure: str
    horizon: str | None
    confidence: float | None
    scenario: str | None
    max_usd: float | None
    target_usd: float | None
    before: float
    after: float
    max_ratio: float | None = None
    min_usd: float | None = None


class ProposalData(Struct, frozen=True):
    """`orders` is the whole trade from `positions`. Fill at most one proposal for each `key`.

    `limit` is the most broken of `limits`. If not `sufficient`, no allowed trade meets them all,
    and this is the one that comes nearest. `source` is the account, file or portfolio that is
    hedged. `follows` is the key of the latest proposal whose fill `positions` are known to include.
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
    why: str = ""
    cost: OrderCost | None = None
    margin: MarginChange | None = None  # null if the book's margin is not known
    source: str = ""
    follows: str | None = None

    @property
    def quantities(self) -> dict[str, float]:
        """The orders by instrument; negative to sell."""
        return {order.key: order.quantity for order in self.orders}

    @property
    def sizes(self) -> dict[str, float]:
        """`positions` by instrument, with longs and shorts netted."""
        sizes: dict[str, float] = {}
        for position in self.positions:
            key = instrument_key(position.symbol, position.category)
            sizes[key] = sizes.get(key, 0.0) + position.size
        return sizes

    @property
    def summary(self) -> str:
        orders = ", ".join(map(str, self.orders))
        return (orders or "no allowed trade helps") + (
            "" if self.sufficient or not orders else " (not enough)"
        )


class Proposal(Struct, frozen=True):
    id: str
    timestamp: str
    data: ProposalData
    status: Status
    type: Kind = HEDGE


Ending = Literal["lifted", "closed_by_desk", "absorbed", "unexplained"]


class ProposalRecord(Struct, frozen=True):
    """One proposal's life, with its repeats under the same key.

    A hedge is `absorbed` when it has only reduced the desk's own position, and the wait has passed.
    `result_usd` is `gain_usd` less `costs_usd` and `funding_usd`: what the hedge has saved or, if
    negative, cost. Prices and fees are Bybit's own, unless the fill was inferred.
    A hedge is `unexplained` once it has been left to the desk, since its position cannot be traced.
    A lift has no result of its own, since that belongs to the hedges that it lifts.
    """

    id: str
    key: str
    type: Kind
    why: str
    orders: list[Order]
    cost: OrderCost | None
    proposed_at: str
    expires_at: str
    status: Status
    repeats: int = 0
    delivered_at: str | None = None
    filled_share: float = 0.0
    filled_at: str | None = None
    ending: Ending | None = None
    ended_at: str | None = None
    gain_usd: float = 0.0
    costs_usd: float = 0.0
    funding_usd: float = 0.0
    result_usd: float | None = None


class Unneeded(Struct, frozen=True):
    """`orders` would lift a hedge, or its part of `usd` dollars, that is no longer needed."""

    reason: Why
    detail: str
    usd: float
    orders: list[Order]
    is_posted: bool


class OwnHedge(Struct, frozen=True):
    """By instrument, in Bybit's quantities; negative when short.

    `held` is the part of each position that is Tailwatch's hedge. `netted` has only made one of the
    desk's own positions smaller. `result_usd` is of every hedge so far. `doubt` says why a hedge
    is not being lifted, or has been left to the desk.
    """

    held: dict[str, float]
    netted: dict[str, float]
    result_usd: float | None  # null while a hedge that is held has no price
    unneeded: Unneeded | None
    doubt: str | None = None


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
    own: Mapping[str, OwnHedge] = field(default_factory=dict)
    records: Mapping[str, Sequence[ProposalRecord]] = field(default_factory=dict)  # oldest first

    @classmethod
    def joined(cls, parts: Sequence["HedgingState"]) -> "HedgingState":
        return cls(
            {name: each for part in parts for name, each in part.latest.items()},
            frozenset(name for part in parts for name in part.standing),
            {name: each for part in parts for name, each in part.blocked.items()},
            unhedged={name: each for part in parts for name, each in part.unhedged.items()},
            own={name: each for part in parts for name, each in part.own.items()},
            records={name: each for part in parts for name, each in part.records.items()},
        )
