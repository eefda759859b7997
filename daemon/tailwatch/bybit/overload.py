"""Noticing that frames come faster than they are read, and then reading only the latest trades."""

import fcntl
import sys
import termios
from collections import deque

from tailwatch.bybit.wire import TRADES_OPENING
from tailwatch_engine.data.price_filter import CONFIRMING_MATCHES

_BACKLOG_BYTES = 16_384
# Seconds for which frames must have been backed up.
_COALESCE_AFTER, _HOPELESS_AFTER = 0.25, 5.0
_RELEASE_EVERY = 0.02
_MOST_TOPICS = 1_000


def unread_bytes(descriptor: int) -> int:
    """What the kernel holds for a socket; 0 once it is closed."""
    if descriptor < 0:
        return 0
    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)


class Overload:
    """Candles, marks and acks are never held, so no bar is lost. Times are monotonic."""

    def __init__(self) -> None:
        self.coalescing = self.hopeless = False
        self.dropped = 0
        self._held: dict[bytes, deque[bytes]] = {}
        self._backed_up: float | None = None  # since when
        self._released = 0.0

    def reset(self) -> None:
        self.coalescing = self.hopeless = False
        self._held, self._backed_up = {}, None

    def note(self, backlog: int, now: float) -> list[bytes]:
        """Gives the held frames that are due to be read."""
        self._backed_up = None if backlog < _BACKLOG_BYTES else self._backed_up or now
        lasted = now - (self._backed_up or now)
        self.coalescing, self.hopeless = lasted > _COALESCE_AFTER, lasted > _HOPELESS_AFTER
        if self.coalescing and now - self._released < _RELEASE_EVERY:
            return []
        held, self._held, self._released = self._held, {}, now
        return [raw for frames in held.values() for raw in frames]

    def holds(self, raw: bytes) -> bool:
        """Hold a frame of trades unread. Enough are kept on each topic to confirm a crash."""
        if not raw.startswith(TRADES_OPENING) or len(self._held) >= _MOST_TOPICS:
            return False
        topic = raw[: raw.find(b'"', len(TRADES_OPENING))]
        if not (frames := self._held.get(topic)):
            frames = self._held[topic] = deque(maxlen=CONFIRMING_MATCHES)
        self.dropped += len(frames) == CONFIRMING_MATCHES
        frames.append(raw)
        return True
