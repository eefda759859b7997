"""What the simulated exchange can be told to get wrong."""

from collections import deque
from dataclasses import dataclass, field


@dataclass
class Faults:
    muted: set[str] = field(default_factory=set)  # topics or whole symbols: subscribed, but silent
    refused: set[str] = field(default_factory=set)  # topics
    broken_history: set[str] = field(default_factory=set)  # symbols whose klines give an error
    rest_statuses: deque[int] = field(default_factory=deque)  # HTTP statuses for the next requests
    handshake_statuses: deque[int] = field(default_factory=deque)
    deaf: bool = False  # the socket stays open, and answers nothing
    failing_urls: str = ""  # a request whose path and query hold this text gets an error
