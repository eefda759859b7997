"""Candles from the stream and from REST, made into closed bars: each once, and in order."""

from collections.abc import Sequence

import numpy as np

from tailwatch.bybit.wire import Candle
from tailwatch_engine.bars import Bars
from tailwatch_engine.times import round_down

# REST does not mark its unfinished candle. One is final once a later one exists, or this many
# seconds after its end.
SETTLING = 1

_MOST_HELD = 2_000
_FETCHES_BEFORE_GIVING_UP_ON_A_GAP = 3


def bars_of(seconds: int, candles: Sequence[Candle]) -> Bars:
    rows = ((c.start // 1000, c.open, c.high, c.low, c.close, c.volume) for c in candles)
    starts, open_, high, low, close, volume = np.fromiter(rows, (float, 6)).T
    return Bars.of(seconds, starts, close, open=open_, high=high, low=low, volume=volume)


class Assembler:
    """One symbol at one size of bar. It does no I/O: `has_gap` and `is_due` say when to fetch.

    The first final version of a bar stands. Time passing never closes a streamed candle.
    """

    def __init__(self, seconds: int, start: int) -> None:
        self.seconds = seconds
        self.cursor = round_down(start, seconds)  # the end of the last bar passed on
        self.through = 0  # no other bar is expected before this; 0 until history has loaded
        self.bars = self.gaps = self.repeats = self.conflicts = 0
        self._held: dict[int, Candle] = {}  # confirmed, but behind a gap
        self._ready: list[Candle] = []
        self._last: Candle | None = None
        self._fruitless_fetches = 0
        self._reported = 0

    @property
    def has_gap(self) -> bool:
        return not self.through or bool(self._held)

    def is_due(self, now: float) -> bool:
        """Whether a bar that should have closed by this exchange time is missing."""
        return now >= self.through + self.seconds + SETTLING

    def streamed(self, candle: Candle, now: float) -> None:
        """Take a candle from a frame sent at exchange time `now`."""
        start = candle.start // 1000
        if not candle.confirm or candle.start % (1000 * self.seconds) or start > now:
            return
        if start < self.cursor or start in self._held:
            self.repeats += 1
            last = self._last
            self.conflicts += bool(
                last and last.start == candle.start and last.close != candle.close
            )
            return
        if start > self.cursor and not self.has_gap:
            self.gaps += 1
        self._held[start] = candle
        if len(self._held) > _MOST_HELD:
            del self._held[min(self._held)]  # the fetch that closes the gap brings it again
        self._release()

    def fetched(self, candles: Sequence[Candle], now: float, last_trade: float) -> None:
        """Take all that REST had from `cursor` on, oldest first, at exchange time `now`."""
        candles = [
            c for c in candles if c.start % (1000 * self.seconds) == 0 and c.start <= now * 1000
        ]
        newest = candles[-1].start // 1000 if candles else 0
        settled = round_down(int(now) - SETTLING, self.seconds)
        for candle in candles:
            if self.cursor <= candle.start // 1000 < max(newest, settled):
                self._pass_on(self._held.get(candle.start // 1000, candle))
        # Whatever is absent before REST's newest candle never existed.
        self.cursor = max(self.cursor, newest)
        # One from REST's future is dropped too. If it was true, it will be fetched when it is due.
        self._held = {start: c for start, c in self._held.items() if self.cursor <= start <= now}
        self._fruitless_fetches = self._fruitless_fetches + 1 if self._held else 0
        if self._fruitless_fetches >= _FETCHES_BEFORE_GIVING_UP_ON_A_GAP:
            self.cursor, self._fruitless_fetches = min(self._held), 0
        self.through = max(self.through, self.cursor)
        # After it, a bar with no trade may have no candle. The cursor stays behind, so that the
        # next candle shows a gap, and REST is asked once more.
        if last_trade < self.cursor and not self._held:
            self.through = max(self.through, settled)
        self._release()

    def take(self) -> Bars | None:
        """The bars closed since the last call, or None if neither they nor `through` are new."""
        if not self._ready and self.through == self._reported:
            return None
        ready, self._ready, self._reported = self._ready, [], self.through
        return bars_of(self.seconds, ready)

    def _release(self) -> None:
        while self.through and self.cursor in self._held:
            self._pass_on(self._held.pop(self.cursor))
            self._fruitless_fetches = 0

    def _pass_on(self, candle: Candle) -> None:
        self._ready.append(candle)
        self._last = candle
        self.bars += 1
        self.cursor = candle.start // 1000 + self.seconds
        self.through = max(self.through, self.cursor)
