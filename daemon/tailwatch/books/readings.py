"""One holding of an account, as the private stream and REST each report it."""

import math
from collections import deque
from dataclasses import dataclass, replace

from tailwatch.core.account_data import PositionRow

# Seconds by which REST may trail a push before that counts as a disagreement.
REST_TRAILS = 0.25
# A reply that is a placeholder lists nothing, so an absence must last this long to be believed.
PLACEHOLDER_LASTS = 5.0

_PUSHES_KEPT = 1_000


@dataclass(frozen=True)
class Reading:
    """`seq` and `time` are Bybit's. Both are 0 for a balance by REST, and for an absence."""

    size: float = 0.0
    entry_price: float | None = None
    seq: int = 0
    time: int = 0
    came: float = -math.inf  # monotonic: when it was pushed, or when REST was asked
    row: PositionRow | None = None  # all that Bybit said of a position

    def has_size_of(self, other: "Reading") -> bool:
        return math.isclose(self.size, other.size, rel_tol=1e-7, abs_tol=1e-12)

    def follows(self, other: "Reading") -> bool:
        """Whether Bybit's numbers show this to be the later one. They may show neither."""
        if self.seq and other.seq and self.seq != other.seq:
            return self.seq > other.seq
        return self.time > other.time > 0


class HoldingReadings:
    """Either source may be up to `max_lag` seconds behind the other.

    A position has a sequence number and a time, which say which source is ahead. A balance from
    REST has neither, and nor has a closed position, which is simply not listed. For those, REST is
    taken to be behind if it gives a size that the stream gave earlier, and otherwise ahead.
    """

    def __init__(self, max_lag: float) -> None:
        self.newest = Reading()
        self.by_rest = Reading()  # `came` is when REST was first asked and gave this size
        self.disputed = False
        self._max_lag = max_lag
        # From the last size that REST is known to have reached, to the latest push.
        self._pushes: deque[Reading] = deque([Reading()], maxlen=_PUSHES_KEPT)
        self._rest_is_ahead = False
        self._rest_changed_by = 0  # Bybit's time at that first reply

    @property
    def by_stream(self) -> Reading:
        return self._pushes[-1]

    @property
    def is_confirmed(self) -> bool:
        return self.by_rest.has_size_of(self.by_stream)

    def begin_with(self, reading: Reading) -> None:
        """Start from REST's reading, for a holding that the stream has not reported."""
        self.newest = self.by_rest = reading
        self._pushes = deque([replace(reading, came=-math.inf)], maxlen=_PUSHES_KEPT)
        self.disputed = self._rest_is_ahead = False

    def pushed(self, reading: Reading, made: int, stated_at: int) -> bool:
        """True if it changes the size.

        `made` is Bybit's time on the push, and `stated_at` its time on the latest REST reply.
        """
        last = self.by_stream
        if last.follows(reading):
            return False
        if resized := not reading.has_size_of(last):
            self._pushes.append(reading)
        else:
            self._pushes[-1] = replace(reading, came=last.came)
        if self.is_confirmed:
            self.disputed = self._rest_is_ahead = False
        elif self._rest_is_ahead:
            if not (reading.follows(self.by_rest) or made > self._rest_changed_by):
                return resized
            self.disputed = self._rest_is_ahead = False
        # REST was read after this push was made, and did not show it.
        self.disputed |= not self.is_confirmed and _predates(made, stated_at)
        self.newest = reading
        return resized

    def stated(self, reading: Reading, time: int, unbroken_since: float, *, is_blank: bool) -> None:
        """REST answered at Bybit's `time`. No push has been missed since `unbroken_since`.

        `is_blank` says that the statement lists nothing at all. That is far more often an outage
        than an emptied account, so only a push can confirm it.
        """
        asked, last = reading.came, self.by_stream
        if reading.has_size_of(self.by_rest):
            reading = replace(reading, came=self.by_rest.came)
        else:
            self._rest_changed_by = time
        self.by_rest = reading
        if self.is_confirmed:
            self._agree(reading, asked)
            return
        waited = asked - max(reading.came, last.came)
        self._rest_is_ahead = not self._is_behind(reading, asked, unbroken_since)
        if not self._rest_is_ahead:
            self.newest = last
            self.disputed = not self._only_trails(reading, asked, time)
        elif is_blank:
            self.disputed = True
        elif waited > self._max_lag:  # the stream's push is too late to be still coming
            self.begin_with(reading)
        else:
            self.disputed = True
            if reading.size or reading.follows(last) or waited >= PLACEHOLDER_LASTS:
                self.newest = reading

    def _agree(self, reading: Reading, asked: float) -> None:
        last = self.by_stream
        self.disputed = self._rest_is_ahead = False
        self.newest = self._pushes[-1] = (
            last if last.follows(reading) or not reading.time else replace(reading, came=last.came)
        )
        # If the holding had this size earlier too, REST may be showing that earlier state, so keep
        # the pushes since.
        earlier = list(self._pushes)[:-1]
        if asked - last.came > self._max_lag or not any(map(reading.has_size_of, earlier)):
            self._pushes = deque([self.newest], maxlen=_PUSHES_KEPT)

    def _is_behind(self, reading: Reading, asked: float, unbroken_since: float) -> bool:
        last = self.by_stream
        if last.follows(reading) or reading.follows(last):
            return last.follows(reading)
        if last.came < unbroken_since:
            # A later push may have been missed, so REST wins once it has had time to catch up.
            return asked - last.came <= self._max_lag
        # Soon after a break, REST may give a size from during the break, which was never pushed.
        return asked - unbroken_since <= self._max_lag or any(
            map(reading.has_size_of, self._pushes)
        )

    def _only_trails(self, reading: Reading, asked: float, time: int) -> bool:
        """Whether every push that REST lacks is too recent for REST to show it yet."""
        for push in reversed(self._pushes):
            if push.has_size_of(reading):
                return True
            if push.came <= asked - REST_TRAILS or _predates(push.time, time):
                break
        return False


def _predates(made: int, stated_at: int) -> bool:
    """Whether a statement should show a push, by Bybit's times on the two."""
    return 0 < made < stated_at - 1000 * REST_TRAILS
