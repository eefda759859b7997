"""One symbol's files as one series of bars, on the grid of UTC that the engine keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tailwatch.core.wording import counted
from tailwatch.files.candles import MOST_FAULTY
from tailwatch.files.notes import Notes
from tailwatch.files.padding import padded
from tailwatch.files.series import Series
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.numeric import Flags, Ints
from tailwatch_engine.core.times import DAY, HOUR, format_duration, format_time
from tailwatch_engine.data.bars import CLOSE, Bars, Trades

_NEARLY_AS_LONG = 0.9
# A tick is coarse if it is this share of the price, and most of the latest closes do not move.
_COARSE_TICK, _LEAST_MOVES, _LATEST_MOVES = 0.005, 5, 100


@dataclass(frozen=True)
class Joined:
    bars: Bars
    delay: int  # how much later than in the files the bars are taken to start


def of_one_size(parts: Sequence[Series], horizon: int | None) -> list[Series]:
    """Of the sizes that divide the horizon, that with the longest history; in a tie, the finest."""
    sizes = {part.seconds for part in parts if part.seconds and len(part.times)}
    if len(sizes) < 2:
        return list(parts)
    sizes = {size for size in sizes if not (horizon or 0) % size} or {min(sizes)}
    groups = {s: [p for p in parts if p.seconds == s and len(p.times)] for s in sizes}
    spans = {s: s * sum(len(p.times) for p in group) for s, group in groups.items()}
    ends = {s: max(p.times[-1] + s for p in group) // max(sizes) for s, group in groups.items()}
    long = [size for size in sizes if spans[size] >= _NEARLY_AS_LONG * max(spans.values())]
    return groups[max(long, key=lambda size: (ends[size], -size))]


def join_bars(symbol: str, parts: Sequence[Series], notes: Notes) -> Joined:
    """Such as an exchange's monthly files. Where they overlap they must agree."""
    seconds = _bar_size(symbol, parts)
    starts = np.concatenate([part.times - seconds * part.is_timed_by_end for part in parts])
    rows = starts.argsort(kind="stable")
    owners = np.repeat(np.arange(len(parts)), [len(part.times) for part in parts])[rows]
    starts, values = starts[rows], np.vstack([part.values for part in parts])[rows]
    is_new = np.diff(starts, prepend=starts[0] - 1) > 0
    for row in np.flatnonzero(~is_new[1:] & (np.diff(values[:, CLOSE]) != 0))[:1]:
        one, other = (parts[owner].path for owner in owners[row : row + 2])
        raise InputError(
            f"{one} and {other.name} are both {symbol}, and differ at {format_time(starts[row])}"
        )
    starts, values, owners = starts[is_new], values[is_new], owners[is_new]
    delays = -starts % seconds
    delay, kept = _common_delay(starts, delays, seconds)
    if strays := int(np.count_nonzero(~kept)):
        row = int(kept.argmin())
        fault = (
            f"{parts[owners[row]].path}: the bar of {format_time(starts[row])} is out of step "
            f"with the bars of {format_duration(seconds)}"
        )
        others = f", and {counted(strays - 1, 'other')} too" if strays > 1 else ""
        if strays > max(1, MOST_FAULTY * len(starts)) or len(starts) - strays < 2:
            raise InputError(fault + others)
        notes.mend(fault + others, "they are left out" if others else "it is left out")
    if delay:
        notes.mend(
            f"{parts[0].path}: the bars start between multiples of {format_duration(seconds)} UTC",
            f"each is taken to start and close {format_duration(delay)} later than it did",
        )
    opens, high, low, close, volume = values[kept].T
    with error_context(parts[0].path):
        on_grid = (starts + delays)[kept]
        bars = Bars.of(seconds, on_grid, close, open=opens, high=high, low=low, volume=volume)
    if (padding := padded(bars)).any():
        first, count = format_time(bars.starts[padding.argmax()]), int(padding.sum())
        notes.mend(
            f"{parts[0].path}: {symbol} only repeats a price in {counted(count, 'bar')}, "
            f"of which the first is {first}",
            "that is padding, and is left out",
        )
    return Joined(Bars(seconds, bars.starts[~padding], bars.values[~padding]), delay)


def _bar_size(symbol: str, parts: Sequence[Series]) -> int:
    times = np.unique(np.concatenate([part.times for part in parts]))
    if len(times) < 2 and parts[0].trades is None:
        raise InputError(f"{parts[0].path}: {symbol} has fewer than two prices")
    return next(filter(None, (part.seconds for part in parts)), 0) or int(np.diff(times).min())


def _common_delay(starts: Ints, delays: Ints, seconds: int) -> tuple[int, Flags]:
    """What brings most bars onto the grid, and which those are.

    Another exchange's day may begin at 16:00 UTC. Its bars move later, never earlier, so that no
    forecast sees a close before it was known.
    """
    found, counts = np.unique(delays, return_counts=True)
    is_regular = DAY % seconds == 0 or seconds % DAY == 0
    delay = int(found[counts.argmax()]) if is_regular else 0
    kept: Flags = delays == delay
    if seconds >= DAY:  # a local midnight moves with summer time
        slots = starts + delays
        is_free = ~np.isin(slots, slots[kept])
        kept |= (np.abs(delays - delay) == HOUR) & is_free
    return delay, kept


def join_trades(parts: Sequence[Series]) -> Trades | None:
    """None unless every part is a dump of trades."""
    dumps = [(part.path, part.trades) for part in parts if part.trades is not None]
    if len(dumps) < len(parts):
        return None
    dumps.sort(key=lambda each: each[1].microseconds[0])
    for (path, before), (other, after) in pairwise(dumps):
        if after.microseconds[0] <= before.microseconds[-1]:
            raise InputError(f"{path} and {other.name} hold trades of the same time")
    columns = zip(*((t.microseconds, t.prices, t.sizes) for _, t in dumps), strict=True)
    return Trades(*map(np.concatenate, columns))


def coarse_tick(bars: Bars) -> float | None:
    """The least step of the latest closes, as a share of the price, if it hides their moves."""
    closes = bars.close[bars.traded]
    moved = np.flatnonzero(np.diff(closes))[-_LATEST_MOVES:]
    if len(moved) < _LEAST_MOVES or 2 * len(moved) > len(closes) - moved[0]:
        return None
    tick = float(np.abs(np.diff(closes)[moved]).min() / closes[-1])
    return tick if tick >= _COARSE_TICK else None
