"""Which bar each row's time stands for."""

import re

import numpy as np

from tailwatch.files import cells
from tailwatch.files.notes import Notes
from tailwatch.files.price_columns import Layout
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import DAY, HOUR, MINUTE

_USUAL_STEPS = np.array(
    [*(MINUTE * n for n in (1, 2, 3, 5, 10, 15, 30)), *(HOUR * n for n in (1, 2, 4, 6, 8, 12, 24))]
)
# A time may be this far from its boundary: a share of the bar, and at most this many seconds.
_SLACK, _MOST_SLACK = 0.25, 15 * MINUTE
_MOST_UNEVEN = 0.2  # of the steps between times that are meant to be exact


def bar_times(layout: Layout, times: Floats, notes: Notes) -> tuple[Ints, bool]:
    """Each row's time in whole seconds, and whether those are the bars' ends."""
    table, by_end = layout.table, layout.is_timed_by_end
    # An end is often written as the bar's last second or millisecond.
    if (np.floor(times) % MINUTE == MINUTE - 1).all():
        return np.floor(times).astype(np.int64) + 1, by_end is not False
    stamps: Ints = np.round(times).astype(np.int64)
    steps = np.diff(np.unique(stamps)).astype(np.int64)
    is_uneven = len(steps) > 1 and np.median(steps) > MINUTE / 2 and _is_uneven(steps)
    if by_end is None and (layout.is_of_instants or (is_uneven and not layout.has_range)):
        # A day with no time may have its last price, which must not be known a day early.
        written = cells.written_times(table, layout.time)
        by_end = bool((stamps % DAY).any()) or _has_clock(written[0])
        name, other = table.names[layout.time], "start" if by_end else "end"
        notes.remarks.append(
            f"{table.path}: each price is taken to close the bar that "
            f"{'ended' if by_end else 'started'} at its {name}; "
            f"if not, give --columns {other}={name}"
        )
    if len(steps) > 1 and (is_uneven or (by_end and not layout.has_range)):
        stamps = _on_boundaries(stamps)
    return stamps, bool(by_end)


def _is_uneven(steps: Ints) -> bool:
    """Exact times are whole bars apart, and a bar is whole minutes."""
    sizes, counts = np.unique(steps, return_counts=True)
    usual = sizes[counts.argmax()]
    return bool(((steps % usual > 0) | (steps % MINUTE > 0)).mean() > _MOST_UNEVEN)


def _has_clock(written: str) -> bool:
    return ":" in written or bool(re.fullmatch(r"\d{9,}([.,]\d+)?", written))


def _on_boundaries(stamps: Ints) -> Ints:
    """Move the time nearest to each boundary onto it. The others stay, and are out of step."""
    step = np.median(np.diff(np.unique(stamps)))
    seconds = int(_USUAL_STEPS[np.abs(_USUAL_STEPS - step).argmin()])
    slack = min(_SLACK * seconds, _MOST_SLACK)
    if abs(step - seconds) > slack:
        return stamps
    # The times may all be some way into the bar, as when a job runs at half past each hour.
    turn = np.angle(np.exp(2j * np.pi * (stamps % seconds) / seconds).sum()) / (2 * np.pi)
    usual = round(turn * seconds / MINUTE) * MINUTE
    slots = np.round((stamps - usual) / seconds).astype(np.int64) * seconds
    misses = np.abs(stamps - usual - slots)
    order = np.lexsort((misses, slots))
    taken, firsts = np.unique(slots[order], return_index=True)
    is_nearest = stamps == stamps[order[firsts]][taken.searchsorted(slots)]
    boundaries = slots + (usual if abs(usual) > slack else 0)
    return np.where(is_nearest & (misses <= slack), boundaries, stamps)
