"""One symbol's rows in one file, as trades or as candles that are sorted and possible."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailwatch.files import candles, cells, timing
from tailwatch.files.notes import Notes
from tailwatch.files.price_columns import PRICES, Layout
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import MINUTE, format_time
from tailwatch_engine.data.bars import Trades

_MOST = 1e30  # far beyond any price or volume, and small enough that no sum or ratio overflows


@dataclass(frozen=True)
class Series:
    """Candles, oldest first, at the times that the file gives. Those may be off the grid."""

    path: Path
    seconds: int | None  # None for a lone candle
    times: Ints
    values: Floats  # as in `Bars`
    notes: Notes
    is_timed_by_end: bool = False
    trades: Trades | None = None  # of which the candles were made


def read_series(layout: Layout) -> Series:
    table, notes = layout.table, Notes(remarks=layout.table.remarks)
    times = cells.times(table, layout.time)
    is_trades = layout.is_trades or _are_ticks(layout, times)
    if not (table.headings or is_trades):
        layout = candles.in_order(layout, times, notes)
    values = {role: _prices(layout, role, times, notes) for role in layout.values if role in PRICES}
    if "volume" in layout.values:
        values["volume"] = _sizes(layout) if is_trades else _volumes(layout, notes)
    if is_trades:
        trades = _trades(layout, times, values)
        bars = trades.bars(MINUTE)
        return Series(table.path, MINUTE, bars.starts, bars.values, notes, trades=trades)
    return _candles(layout, times, values, notes)


def _are_ticks(layout: Layout, times: Floats) -> bool:
    """Trades with no side: each has a price, and they come at odd moments, many a minute."""
    if not layout.is_of_instants or len(times) < 3:
        return False
    steps = np.diff(np.sort(times))
    is_odd = ((steps == 0) | (steps % 1 > 0)).mean() > 0.1 and (steps % MINUTE).any()
    return bool(is_odd and np.median(steps) < MINUTE)


def _sizes(layout: Layout) -> Floats:
    table, column = layout.table, layout.values["volume"]
    sizes = cells.numbers(table, column)
    if (wrong := (sizes < 0) | (sizes > _MOST)).any():
        row = int(wrong.argmax())
        raise table.error(row, f"{table.names[column]} is {sizes[row]:g}, which cannot be a size")
    return sizes


def _volumes(layout: Layout, notes: Notes) -> Floats:
    """No figure needs a bar's volume, so one that is not understood refuses nothing."""
    try:
        return _sizes(layout)
    except InputError as error:
        notes.remarks.append(f"{error}; no volume is read")
        return np.full(len(layout.table.rows), np.nan)


def _prices(layout: Layout, role: str, times: Floats, notes: Notes) -> Floats:
    """Sites write 0 for a close before the listing, and for any other price that they lack."""
    table, column = layout.table, layout.values[role]
    values = cells.numbers(table, column)
    lacking = values == 0
    if role == "close":
        lacking &= times < (times[values > 0].min() if (values > 0).any() else 0)
    if lacking.any():
        fault = table.error(int(lacking.argmax()), f"{table.names[column]} is 0")
        notes.mend(str(fault), "such cells are taken for blanks")
        values[lacking] = np.nan
    if (wrong := (values > _MOST) | (values < 1 / _MOST)).any():
        row = int(wrong.argmax())
        why = "which is absurd" if 0 < values[row] < np.inf else "and must be positive"
        raise table.error(row, f"{table.names[column]} is {values[row]:g}, {why}")
    return values


def _trades(layout: Layout, times: Floats, values: dict[str, Floats]) -> Trades:
    """Trades that share a time keep the file's order, whichever way it runs."""
    prices = values["close"]
    rows = np.flatnonzero(np.isfinite(prices))
    if not len(rows):
        raise InputError(f"{layout.table.path}: has no trade with a price")
    rows = rows[:: 1 if times[0] <= times[-1] else -1]
    rows = rows[times[rows].argsort(kind="stable")]
    sizes = values.get("volume", np.full(len(prices), np.nan))
    return Trades(np.round(times[rows] * 1e6).astype(np.int64), prices[rows], sizes[rows])


def _candles(layout: Layout, times: Floats, values: dict[str, Floats], notes: Notes) -> Series:
    """Sort, and drop exact repeats and rows without a close. Name the row of anything worse."""
    table, close = layout.table, values["close"]
    stamps, by_end = timing.bar_times(layout, times, notes)
    prices = [np.where(np.isnan(each := values.get(role, close)), close, each) for role in PRICES]
    grid = np.column_stack([*prices, values.get("volume", np.full(len(close), np.nan))])
    rows = np.flatnonzero(np.isfinite(close))
    rows = rows[stamps[rows].argsort(kind="stable")]
    repeats = np.flatnonzero(np.diff(stamps[rows]) == 0)
    for earlier, later in zip(rows[repeats], rows[repeats + 1], strict=True):
        if (grid[earlier, : len(PRICES)] != grid[later, : len(PRICES)]).any():
            raise table.error(
                later,
                f"conflicts with row {table.lines[earlier]}, also for {format_time(stamps[later])}",
            )
    rows = np.delete(rows, repeats + 1)
    steps, counts = np.unique(np.diff(stamps[rows]), return_counts=True)
    seconds = int(steps[counts.argmax()]) if len(steps) else None
    if seconds and _is_unfinished(layout, rows[-1], stamps[rows[-1]], seconds):
        notes.mend(str(table.error(rows[-1], "the bar had not closed")), "it is left out")
        rows = rows[:-1]
    rows = rows[candles.possible(layout, times, values, notes)[rows]]
    return Series(table.path, seconds, stamps[rows], grid[rows], notes, by_end)


def _is_unfinished(layout: Layout, row: int, start: int, seconds: int) -> bool:
    table = layout.table
    if layout.confirm is not None:
        return table.column(layout.confirm)[row].lower() in ("0", "false")
    return table.written is not None and bool(start <= table.written < start + seconds)
