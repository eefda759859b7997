"""One symbol's rows in one file, as trades or as candles that are sorted and possible."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tailwatch.files import candles, cells
from tailwatch.files.notes import Notes
from tailwatch.files.price_columns import PRICES, Layout
from tailwatch.files.table import plain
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
    table, notes = layout.table, Notes()
    times = cells.times(table, layout.time)
    is_trades = layout.is_trades or _are_ticks(layout, times)
    if not (table.headings or is_trades):
        layout = candles.in_order(layout, times, notes)
    values = {role: _positive(layout, role) for role in layout.values}
    if is_trades:
        trades = _trades(layout, times, values)
        bars = trades.bars(MINUTE)
        return Series(table.path, MINUTE, bars.starts, bars.values, notes, trades=trades)
    return _candles(layout, times, values, notes)


def _are_ticks(layout: Layout, times: Floats) -> bool:
    """Trades with no side: each has a price, and they come at odd moments, many a minute."""
    is_price = plain(layout.table.names[layout.values["close"]]) in ("price", "tradeprice", "px")
    if not is_price or layout.values.keys() & {"open", "high", "low"} or len(times) < 3:
        return False
    steps = np.diff(np.sort(times))
    is_odd = ((steps == 0) | (steps % 1 > 0)).mean() > 0.1 and (steps % MINUTE).any()
    return bool(is_odd and np.median(steps) < MINUTE)


def _positive(layout: Layout, role: str) -> Floats:
    table, column = layout.table, layout.values[role]
    values = cells.numbers(table, column)
    wrong = np.isinf(values) | (values < 0 if role == "volume" else values <= 0)
    if wrong.any():
        row = int(wrong.argmax())
        raise table.error(row, f"{table.names[column]} is {values[row]:g}, and must be positive")
    if (absurd := (values > _MOST) | ((values < 1 / _MOST) & (role != "volume"))).any():
        row = int(absurd.argmax())
        raise table.error(row, f"{table.names[column]} is {values[row]:g}, which is absurd")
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
    stamps = np.round(times).astype(np.int64)
    # An end is often written as the bar's last second or millisecond.
    before_a_minute = np.floor(times) % MINUTE == MINUTE - 1
    if by_last_moment := bool(before_a_minute.all()):
        stamps = np.floor(times).astype(np.int64) + 1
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
    by_end = layout.is_timed_by_end or by_last_moment
    return Series(table.path, seconds, stamps[rows], grid[rows], notes, by_end)


def _is_unfinished(layout: Layout, row: int, start: int, seconds: int) -> bool:
    table = layout.table
    if layout.confirm is not None:
        return table.column(layout.confirm)[row].lower() in ("0", "false")
    return table.written is not None and bool(start <= table.written < start + seconds)
