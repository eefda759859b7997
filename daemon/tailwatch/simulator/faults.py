"""What the simulated exchange can be told to get wrong."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from tailwatch.bybit.wire import Candle


@dataclass
class Faults:
    muted: set[str] = field(default_factory=set)  # topics or whole symbols: subscribed, but silent
    refused: set[str] = field(default_factory=set)  # topics
    broken_history: set[str] = field(default_factory=set)  # symbols whose klines give an error
    rest_statuses: deque[int] = field(default_factory=deque)  # HTTP statuses for the next requests
    handshake_statuses: deque[int] = field(default_factory=deque)
    stalled_handshakes: int = 0  # the next ones are never answered
    # Gives the frames to send in place of a data frame: none, duplicates, earlier ones, or garbage.
    tamper: Callable[[dict[str, Any]], Iterable[object]] | None = None
    delivery_times: dict[str, int] = field(default_factory=dict)  # symbols about to be delisted
    delisted: set[str] = field(default_factory=set)
    quiet: set[str] = field(default_factory=set)  # symbols: no trades, and other frames seldom
    # By symbol, each as a share of the last price: how far from it these lie.
    block_trades: dict[str, float] = field(default_factory=dict)
    mark_gaps: dict[str, float] = field(default_factory=dict)
    index_gaps: dict[str, float] = field(default_factory=dict)
    # Between an order book's levels, as a share of the price; by category and symbol.
    level_spacings: dict[tuple[str, str], float] = field(default_factory=dict)
    funding_rates: dict[str, float] = field(default_factory=dict)  # in place of the usual one
    # By option: fields of its ticker to send in place of the true ones.
    option_fields: dict[str, dict[str, str]] = field(default_factory=dict)
    # By symbol: what a closed candle becomes on the stream. REST still gives the true one.
    misstated: dict[str, Callable[[Candle], Candle]] = field(default_factory=dict)
    deaf: bool = False  # the socket stays open, and answers nothing
    failing_urls: str = ""  # a request whose path and query hold this text gets an error
