"""The scheduled events at which prices jump: US releases, and the weekly reopening of futures."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

from tailwatch_engine.core.times import DAY, WEEK, round_down

NEW_YORK = ZoneInfo("America/New_York")
REOPENING = "futures_reopen"
_REOPENS_AT = 18  # o'clock on Sunday, in New York
_FIRST_SUNDAY_NOON = 3 * DAY + DAY // 2  # after the epoch, in UTC


@dataclass(frozen=True, order=True)
class Event:
    time: int
    kind: str


@dataclass(frozen=True)
class Calendar:
    """The default has no event at all. Make any other with `of`."""

    dated: tuple[Event, ...] = ()  # in order
    has_reopenings: bool = False

    @classmethod
    def of(cls, events: Iterable[Event]) -> Self:
        """These events, and the reopening of futures on every Sunday."""
        return cls(tuple(sorted(set(events))), has_reopenings=True)

    def between(self, start: int, end: int) -> list[Event]:
        """From `start` until before `end`, in order."""
        first, last = (bisect_left(self.dated, t, key=lambda e: e.time) for t in (start, end))
        found = set(self.dated[first:last])
        if self.has_reopenings:
            noons = range(round_down(start, WEEK) + _FIRST_SUNDAY_NOON, end, WEEK)
            days = (datetime.fromtimestamp(noon, NEW_YORK) for noon in noons)
            times = (int(day.replace(hour=_REOPENS_AT).timestamp()) for day in days)
            found |= {Event(time, REOPENING) for time in times if start <= time < end}
        return sorted(found)

    def next_after(self, time: float) -> Event | None:
        """Within a week and a day, which always holds a reopening."""
        return next(iter(self.between(int(time) + 1, int(time) + WEEK + DAY)), None)
