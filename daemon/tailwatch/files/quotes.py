"""Options' quotes, and indices of implied volatility."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch.core.wording import counted
from tailwatch.files import cells
from tailwatch.files.notes import Notes, Reading
from tailwatch.files.prices import load_prices
from tailwatch.files.survey import Survey
from tailwatch.files.table import Dialect, Table, read_table
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.portfolio.option import Option
from tailwatch_engine.risk.options import OptionQuote

_SPELLINGS = {
    "timestamp": ("timestamp", "time", "datetime", "date"),
    "symbol": ("symbol", "instrument", "instrumentname"),
    "underlying_price": ("underlyingprice", "forward"),
    "mark_iv": ("markiv", "markpriceiv", "iv"),
}
# No coin's volatility is usually over 500%, nor under 5%. So these tell a fraction from a percent.
_MOST_FRACTION = 5.0


def read_quotes(
    path: Path, dialect: Dialect, prices: Mapping[str, Bars]
) -> Reading[list[tuple[str, OptionQuote]]]:
    """Those of the coins that have `prices`. A blank forward is taken to be the coin's price."""
    table = read_table(path, [_SPELLINGS["symbol"]], dialect)
    columns = table.require(_SPELLINGS)
    table = table.without_totals(columns["symbol"])
    times = cells.times(table, columns["timestamp"])
    forwards, volatility = (
        cells.numbers(table, columns[n]) for n in ("underlying_price", "mark_iv")
    )
    if (volatility > 0).any() and np.median(volatility[volatility > 0]) > _MOST_FRACTION:
        raise InputError(f"{path}: mark_iv looks like a percentage; write 0.55 for 55%")
    closes = {symbol: _last_closes(bars, times) for symbol, bars in prices.items()}
    found, unusable = [], []
    rows = zip(_options(table, columns["symbol"]), times.tolist(), strict=True)
    for row, ((key, option), time) in enumerate(rows):
        if option.underlying in closes and time < option.expiry:
            numbers = closes[option.underlying][row], forwards.item(row), volatility.item(row)
            if quote := OptionQuote.checked(option, time, *numbers):
                found.append((key, quote))
            else:
                unusable.append(row)
    if not found:
        raise InputError(f"{path}: has no usable quote of an option on {', '.join(prices)}")
    notes = Notes(remarks=table.remarks)
    if unusable:
        fault = f"{counted(len(unusable), 'quote')} from here on with no usable mark_iv"
        notes.mend(str(table.error(unusable[0], fault)), "they are left out")
    span = " to ".join(map(format_time, (times.min(), times.max())))
    what = f"{counted(len(found), 'quote')} of {counted(len(dict(found)), 'option')}"
    return Reading(found, f"read {what} from {path}: {span}", notes)


def read_indices(folder: Path, dialect: Dialect, coin: str) -> Reading[dict[str, Bars]] | None:
    """One coin's index, in percent. None if the folder has only other coins'."""
    if folder.is_dir() and coin not in Survey(folder, (), dialect).symbols():
        return None
    reading = load_prices(folder, [coin], dialect)
    if np.median(reading.found[coin].close) < _MOST_FRACTION:
        raise InputError(f"{folder}: the index of {coin} looks like a fraction; write 55 for 55%")
    return reading


def _options(table: Table, column: int) -> list[tuple[str, Option]]:
    names, known = table.column(column), {}
    for row, name in enumerate(names):
        if name not in known:
            try:
                key = instrument_key(name, "option")
            except InputError as error:
                raise table.error(row, str(error)) from None
            if not (option := Contract.of(key).option):
                raise table.error(row, f"{name!r} is not named as BTC-27NOV26-81000-C-USDT is")
            known[name] = key, option
    return [known[name] for name in names]


def _last_closes(bars: Bars, times: np.typing.ArrayLike) -> list[float]:
    places = (bars.starts + bars.seconds).searchsorted(times, "right")
    return list(np.append(math.nan, bars.close)[places].tolist())
