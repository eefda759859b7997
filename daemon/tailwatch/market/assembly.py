"""Candles from the stream and from REST, made into closed bars: in order, and mended if wrong."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from tailwatch.core.market_data import Candle
from tailwatch.market.candle_check import CandleCheck
from tailwatch_engine.core.times import MINUTE, round_down
from tailwatch_engine.data.bars import Bars

# REST does not mark its unfinished candle. One is final once a later one exists, or this many
# seconds after its end.
SETTLING = 1

# A bar counts as checked once REST has returned it this long after its end. A request is made just
# for checking only when the oldest unchecked bar has waited longer still, and it covers a limited
# number of bars.
_FINAL_AFTER, _AUDIT_AFTER, _MOST_UNCHECKED = MINUTE, 5 * MINUTE, 200
_CHECKED_KEPT = 5

_MOST_HELD = 2_000
_FETCHES_BEFORE_GIVING_UP_ON_A_GAP = 3


def bars_of(seconds: int, candles: Sequence[Candle]) -> Bars:
    starts, open_, high, low, close, volume = (
        np.fromiter(map(attrgetter(name), candles), float, len(candles))
        for name in ("start", "open", "high", "low", "close", "volume")
    )
    return Bars.of(seconds, starts // 1000, close, open=open_, high=high, low=low, volume=volume)


class BarAssembler:
    """One symbol at one size of bar. It does no I/O: `has_gap` and `is_due` say when to fetch.

    A streamed candle is never closed merely because time has passed. If it contradicts the trades
    received, it waits for REST. Where the two sources differ REST wins, unless the trades confirm
    the stream's version alone. REST can lag too, so a bar that it gives against the trades is asked
    for again, at growing intervals. A corrected bar is passed on again.
    """

    def __init__(
        self, seconds: int, start: int, candle_check: Callable[[], CandleCheck] = CandleCheck
    ) -> None:
        """The bars before `start` are stored already, but may not have been checked."""
        self.seconds = seconds
        self.cursor = round_down(start, seconds)  # the end of the last bar passed on
        self.through = 0  # no other bar is expected before this; 0 until history has loaded
        self.bars = self.gaps = self.repeats = self.conflicts = 0
        self.disputed = False  # the stream has restated a bar, and REST should say which is true
        self._candle_check = candle_check
        self._checked = 0  # the end of the last bar that REST has checked
        self._ask_again_at = 0.0  # set while REST contradicts the trades
        self._held: dict[int, Candle] = {}  # confirmed, but behind a gap or suspect
        self._suspect: set[int] = set()
        self._recent: dict[int, Candle] = {}  # as last passed on
        self._ready: dict[int, Candle] = {}
        self._fruitless_fetches = 0
        self._reported = 0

    @property
    def unchecked_from(self) -> int:
        """Where a fetch should start."""
        return max(self._checked, self.cursor - _MOST_UNCHECKED * self.seconds)

    def wants_audit(self, now: float) -> bool:
        """Whether REST should be asked for bars that are in use, but that it has not checked."""
        if self._ask_again_at:
            return now >= self._ask_again_at
        waited = now - self._checked - _FINAL_AFTER
        return self._checked < self.cursor and waited >= max(self.seconds, _AUDIT_AFTER)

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
            self._restated(start, candle)
            return
        if start > self.cursor and not self.has_gap:
            self.gaps += 1
        self._held[start] = candle
        if self._candle_check().contradicts(candle, self.seconds):
            self._suspect.add(start)
        if len(self._held) > _MOST_HELD:
            del self._held[min(self._held)]  # the fetch that closes the gap brings it again
            self._suspect &= self._held.keys()
        self._release()

    def unanswered(self) -> None:
        """REST has failed, so accept the suspect candles. They are checked later."""
        self._suspect.clear()
        self._release()

    def fetched(self, candles: Sequence[Candle], now: float, last_trade: float) -> None:
        """Take REST's candles from `unchecked_from` on, oldest first, at exchange time `now`."""
        candles = [
            c for c in candles if c.start % (1000 * self.seconds) == 0 and c.start <= now * 1000
        ]
        newest = candles[-1].start // 1000 if candles else 0
        settled = round_down(int(now) - SETTLING, self.seconds)
        final = {s: c for c in candles if (s := c.start // 1000) < max(newest, settled)}
        doubted = self._doubted(final, newest)
        for start in doubted & final.keys():
            final[start] = self._candle_check().completed(final[start], self.seconds)
        self._check(final)
        fresh = {start: c for start, c in final.items() if start >= self.cursor}
        # A candle that the stream has confirmed exists, though REST leaves it out.
        for start, held in self._held.items():
            if start >= self.cursor and (start < newest or start in fresh):
                fresh[start] = self._better(held, fresh.get(start))
        self._pass_on(fresh)
        # A bar that REST omits before its newest candle had no trades, and will never come.
        self.cursor = max(self.cursor, newest)
        # Candles dated after REST's own time are dropped too. A real one is fetched again when it
        # is due.
        self._held = {start: c for start, c in self._held.items() if self.cursor <= start <= now}
        self._suspect &= self._held.keys()
        self._fruitless_fetches = self._fruitless_fetches + 1 if self._held else 0
        if self._fruitless_fetches >= _FETCHES_BEFORE_GIVING_UP_ON_A_GAP:
            self.cursor, self._fruitless_fetches = min(self._held), 0
            self._suspect.discard(self.cursor)
        self.through = max(self.through, self.cursor)
        # After it, a bar with no trade may have no candle. The cursor stays behind, so that the
        # next candle shows a gap, and REST is asked once more.
        if last_trade < self.cursor and not self._held:
            self.through = max(self.through, settled)
        if final:
            old_enough = round_down(int(now) - _FINAL_AFTER, self.seconds)
            self._checked = max(self._checked, min(self.cursor, old_enough, *doubted))
        since_end = now - max(doubted, default=0) - self.seconds
        self._ask_again_at = now + min(since_end, _AUDIT_AFTER) if doubted else 0.0
        self.disputed = False
        self._release()
        self._forget()

    def take(self) -> Bars | None:
        """The bars closed or corrected since the last call. None if there is nothing new."""
        if not self._ready and self.through == self._reported:
            return None
        ready, self._ready, self._reported = self._ready, {}, self.through
        return bars_of(self.seconds, [ready[start] for start in sorted(ready)])

    def _restated(self, start: int, candle: Candle) -> None:
        """Handle a confirmed candle for a time that the cursor has passed, or that is waiting."""
        known = self._held.get(start) or self._recent.get(start)
        if known and _same(known, candle):
            return
        if known:
            self.conflicts += 1
        elif start < min(self._recent, default=self.cursor):
            return  # too old to be compared
        confirms = self._candle_check().confirms
        better = confirms(candle, self.seconds) and not (known and confirms(known, self.seconds))
        if start in self._held:
            self._suspect.add(start)
            if better:
                self._held[start] = candle
            return
        self._checked, self.disputed = min(self._checked, start), True
        if better:
            self._ready[start] = self._recent[start] = candle

    def _doubted(self, fetched: dict[int, Candle], newest: int) -> set[int]:
        """The starts of the unchecked bars that REST leaves out, or gives against the trades."""
        check = self._candle_check()

        def is_doubted(start: int) -> bool:
            candle = fetched.get(start)
            return check.contradicts(candle, self.seconds) if candle else start < newest

        traded = check.traded_bars(self.seconds)
        return {start for start in traded if start >= self.unchecked_from and is_doubted(start)}

    def _check(self, fetched: dict[int, Candle]) -> None:
        """Correct the bars already passed on where REST differs, and add any that were absent."""
        first, cursor = self.unchecked_from, self.cursor
        for start, candle in fetched.items():
            if first <= start < cursor:
                known = self._recent.get(start)
                if (better := self._better(known, candle)) is not known:
                    self._ready[start] = self._recent[start] = better

    def _better(self, known: Candle | None, fetched: Candle | None) -> Candle:
        """Only the stream's candles are confirmed, and only those from trades have NaN volume."""
        if not (known and fetched) or _same(known, fetched):
            either = known or fetched
            assert either
            return either
        self.conflicts += 1
        check = self._candle_check()
        if math.isnan(fetched.volume) and not check.contradicts(known, self.seconds):
            return known
        if math.isnan(known.volume) and not fetched.volume:
            return known
        stands = check.confirms(known, self.seconds) and not check.confirms(fetched, self.seconds)
        return known if known.confirm and stands else fetched

    def _release(self) -> None:
        while self.through and self.cursor in self._held and self.cursor not in self._suspect:
            self._pass_on({self.cursor: self._held.pop(self.cursor)})
            self._fruitless_fetches = 0
        if len(self._recent) > 2 * _MOST_UNCHECKED:
            self._forget()

    def _forget(self) -> None:
        oldest = self.unchecked_from - _CHECKED_KEPT * self.seconds
        self._recent = {start: c for start, c in self._recent.items() if start >= oldest}

    def _pass_on(self, candles: dict[int, Candle]) -> None:
        """By their starts, none of which is before the cursor."""
        if candles:
            self._ready |= candles
            self._recent |= candles
            self.bars += len(candles)
            self.cursor = max(candles) + self.seconds
            self.through = max(self.through, self.cursor)


def _same(one: Candle, other: Candle) -> bool:
    return replace(one, confirm=other.confirm) == other
