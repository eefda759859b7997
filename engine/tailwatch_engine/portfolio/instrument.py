"""What an instrument must say about itself, for every risk figure to value it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

from tailwatch_engine.core.numeric import Floats


class Instrument(ABC):
    """Something whose value is not simply one risk factor's level.

    Write a kind as a frozen dataclass of numbers and strings, so that it can be stored.
    """

    KIND: ClassVar[str]  # its name in stored state, which must never change
    kinds: ClassVar[dict[str, type["Instrument"]]] = {}  # every class that has a `KIND`

    def __init_subclass__(cls) -> None:
        if "KIND" in vars(cls):
            Instrument.kinds[cls.KIND] = cls

    @property
    @abstractmethod
    def factors(self) -> tuple[str, ...]:
        """The risk factors that it needs. The first is the price of its underlying."""

    @abstractmethod
    def value(self, levels: Mapping[str, Floats], time: float) -> Floats:
        """The dollars that one unit is worth in each scenario.

        `levels` has each factor's level in each scenario. `time` is in epoch seconds.
        """

    @classmethod
    def write_gains(
        cls,
        instruments: Sequence[Self],
        levels: Mapping[str, Floats],
        time: float,
        before: Floats,
        scales: Floats,
        out: Floats,
    ) -> None:
        """Write each one's (value − before)·scale to its row of `out`.

        A kind may override this to share work among them, and need be no more precise than `out`.
        """
        out[:] = [
            (x.value(levels, time) - before[n]) * scales[n] for n, x in enumerate(instruments)
        ]
