"""An unknown value is never zero: it is absent, with its reason."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """Why a figure is missing. Where several hold, the earliest here is given."""

    ERROR = "error"  # working it out failed, or gave a number that is not finite
    UNPRICED = "unpriced"
    NO_POSITIONS = "no_positions"
    STALE = "stale"
    STOPPED = "stopped"
    SHORT_HISTORY = "short_history"
    FIT_FAILED = "fit_failed"
    LOADING = "loading"


@dataclass(frozen=True)
class Missing:
    cause: Cause
    detail: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.detail}"


def gravest(reasons: Iterable[Missing]) -> Missing | None:
    return min(reasons, key=lambda reason: list(Cause).index(reason.cause), default=None)
