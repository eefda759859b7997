"""The price between closes, with wild prints capped until something confirms them."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from tailwatch_engine.core.times import MINUTE

# An ordinary print may go this far beyond its reference prices: about the width of a spread.
SLACK = 0.0002
# A move needs this many successive matches. All the fills of one order share a time, so count once.
CONFIRMING_MATCHES = 3
# A mark price older than this many seconds cannot confirm a trade. A last trade older than this is
# replaced by a mark that is far from it.
MOST_MARK_AGE = 10.0
DISTANT_MARK = 0.0025

_MINUTES_KEPT = 180
_BELOW, _ABOVE = 1 - SLACK, 1 + SLACK


@dataclass(frozen=True)
class Quote:
    """A symbol's confirmed price, and its recent extremes as (minute's start, high, low)."""

    time: float
    price: float
    minutes: tuple[tuple[int, float, float], ...] = ()

    def extremes_since(self, start: int) -> tuple[float, float]:
        high = low = self.price
        for minute, minute_high, minute_low in reversed(self.minutes):
            if minute < start:
                break
            high, low = max(high, minute_high), min(low, minute_low)
        return high, low


class PriceFilter:
    """Turns one symbol's trades and marks into a price that one wild print cannot move.

    A print is capped to the range of three reference prices: the price so far, the mark price, and
    the least extreme of the last three matches. A real crash passes as soon as either of the last
    two follows it. Times are the exchange's, in seconds.
    """

    def __init__(self) -> None:
        self._price: float | None = None
        self._time = 0.0
        self._matches: deque[float] = deque(maxlen=CONFIRMING_MATCHES)
        self._match_time = 0.0
        self._mark = 0.0
        self._mark_time = -MOST_MARK_AGE
        self._minutes: deque[tuple[int, float, float]] = deque(maxlen=_MINUTES_KEPT)

    def trade(self, time: float, price: float) -> None:
        self.trades([(time, price)])

    def trades(self, prints: Iterable[tuple[float, float]]) -> None:
        """(time, price) of each, in order. This is the hot path of a flood."""
        matches, latest = self._matches, self._match_time
        # Locals, for speed. While `price` is non-zero, `_commit` has yet to copy them to `self`.
        price = high = low = minute_ends = 0.0
        for time, printed in prints:
            if time > latest or not matches:
                matches.append(printed)
            elif time == latest:
                matches[-1] = printed
            else:
                continue
            if time < minute_ends and price * _BELOW <= printed <= price * _ABOVE:
                # This near the price so far, it is ordinary whatever the other references are.
                price, latest = printed, time
                if printed > high:
                    high = printed
                elif printed < low:
                    low = printed
                continue
            if price:
                self._commit(latest, price, high, low)
            latest = time
            self._settle(time, printed)
            if self._price is not None:
                price, (minute, high, low) = self._price, self._minutes[-1]
                minute_ends = minute + MINUTE
        if price:
            self._commit(latest, price, high, low)
        self._match_time = latest

    def _commit(self, time: float, price: float, high: float, low: float) -> None:
        self._price, self._time = price, max(self._time, time)
        self._minutes[-1] = (self._minutes[-1][0], high, low)

    def mark(self, time: float, price: float) -> None:
        if time < self._mark_time:
            return
        self._mark, self._mark_time = price, time
        last = self._matches[-1] if self._matches else price
        overtaken = time - self._match_time > MOST_MARK_AGE and abs(last / price - 1) > DISTANT_MARK
        self._settle(time, price if overtaken else last)

    @property
    def time(self) -> float:
        """Of the latest trade or mark. An earlier one of its kind is ignored."""
        return max(self._match_time, self._mark_time)

    def quote(self) -> Quote | None:
        """None until a price has been confirmed by a mark, or by three matches."""
        return None if self._price is None else Quote(self._time, self._price, tuple(self._minutes))

    def _settle(self, time: float, printed: float) -> None:
        references = [] if self._price is None else [self._price]
        if time - self._mark_time <= MOST_MARK_AGE:
            references.append(self._mark)
        floors, ceilings = references, references
        if len(self._matches) == CONFIRMING_MATCHES:
            floors, ceilings = [*references, max(self._matches)], [*references, min(self._matches)]
        if not floors:
            return
        floor, ceiling = min(floors), max(ceilings)
        ordinary = floor * _BELOW <= printed <= ceiling * _ABOVE
        price = self._price = printed if ordinary else min(max(printed, floor), ceiling)
        self._time = max(self._time, time)
        minute = int(self._time // MINUTE) * MINUTE
        if self._minutes and self._minutes[-1][0] == minute:
            _, high, low = self._minutes[-1]
            self._minutes[-1] = (minute, max(high, price), min(low, price))
        else:
            self._minutes.append((minute, price, price))
