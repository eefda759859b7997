"""How fast a symbol trades, and whether its short waits come in runs."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.concordance import kendall_at_lag

RATE_SECONDS, DURATIONS = 60, 1_000

_FEWEST_SECONDS, _FEWEST_DURATIONS = 10, 100


@dataclass(frozen=True)
class PaceReading:
    """None is unknown: too little has been seen."""

    rate: float | None  # trades a second, over the last minute's whole seconds
    concordance: float | None  # Kendall's τ of each duration with the next, over the last 1,000


class TradePace:
    """Trades that share a time are one order's fills.

    All count in the rate, but as one duration.
    """

    def __init__(self) -> None:
        self._counts: dict[int, int] = {}  # by second
        self._durations: deque[int] = deque(maxlen=DURATIONS)
        self._latest: int | None = None
        self._first_second = 0  # the first that was seen whole

    def update(self, times: Sequence[int]) -> None:
        """Take some trades' times, in epoch milliseconds. A late one ends no duration."""
        if not times:
            return
        latest = self._latest
        if latest is None:
            latest = times[0]
            self._first_second = latest // 1000 + 1
        for time in times:
            if time > latest:
                self._durations.append(time - latest)
                latest = time
        self._latest, counts = latest, self._counts
        first, last = times[0] // 1000, times[-1] // 1000
        seconds = {last: len(times)} if first == last else Counter([t // 1000 for t in times])
        for second, count in seconds.items():
            counts[second] = counts.get(second, 0) + count
        if len(counts) > RATE_SECONDS + 1:
            self._counts = dict(sorted(counts.items())[-RATE_SECONDS - 1 :])

    def interrupt(self) -> None:
        """Say that trades may have been missed, so that the gap is not taken for a lull."""
        self._latest = None
        self._counts.clear()

    def read(self, now: float) -> PaceReading:
        """At `now`, in epoch seconds of the exchange. It sorts, so call it seldom."""
        if self._latest is None:
            return PaceReading(None, None)
        end = max(int(now), self._latest // 1000)
        start = max(end - RATE_SECONDS, self._first_second)
        trades = sum(count for second, count in self._counts.items() if start <= second < end)
        durations = np.array(self._durations, dtype=float)
        return PaceReading(
            trades / (end - start) if end - start >= _FEWEST_SECONDS else None,
            kendall_at_lag(durations, 1) if len(durations) >= _FEWEST_DURATIONS else None,
        )
