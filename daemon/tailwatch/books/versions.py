"""Keeps what was worked out for a portfolio until its inputs change."""

from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

Result = TypeVar("Result")


class Versions(Generic[Result]):
    """An unchanged book stays the same object, so its cached positions and sizes are reused."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[object, Result]] = {}

    def update(
        self, inputs: Mapping[str, object], make: Callable[[str], Result]
    ) -> dict[str, Result]:
        """By portfolio. `make` is called only for those whose `inputs` have changed."""
        before = self._latest
        self._latest = {
            name: before[name] if name in before and before[name][0] == new else (new, make(name))
            for name, new in inputs.items()
        }
        return {name: result for name, (_, result) in self._latest.items()}
