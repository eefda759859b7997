"""Whatever goes wrong while one portfolio is valued costs only that portfolio its figures."""

import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from tailwatch_engine.core.errors import TailwatchError
from tailwatch_engine.core.missing import Cause, Missing

_Result = TypeVar("_Result")

Withheld = Mapping[str, Missing]  # the portfolios to leave out, and why

_RETRY_AFTER = 10.0  # seconds
_LEFT_OUT = Missing(Cause.ERROR, "it is left out while another portfolio is tried")


def attempt(work: Callable[[], _Result]) -> _Result | Missing:
    """Its result, or the error that it raised as a reason."""
    try:
        return work()
    except Exception as error:  # noqa: BLE001
        return reason_for(error)


def reason_for(error: Exception) -> Missing:
    """An error that nobody foresaw is given with its place in the source."""
    if isinstance(error, TailwatchError):
        return Missing(Cause.ERROR, str(error))
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    place = f"{frame.f_globals.get('__name__')}, line {line}"
    return Missing(Cause.ERROR, f"{type(error).__name__} in {place}: {error}")


def finite(figures: _Result) -> _Result:
    """The same figures, if every number in their fields, tuples and dictionaries is finite."""
    waiting: list[object] = [figures]
    while waiting:
        each = waiting.pop()
        if isinstance(each, float):
            if not math.isfinite(each):
                raise TailwatchError("a figure is not a finite number")
        elif isinstance(each, dict):
            waiting += each.values()
        elif isinstance(each, tuple | list):
            waiting += each
        elif hasattr(each, "__dataclass_fields__"):
            waiting += vars(each).values()
    return figures


@dataclass(frozen=True)
class _Failure:
    portfolio: object  # as it was then
    time: float
    why: Missing


class PortfolioGuard:
    """Does one job for many portfolios at once. If it raises, those at fault are left out.

    They are found by trying halves, so the job must be safe to repeat. One that has failed is tried
    again when it changes, and every few seconds.
    """

    def __init__(self) -> None:
        self._failures: dict[str, _Failure] = {}

    def run(
        self,
        portfolios: Mapping[str, object],
        job: Callable[[Withheld], _Result],
        time: float = 0.0,
    ) -> _Result:
        """An error that comes with every portfolio left out is nobody's, and is raised."""
        self._failures = {
            name: failure
            for name, failure in self._failures.items()
            if portfolios.get(name) == failure.portfolio and abs(time - failure.time) < _RETRY_AFTER
        }
        if not isinstance(result := attempt(lambda: job(self.withheld)), Missing):
            return result
        job(dict.fromkeys(portfolios, _LEFT_OUT))

        def try_only(names: Sequence[str]) -> None:
            why = attempt(lambda: job(dict.fromkeys(portfolios.keys() - names, _LEFT_OUT)))
            if isinstance(why, Missing) and len(names) == 1:
                self._failures[names[0]] = _Failure(portfolios[names[0]], time, why)
            elif isinstance(why, Missing):
                try_only(names[: len(names) // 2])
                try_only(names[len(names) // 2 :])

        if suspects := [name for name in portfolios if name not in self._failures]:
            try_only(suspects)
        return job(self.withheld)

    @property
    def withheld(self) -> dict[str, Missing]:
        """Those that the latest run left out."""
        return {name: failure.why for name, failure in self._failures.items()}
