"""When the slow figures are worked out: in small pieces, between one refresh and the next."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from tailwatch_engine.monitor.moment import Moment, Slow
from tailwatch_engine.monitor.slow_passes import Crashes, Details, Ladder, Pass, SlowFigures
from tailwatch_engine.monitor.snapshot import AWAITED, SlowStatus, Snapshot

_Figures = TypeVar("_Figures")


@dataclass(frozen=True)
class _Budget:
    """Shares of a core, and seconds from one pass's prices to the start of the next."""

    share: float
    outdated_share: float  # once positions have changed; no pass ever takes more
    soonest: float = 0.0
    latest: float = math.inf

    def wait(self, cost: float, *, is_outdated: bool) -> float:
        usual = min(max(cost / self.share, self.soonest), self.latest)
        return max(cost / self.outdated_share, 0.0 if is_outdated else usual)


_STRESS = _Budget(share=0.1, outdated_share=0.5, latest=1.4)
_LADDER = _Budget(share=0.03, outdated_share=0.15, soonest=3.0)
_CRASHES = _Budget(share=0.02, outdated_share=0.15, soonest=2.0, latest=10.0)
_SLICE = 0.01  # seconds of processor time, so that on a busy machine a pass still moves on
_OLDEST_OUTDATED = 30.0  # seconds, after which a figure of earlier positions is withdrawn
_LEAST_REST = 0.25  # of the time that a pass took, so that on a busy machine the others get a turn


@dataclass(frozen=True)
class Taken:
    """When a moment's prices were taken, and which portfolios were then in doubt."""

    monotonic: float = -math.inf
    wall: float | None = None
    in_doubt: frozenset[str] = frozenset()


class _Passes(Generic[_Figures]):
    """One kind of pass, made again and again."""

    def __init__(self, budget: _Budget) -> None:
        self.taken = Taken()  # of the last that ended
        self._budget, self._cost, self._rested_at = budget, 0.0, 0.0
        self._running: tuple[Pass[_Figures], Taken] | None = None

    def due_at(self, latest: Taken, statuses: list[SlowStatus], *, is_awaited: bool) -> float:
        if self._running:
            return 0.0
        if latest == self.taken:
            return math.inf
        if is_awaited or any(status.absent for status in statuses):
            return 0.0
        is_outdated = any(status.outdated for status in statuses)
        wait = self._budget.wait(self._cost, is_outdated=is_outdated)
        return max(self.taken.monotonic + wait, self._rested_at)

    def work(self, start: Callable[[], Pass[_Figures]], latest: Taken) -> _Figures | None:
        """Go on with the pass, or start one. Gives its figures if it has ended."""
        if not self._running:
            self._running, self._cost, self._started = (start(), latest), 0.0, time.monotonic()
        (running, taken), began = self._running, time.thread_time()
        try:
            while time.thread_time() - began < _SLICE:
                next(running)
        except StopIteration as end:
            figures: _Figures = end.value
            self._running, self.taken, now = None, taken, time.monotonic()
            self._rested_at = now + _LEAST_REST * (now - self._started)
            return figures
        finally:
            self._cost += time.thread_time() - began
        return None


class SlowWork:
    """`snapshot` joins the latest moment's prompt figures with the latest slow ones."""

    def __init__(self) -> None:
        self._slow = Slow()
        self.stress = _Passes[dict[int, SlowFigures[Details]]](_STRESS)
        self.crashes = _Passes[SlowFigures[Crashes]](_CRASHES)
        self.ladders = _Passes[dict[int, SlowFigures[Ladder]]](_LADDER)

    def follow(self, moment: Moment, taken: Taken) -> None:
        self._moment, self._taken = moment, taken
        self.snapshot: Snapshot = moment.snapshot(self._slow)
        is_old = taken.monotonic - self.stress.taken.monotonic > _OLDEST_OUTDATED
        if is_old and any(h.stress.outdated for h in self.snapshot.horizons):
            self._slow = replace(self._slow, stress={})
            self.snapshot = moment.snapshot(self._slow)
        is_old = taken.monotonic - self.crashes.taken.monotonic > _OLDEST_OUTDATED
        if is_old and self.snapshot.crash_status.outdated:
            self._slow = replace(self._slow, crashes=None)
            self.snapshot = moment.snapshot(self._slow)

    def note_doubts(self, portfolios: frozenset[str]) -> None:
        """Of the latest moment. They stay with the slow figures that are made from it."""
        self._taken = replace(self._taken, in_doubt=portfolios)

    @property
    def due_at(self) -> float:
        """The monotonic time from which `work` has something to do."""
        return min(self._stress_due_at, self._crashes_due_at, self._ladders_due_at)

    def work(self) -> bool:
        """For one slice, or a piece beyond it. True if `snapshot` has changed."""
        moment, slow, now = self._moment, self._slow, time.monotonic()
        # A book's first crashes come before the renewal of stress, since readiness waits for them.
        is_first = self.snapshot.crash_status.absent and self._crashes_due_at < self._stress_due_at
        if self._stress_due_at <= now and not is_first:
            stress = self.stress.work(lambda: moment.stress(slow), self._taken)
            self._slow = slow if stress is None else replace(slow, stress=stress)
        elif self._crashes_due_at <= now:
            crashes = self.crashes.work(moment.crashes, self._taken)
            self._slow = slow if crashes is None else replace(slow, crashes=crashes)
        elif self._ladders_due_at <= now:
            ladders = self.ladders.work(lambda: moment.ladders(moment.markets), self._taken)
            self._slow = slow if ladders is None else replace(slow, ladders=ladders)
        if has_ended := self._slow is not slow:
            self.snapshot = moment.snapshot(self._slow)
        return has_ended

    @property
    def _stress_due_at(self) -> float:
        horizons = self.snapshot.horizons
        is_awaited = any(each.missing is AWAITED for h in horizons for each in h.scenarios)
        return self.stress.due_at(self._taken, [h.stress for h in horizons], is_awaited=is_awaited)

    @property
    def _crashes_due_at(self) -> float:
        # A doubt lasts until the figures that were made under it have been renewed.
        is_awaited = bool(self.crashes.taken.in_doubt - self._taken.in_doubt)
        return self.crashes.due_at(self._taken, [self.snapshot.crash_status], is_awaited=is_awaited)

    @property
    def _ladders_due_at(self) -> float:
        statuses = [h.ladders for h in self.snapshot.horizons]
        return self.ladders.due_at(self._taken, statuses, is_awaited=False)
