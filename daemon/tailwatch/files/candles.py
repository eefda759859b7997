"""The checks on a file's candles: the order of their columns, and bars that cannot be."""

from dataclasses import replace

import numpy as np

from tailwatch.core.wording import counted
from tailwatch.files import cells
from tailwatch.files.notes import Notes
from tailwatch.files.price_columns import PRICES, Layout
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Flags, Floats

# With more than this share of its bars at fault, a file is not what it seems, and is refused.
MOST_FAULTY = 0.1

_ROUNDING = 1.001  # a vendor may round its closes and its highs differently
_LEAST_TO_TELL_ORDER = 10

# Exchanges' orders of columns. The volume comes next in each.
_USUAL = "time, open, high, low, close"
_ORDERS = (
    _USUAL,
    "time, open, close, high, low",  # KuCoin and Bitfinex
    "time, low, high, open, close",  # Coinbase
    "time, turnover, close, high, low, open",  # Gate
    "time, close, high, low, open",  # yfinance
    "time, open, close, low, high",  # HTX
    "time, high, low, open, close",
)


def in_order(layout: Layout, times: Floats, notes: Notes) -> Layout:
    """A file with no header, its columns named by the order in which its bars make sense."""
    table, lead = layout.table, layout.values["open"] - 1
    rows, width = times.argsort(kind="stable"), len(table.names) - lead
    columns = {c: cells.numbers(table, c + lead)[rows] for c in range(1, min(width, 6))}
    gaps: dict[str, float] = {}
    for order in _ORDERS:
        if len(roles := order.split(", ")) > width:
            continue
        opens, highs, lows, closes = (columns[roles.index(role)] for role in PRICES)
        # Strictly, since in a quiet market every price is within rounding of every other.
        outside = (closes > highs) | (closes < lows) | (opens > highs) | (opens < lows)
        if np.count_nonzero(outside) <= MOST_FAULTY * len(rows):
            # Open and close both lie in the range, but a bar opens near the last close.
            gaps[order] = float(np.nansum(np.abs(opens[1:] - closes[:-1])))
    best = min(gaps, key=gaps.__getitem__, default=_USUAL)
    if _USUAL in gaps and (len(rows) < _LEAST_TO_TELL_ORDER or gaps[_USUAL] <= 2 * gaps[best]):
        best = _USUAL
    if best == _USUAL:
        return _with_krakens_volume(layout, columns)
    notes.remarks.append(f"{table.path}: has no header, and its bars make sense as {best}")
    roles = [*best.split(", "), "volume"][:width]
    return _relaid(layout, {r: roles.index(r) + lead for r in (*PRICES, "volume") if r in roles})


def _with_krakens_volume(layout: Layout, columns: dict[int, Floats]) -> Layout:
    """Kraken's eight cells have the mean price before the volume."""
    if len(layout.table.names) != 8 or layout.values["open"] != 1:
        return layout
    mean = columns[5]
    within = ((mean <= columns[2] * _ROUNDING) & (mean * _ROUNDING >= columns[3])) | (mean == 0)
    return _relaid(layout, layout.values | {"volume": 6}) if within.all() and mean.any() else layout


def _relaid(layout: Layout, values: dict[str, int]) -> Layout:
    return replace(layout, table=layout.table.renamed(values), values=values)


def possible(layout: Layout, times: Floats, values: dict[str, Floats], notes: Notes) -> Flags:
    """Whether each row's open and close lie between its low and high. Blanks are no fault."""
    table, close = layout.table, values["close"]
    unknown = np.full(len(close), np.nan)
    opens, high, low = (values.get(role, unknown) for role in PRICES[:3])
    if (high < low).any() and not (high > low).any():  # the two have each other's names
        high, low = low, high
    rows = times.argsort(kind="stable")
    previous = unknown.copy()
    previous[rows[1:]] = close[rows[:-1]]
    # Some exchanges open each bar at the last close, whether or not anything trades there.
    is_carried = np.abs(np.log(opens / previous)) <= np.log(_ROUNDING)
    faults = {
        "its high is below its low": high * _ROUNDING < low,
        "its close is above its high": close > high * _ROUNDING,
        "its close is below its low": close * _ROUNDING < low,
        "its open is above its high": (opens > high * _ROUNDING) & ~is_carried,
        "its open is below its low": (opens * _ROUNDING < low) & ~is_carried,
    }
    wrong: Flags = np.logical_or.reduce(list(faults.values())) & np.isfinite(close)
    if count := int(np.count_nonzero(wrong)):
        row = int(wrong.argmax())
        fault = next(words for words, flags in faults.items() if flags[row])
        error = table.error(row, f"the bar is impossible, since {fault}")
        others = f", and {counted(count - 1, 'other bar')} too" if count > 1 else ""
        if count > max(1, MOST_FAULTY * len(close)):
            columns = ", ".join(
                table.names[c] for c in sorted({layout.time, *layout.values.values()})
            )
            raise InputError(f"{error}{others}; check that the columns are {columns}")
        notes.mend(f"{error}{others}", "they are left out" if others else "it is left out")
    return ~wrong
