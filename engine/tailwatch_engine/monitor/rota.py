"""Dear figures, kept from one snapshot to the next and renewed in turn.

VaR and CVaR are never kept. On a small desk the details are not either, since they all fit in one
snapshot's share of time. A large desk spreads them over several, so that VaR stays prompt.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

from tailwatch_engine.core.guard import finite

_Figure = TypeVar("_Figure")

# A kept figure is worked out again at once when anything that it rests on has moved by this share.
TOLERANCE = 0.02
_MOST_FOR_NEW_FIGURES = 0.3  # seconds in one turn, of those that may wait


class Key(NamedTuple):
    horizon: int
    portfolio: str | None  # None for a figure of the market's
    what: Hashable


@dataclass(frozen=True)
class Pace:
    """The caller's clocks, in seconds: one that never goes back, and this thread's CPU time."""

    now: float
    cpu: Callable[[], float]


UNPACED = Pace(0.0, float)  # its clocks stand still, so there is always time


@dataclass(frozen=True)
class _Entry:
    figure: Any
    basis: Sequence[float]
    made: float
    cost: float


class Rota:
    def __init__(self, share: float, least_age: float, cycle: float) -> None:
        """Each turn renews about `share` seconds of work, oldest first.

        It does more if that is what it takes to renew everything within `cycle` seconds.
        """
        self._share, self._least_age, self._cycle = share, least_age, cycle
        self._entries: dict[Key, _Entry] = {}  # oldest first
        self._pace = UNPACED
        self._due: set[Key] = set()  # in this turn
        self._spent = 0.0

    def get(self, key: Key, work: Callable[[], _Figure], basis: Sequence[float] = ()) -> _Figure:
        entry = self._entries.get(key)
        if not (entry and _is_close(entry.basis, basis)):
            began, figure = self._pace.cpu(), finite(work())
            self._entries.pop(key, None)
            entry = _Entry(figure, basis, self._pace.now, self._pace.cpu() - began)
            self._entries[key], self._spent = entry, self._spent + entry.cost
        return cast(_Figure, entry.figure)

    def get_if_time(self, key: Key, work: Callable[[], _Figure]) -> _Figure | None:
        """None if it has never been made, and this turn has already taken too long."""
        has_time = self._spent < _MOST_FOR_NEW_FIGURES or key in self._entries or key in self._due
        return self.get(key, work) if has_time else None

    def forget(self, which: Callable[[Key], bool]) -> None:
        self._entries = {key: entry for key, entry in self._entries.items() if not which(key)}

    def take_turn(self, pace: Pace) -> None:
        """Forget the figures whose turn it is."""
        elapsed, self._pace = pace.now - self._pace.now, pace
        self._due, self._spent = set(), 0.0
        whole = sum(entry.cost for entry in self._entries.values())
        left = max(self._share, whole * elapsed / self._cycle)
        for key, entry in list(self._entries.items()):
            if left < 0 or pace.now - entry.made < self._least_age:
                break
            left -= self._entries.pop(key).cost
            self._due.add(key)


@dataclass(frozen=True)
class Rotas:
    # Stress, the chance of liquidation and its move, and diversification.
    details: Rota = field(default_factory=lambda: Rota(share=0.02, least_age=0, cycle=8))
    # The ladder, with the medians that come from its draws, and reverse stress.
    explorations: Rota = field(default_factory=lambda: Rota(share=0.003, least_age=3, cycle=30))

    def take_turn(self, pace: Pace) -> None:
        self.details.take_turn(pace)
        self.explorations.take_turn(pace)

    def forget(self, which: Callable[[Key], bool]) -> None:
        self.details.forget(which)
        self.explorations.forget(which)


def _is_close(then: Sequence[float], now: Sequence[float]) -> bool:
    return all(math.isclose(a, b, rel_tol=TOLERANCE) for a, b in zip(then, now, strict=True))
