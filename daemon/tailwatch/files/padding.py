"""Rows that only repeat a price: before a listing, after it, or while a market was shut."""

import numpy as np

from tailwatch_engine.core.numeric import Flags, Floats, Ints
from tailwatch_engine.core.times import WEEK
from tailwatch_engine.data.bars import VOLUME, Bars
from tailwatch_engine.data.breaks import ABSURD

_NEARBY = 50  # the moves on each side of a run that show the tick and the usual move
_TICKS = 3  # a usual move of up to this many ticks says nothing against a run
_LEAST_CHANCE = 1e-12  # of a run that is still believed
_LEAST_RUN, _LEAST_WEEKS, _NEARLY_ALWAYS = 3, 8, 0.95


def padded(bars: Bars) -> Flags:
    """A price stands still with a chance of about its tick over its usual move.

    A stablecoin's usual move is one tick, so it may stand still for long, and BTC may not.
    """
    found = np.zeros(len(bars), bool)
    rows = np.flatnonzero(bars.traded)  # the model already leaves the others out
    prices, volumes = bars.values[rows, :VOLUME], bars.values[rows, VOLUME]
    has_trades = (volumes[1:] > 0) & (volumes[1:] != volumes[:-1])
    repeats = np.append(False, (prices[1:] == prices[:-1]).all(axis=1) & ~has_trades)
    steps = np.abs(np.diff(bars.close[rows]))
    moved = np.flatnonzero(steps)
    if not (repeats.any() and len(moved)):
        return found
    runs = np.flatnonzero(np.diff(repeats, append=False)).reshape(-1, 2) + 1
    lengths = runs[:, 1] - runs[:, 0]
    is_padding = repeats & _is_weekly(bars.starts[rows], repeats, bars.seconds)
    for first, last in runs[lengths >= _LEAST_RUN].tolist():
        place = int(moved.searchsorted(first))
        near = steps[moved[max(place - _NEARBY, 0) : place + _NEARBY]]
        chance = min(_TICKS * near.min() / np.median(near), 1.0)
        is_unlikely = chance ** (last - first) < _LEAST_CHANCE
        if first == 1 and (is_unlikely or last > max(_NEARBY, 2 * lengths[1:].max(initial=0))):
            is_padding[: last - _ends_in_a_real_bar(steps[last - 1 :], near)] = True
        elif is_unlikely:
            is_padding[first:last] = True
    found[rows] = is_padding
    return found


def _ends_in_a_real_bar(later_steps: Floats, near: Floats) -> bool:
    """A first price filled backwards does. Any other filler is followed by a jump."""
    return bool(len(later_steps) and 0 < later_steps[0] <= ABSURD * np.median(near))


def _is_weekly(starts: Ints, repeats: Flags, seconds: int) -> Flags:
    """Whether each row is at a time of the week when the price stands still, and only then."""
    slots = starts % WEEK // seconds
    counts = np.bincount(slots)[slots]
    is_shut = np.bincount(slots, repeats)[slots] >= _NEARLY_ALWAYS * np.maximum(
        counts, _LEAST_WEEKS
    )
    is_lively = not is_shut.all() and repeats[~is_shut].mean() < 1 / 2
    return is_shut & is_lively
