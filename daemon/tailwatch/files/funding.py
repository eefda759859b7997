"""A perpetual's past funding rates."""

from pathlib import Path

import numpy as np

from tailwatch.core.wording import counted
from tailwatch.files import cells, names
from tailwatch.files.notes import Notes, Reading
from tailwatch.files.table import Dialect, read_table
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time
from tailwatch_engine.research.backtest.hedging import Funding

_SPELLINGS = {
    "timestamp": ("timestamp", "fundingratetimestamp", "fundingtime", "calctime", "time", "date"),
    # Freqtrade saves rates as candles.
    "rate": ("rate", "fundingrate", "lastfundingrate", "open"),
}
# Bybit's usual rate is 0.0001, or 0.01 as a percentage.
_MOST_USUAL_RATE = 0.004


def find_funding(data: Path, symbol: str) -> Path | None:
    """The symbol's file in a folder called `funding`, within DATA or beside it."""
    whole = data.resolve()
    found = (funding_file(place / "funding", symbol) for place in (whole, whole.parent))
    return next(filter(None, found), None)


def funding_file(folder: Path, symbol: str) -> Path | None:
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    found = [f for f in files if names.SUFFIX.search(f.name) and names.symbol_of(f) == symbol]
    if len(found) > 1:
        raise InputError(f"{folder}: has several files of {symbol}; name one with --funding")
    return found[0] if found else None


def read_funding(path: Path, dialect: Dialect) -> Reading[Funding]:
    table, notes = read_table(path, [_SPELLINGS["rate"]], dialect), Notes()
    columns = table.require(_SPELLINGS)
    table = table.without_totals(columns["timestamp"])
    notes.remarks += table.remarks
    times = cells.times(table, columns["timestamp"]).astype(np.int64)
    rates = cells.numbers(table, columns["rate"])
    if not (known := np.isfinite(rates)).any():
        raise InputError(f"{path}: has no funding rate")
    if not known.all():
        notes.mend(str(table.error(int(known.argmin()), "has no rate")), "such rows are left out")
    rows = np.flatnonzero(known)
    rows = rows[times[rows].argsort(kind="stable")]
    repeats = np.flatnonzero(np.diff(times[rows]) == 0)
    for earlier, later in zip(rows[repeats], rows[repeats + 1], strict=True):
        if rates[earlier] != rates[later]:
            raise table.error(later, f"conflicts with row {table.lines[earlier]}")
    rows = np.delete(rows, repeats + 1)
    if np.median(np.abs(rates[rows])) > _MOST_USUAL_RATE:
        raise InputError(f"{path}: the rates look like percentages; write 0.0001 for 0.01%")
    span = " to ".join(map(format_time, times[rows[[0, -1]]]))
    summary = f"read {counted(len(rows), 'funding rate')} from {path}: {span}"
    return Reading(Funding(times[rows], rates[rows]), summary, notes)
