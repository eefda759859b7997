"""Turning a file command's arguments into bars and a monitor's config."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from tailwatch.cli.options import Dates, Decimal, Model
from tailwatch.cli.output import warn
from tailwatch.core.contracts import listings_of
from tailwatch.core.symbols import choose_symbols, clean_symbol, factor_key
from tailwatch.files.calendar import load_calendar
from tailwatch.files.notes import Reading
from tailwatch.files.position_columns import POSITION_KEYS, check_keys
from tailwatch.files.price_columns import PRICE_KEYS
from tailwatch.files.prices import load_one, load_prices, summary_of
from tailwatch.files.table import Dialect
from tailwatch.store.bars import stored_prices
from tailwatch.store.format import is_state
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.times import DAY, HOUR, MINUTE, format_time, parse_duration, parse_time
from tailwatch_engine.data.bars import Bars, Trades
from tailwatch_engine.data.breaks import all_mended
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.positions import Portfolio

_Found = TypeVar("_Found")


def assignments(flag: str, texts: Sequence[str], example: str) -> dict[str, str]:
    """SYMBOL=VALUE items, separated by commas. For SYMBOL<=VALUE the value keeps its "<="."""
    found: dict[str, str] = {}
    for item in (item for text in texts for item in text.split(",") if item.strip()):
        left, equals, value = item.partition("=")
        name = left.rstrip("<>")
        is_implied = name.strip().lower().startswith(("iv:", "skew:"))
        symbol = factor_key(name) if is_implied else clean_symbol(name)
        if not (equals and symbol and value.strip()):
            raise InputError(f"{flag}: {item!r} is not of the form {example}")
        if symbol in found:
            raise InputError(f"{flag}: {symbol} is given twice")
        found[symbol] = value if name == left else item[len(name) :]
    return found


def number(flag: str, text: str) -> float:
    try:
        value = float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e15:
        raise InputError(f"{flag}: {text!r} is not a number")
    return value


@dataclass(frozen=True)
class Source:
    """DATA, and the flags that say how to read it."""

    path: Path
    dates: Dates | None
    decimal: Decimal | None
    columns: Sequence[str] | None = None  # as they were typed
    has_book: bool = False

    @property
    def dialect(self) -> Dialect:
        day_first = None if self.dates is None else self.dates == Dates.day_first
        comma = None if self.decimal is None else self.decimal == Decimal.comma
        return Dialect(day_first, comma)

    @property
    def book_dialect(self) -> Dialect:
        columns = {key: name for key, name in self._columns().items() if key in POSITION_KEYS}
        return replace(self.dialect, columns=columns)

    @property
    def price_dialect(self) -> Dialect:
        """Beside a book, `time` and `symbol` are the book's."""
        taken = POSITION_KEYS if self.has_book else ()
        columns = {key: name for key, name in self._columns().items() if key not in taken}
        if "symbol" in columns:
            columns["series"] = columns.pop("symbol")
        return replace(self.dialect, columns=columns)

    def _columns(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for item in (item for text in self.columns or () for item in text.split(",")):
            key, _, name = (part.strip() for part in item.partition("="))
            if not (key and name):
                raise InputError(f"--columns: {item!r} is not of the form size=Qty")
            if (key := key.lower()) in found and key != "ignore":
                raise InputError(f"--columns: {key} is given twice")
            found[key] = f"{found[key]},{name}" if key in found else name
        check_keys(found, (*PRICE_KEYS, *(POSITION_KEYS if self.has_book else ["symbol"])))
        return found

    def read(
        self, symbols: Sequence[str] | None = None, horizon: int | None = None
    ) -> dict[str, Bars]:
        """Where there are several sizes of bar, as in a daemon's state, `horizon` chooses."""
        if is_state(self.path):
            stored = {
                clean_symbol(k): bars for k, bars in stored_prices(self.path, horizon).items()
            }
            found = {s: stored[s] for s in choose_symbols(self.path, list(stored), symbols)}
            return announced(Reading(found, summary_of(found, self.path)))
        return announced(load_prices(self.path, symbols, self.price_dialect, horizon))

    def read_one(self, symbol: str | None) -> tuple[str, Bars | Trades]:
        return announced(load_one(self.path, symbol, self.price_dialect))


def announced(reading: Reading[_Found]) -> _Found:
    """What was read. Its summary and warnings go to standard error, apart from the results."""
    print(f"tailwatch: {reading.summary}", file=sys.stderr)
    for warning in reading.notes.warnings:
        warn(warning)
    return reading.found


@dataclass(frozen=True)
class Study:
    bars: dict[str, Bars]
    config: MonitorConfig
    changing: bool = False  # whether the book changes with time

    @property
    def horizon(self) -> int:
        return self.config.horizons[0]

    @property
    def shorter_horizons(self) -> list[int]:
        """Those that a daemon would watch beside it, and from which it learns of a crash."""
        bar = self.config.finest_bar
        usual = {max(bar, 5 * MINUTE), HOUR, DAY}
        return sorted(each for each in usual if each < self.horizon and not each % bar)

    @property
    def end(self) -> int:
        """The last close that every symbol reaches. For a changing book, that any reaches."""
        return (max if self.changing else min)(bars.end for bars in self.bars.values())

    def time(self, flag: str, text: str) -> int:
        with error_context(flag):
            time = parse_time(text)
        if time > self.end:
            raise InputError(
                f"{flag}: {format_time(time)} is after the prices end, at {format_time(self.end)}"
            )
        return time

    def span(self, start: str, end: str | None) -> tuple[int, int]:
        with error_context("--end"):
            last = min(self.end, parse_time(end)) if end else self.end
        first = self.time("--start", start)
        if last < first:
            raise InputError("--end: it is before --start")
        # Long before the first bar there is nothing to walk over.
        return max(first, min(int(bars.starts[0]) for bars in self.bars.values())), last


def load_study(
    data: Source,
    portfolios: Sequence[Portfolio],
    horizon: str,
    model: Model,
    draws: int | None,
    confidences: str,
    calendar: str | None,
    also: Sequence[str] = (),
) -> Study:
    """The config holds the first portfolio. `also` are symbols to model that none of them holds."""
    with error_context("--horizon"):
        seconds = parse_duration(horizon)
    levels = sorted({number("--confidences", text) for text in confidences.split(",")})
    events = load_calendar(calendar, data.dialect)
    held = [symbol for portfolio in portfolios for symbol in portfolio.symbols]
    bars = data.read(list(dict.fromkeys([*held, *also])), seconds)
    config = MonitorConfig(
        symbols=tuple(bars),
        portfolios=(portfolios[0],),
        horizons=(seconds,),
        confidences=tuple(levels),
        model=model.value,
        finest_bar=next(iter(bars.values())).seconds,
        pair_gauges=False,
        listings=listings_of(bars),
        calendar=events,
    )
    return Study(
        bars, config if draws is None else replace(config, draws=draws), len(portfolios) > 1
    )


def load_symbols(data: Source, symbols: str | None, *, every: bool = False) -> dict[str, Bars]:
    """The symbols asked for. By default `every` one, or else two, with BTC and ETH first."""
    bars = data.read(
        list(dict.fromkeys(map(clean_symbol, symbols.split(",")))) if symbols else None
    )
    if not (symbols or every):
        chosen = sorted(bars, key=lambda symbol: not symbol.startswith(("BTCUSD", "ETHUSD")))[:2]
        if len(bars) > len(chosen):
            warn(f"using {' and '.join(chosen)}; choose others with --symbols")
        bars = {symbol: bars[symbol] for symbol in chosen}
    # These studies use the whole sample. A monitor mends breaks itself, as they become known.
    whole, breaks = all_mended(bars)
    for each in breaks:
        warn(str(each))
    return whole
