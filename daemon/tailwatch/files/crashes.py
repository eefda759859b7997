"""The library of crashes that comes with Tailwatch. `benchmarks/crash_classes.py` writes it."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import msgspec
import numpy as np

from tailwatch_engine.core.numeric import floats
from tailwatch_engine.core.times import parse_time
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.risk.crashes import Crash
from tailwatch_engine.risk.paths import PricePath

LIBRARY = Path(__file__).with_suffix(".json")


class _Entry(msgspec.Struct):
    name: str
    title: str
    is_squeeze: bool
    edges: list[str]
    classes: dict[str, list[tuple[float, float, float]]]

    def crash(self) -> Crash:
        edges = np.array([parse_time(edge) for edge in self.edges])
        moves = {name: floats(rows) for name, rows in self.classes.items()}
        return Crash(self.name, self.title, self.is_squeeze, PricePath(edges, moves))


def library(ended_by: float = math.inf) -> tuple[Crash, ...]:
    """Oldest first, with no symbol's own bars."""
    return tuple(crash for crash in _all() if crash.period.end <= ended_by)


def library_with(bars: Mapping[str, Bars], ended_by: float = math.inf) -> tuple[Crash, ...]:
    """With these bars, which are all of one size, in each crash that they cover."""
    bar = next(iter(bars.values())).seconds
    return tuple(
        crash.with_own(bar, {symbol: crash.own_moves(symbol, x) for symbol, x in bars.items()})
        for crash in library(ended_by)
    )


@cache
def _all() -> tuple[Crash, ...]:
    entries = msgspec.json.decode(LIBRARY.read_bytes(), type=list[_Entry])
    return tuple(entry.crash() for entry in entries)
