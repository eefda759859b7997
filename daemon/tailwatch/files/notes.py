"""What the user must be told of a reading, beside its result."""

import logging
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from tailwatch.core.wording import listed
from tailwatch_engine.core.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Mend:
    """A fault in a file, and what was done about it."""

    fault: str
    remedy: str


@dataclass
class Notes:
    mends: list[Mend] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    passed_over: dict[str, list[str]] = field(default_factory=dict)  # files, by the reason

    def mend(self, fault: str, remedy: str) -> None:
        self.mends.append(Mend(fault, remedy))

    def pass_over(self, name: str, reason: str) -> None:
        self.passed_over.setdefault(reason, []).append(name)

    def extend(self, other: "Notes") -> None:
        self.mends += other.mends
        self.remarks += other.remarks

    @property
    def warnings(self) -> list[str]:
        passed = (f"passed over {listed(names)}: {why}" for why, names in self.passed_over.items())
        mends = (f"{mend.fault}; {mend.remedy}" for mend in self.mends)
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
            raise InputError(self.notes.mends[0].fault)
        for warning in self.notes.warnings:
            log.warning("%s", warning)
        return self.found
