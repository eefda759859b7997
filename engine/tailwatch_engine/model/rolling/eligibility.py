"""Which symbols have enough history to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import format_duration
from tailwatch_engine.data.history import History
from tailwatch_engine.model.fitting import MIN_HORIZONS, ModelSpec
from tailwatch_engine.model.rolling.schedule import MIN_BARS_OF_NEW_LISTING, Schedule


@dataclass(frozen=True)
class Eligibility:
    symbols: tuple[str, ...]  # those with enough bars
    short: dict[str, int]  # the others, with their counts of bars
    born: int  # the time of the youngest eligible symbol's first bar in the window


def eligibility(
    history: History, schedule: Schedule, spec: ModelSpec, symbols: Sequence[str], cutoff: int
) -> Eligibility:
    panel = history.panel(symbols, cutoff - schedule.window, cutoff)
    present = np.isfinite(panel.prices[:, :, 0])
    counts = present.sum(axis=0)
    needed = MIN_HORIZONS * schedule.horizon // schedule.bar
    if spec.name != "classic" and counts.max() >= needed:
        needed = min(needed, MIN_BARS_OF_NEW_LISTING)
    short = {s: int(n) for s, n in zip(symbols, counts, strict=True) if n < needed}
    youngest = int(present.argmax(axis=0)[counts >= needed].max(initial=0))
    eligible = tuple(symbol for symbol in symbols if symbol not in short)
    return Eligibility(eligible, short, panel.start + schedule.bar * youngest)


def too_little_history(symbol: str, bars: int, schedule: Schedule) -> Missing:
    held = bars * schedule.bar // schedule.horizon
    return Missing(
        Cause.SHORT_HISTORY,
        f"too little history: {symbol} has {held} of the {MIN_HORIZONS} horizons "
        f"of {format_duration(schedule.horizon)} that it needs",
    )
