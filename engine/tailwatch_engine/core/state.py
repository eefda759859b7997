"""What every filter and detector can do besides `update`: copy its state."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import numpy as np


class Filter:
    """Fixed parameters, and a state of fixed size held in the attributes named by `STATE`.

    Each of those is an array, a number, another filter, a list of filters, or None.
    `update` takes rows in order; one call with many rows equals many calls with one.
    """

    STATE: ClassVar[tuple[str, ...]]

    def copy(self) -> Self:
        """A copy that shares the parameters but not the state."""
        twin = copy.copy(self)
        for name in self.STATE:
            setattr(twin, name, _copied(getattr(self, name)))
        return twin

    def take_rows(self, earlier: Self, ours: list[int], theirs: list[int]) -> None:
        """Take over some subjects' state. Every array in it must have a row for each subject."""
        for name in self.STATE:
            value, before = getattr(self, name), getattr(earlier, name)
            if isinstance(value, Filter):
                value.take_rows(before, ours, theirs)
            else:
                value[ours] = before[theirs]


def shared_rows(
    ours: Sequence[Hashable], theirs: Sequence[Hashable]
) -> tuple[list[int], list[int]]:
    """For the keys that both have, their positions in each."""
    places = {key: row for row, key in enumerate(theirs)}
    rows = [row for row, key in enumerate(ours) if key in places]
    return rows, [places[ours[row]] for row in rows]


def _copied(value: Any) -> Any:
    if isinstance(value, list):
        return [part.copy() for part in value]
    return value.copy() if isinstance(value, Filter | np.ndarray) else value
