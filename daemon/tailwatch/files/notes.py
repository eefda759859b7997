"""What the user must be told of a reading, beside its result."""

import logging
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from tailwatch.core.wording import listed
from tailwatch_engine.core.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass
class Notes:
    mends: dict[str, str] = field(default_factory=dict)  # each fault, and what was done about it
    remarks: list[str] = field(default_factory=list)
    passed_over: dict[str, list[str]] = field(default_factory=dict)  # files, by the reason

    def mend(self, fault: str, remedy: str) -> None:
        self.mends[fault] = remedy

    def extend(self, other: "Notes") -> None:
        self.mends |= other.mends
        self.remarks += other.remarks

    @property
    def warnings(self) -> list[str]:
        passed = (f"passed over {listed(names)}: {why}" for why, names in self.passed_over.items())
        mends = (f"{fault}; {remedy}" for fault, remedy in self.mends.items())
        return list(dict.fromkeys([*passed, *mends, *self.remarks]))


@dataclass(frozen=True)
class Reading(Generic[T]):
    """What was read, with the line that sums it up and all else that the user must be told."""

    found: T
    summary: str
    notes: Notes = field(default_factory=Notes)

    def unmended(self) -> T:
        """For a caller that shows no notes, or writes the bars back: a mend is then an error."""
        if self.notes.mends:
            raise InputError(next(iter(self.notes.mends)))
        for warning in self.notes.warnings:
            log.warning("%s", warning)
        return self.found
