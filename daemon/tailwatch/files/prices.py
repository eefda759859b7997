"""DATA: a folder or archive with files for each symbol, or one file that holds them all."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from tailwatch.core.wording import counted, listed
from tailwatch.files import joining
from tailwatch.files.names import pair_in
from tailwatch.files.notes import Notes, Reading
from tailwatch.files.series import Series
from tailwatch.files.survey import Survey
from tailwatch.files.table import UNSTATED, Dialect
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.data.bars import Bars, Trades

_MOST_SYMBOLS_NAMED = 6


def read_prices(
    data: Path, symbols: Sequence[str] | None = None, dialect: Dialect = UNSTATED
) -> dict[str, Bars]:
    """The bars of `symbols`, or of every symbol there, all at the coarsest of their sizes."""
    return load_prices(data, symbols, dialect).unmended()


def load_prices(
    data: Path,
    symbols: Sequence[str] | None = None,
    dialect: Dialect = UNSTATED,
    horizon: int | None = None,
) -> Reading[dict[str, Bars]]:
    """As `read_prices`, but mending what can be. `horizon` chooses among sizes of bar."""
    survey = Survey(data, symbols, dialect)
    parts = {symbol: _chosen(survey, each, horizon) for symbol, each in survey.run().items()}
    bars = _on_one_grid(data, parts, survey.notes)
    return Reading(bars, summary_of(bars, _origin(data, parts)), survey.notes)


def load_one(
    data: Path, symbol: str | None = None, dialect: Dialect = UNSTATED
) -> Reading[tuple[str, Bars | Trades]]:
    """One symbol, by default BTC or else the first. A dump of trades stays as trades."""
    if not symbol and data.is_dir():
        symbol = _foremost(Survey(data, (), dialect).symbols())
    survey = Survey(data, [symbol] if symbol else None, dialect)
    found = survey.run()
    symbol = _foremost(list(found))
    parts = {symbol: _chosen(survey, found[symbol], None)}
    if trades := joining.join_trades(parts[symbol]):
        first, last = map(format_time, trades.microseconds[[0, -1]] / 1e6)
        what = f"{counted(len(trades), 'trade')}, {first} to {last}"
        summary = f"read {symbol} from {_origin(data, parts)}: {what}"
        return Reading((symbol, trades), summary, survey.notes)
    bars = _on_one_grid(data, parts, survey.notes)
    return Reading((symbol, bars[symbol]), summary_of(bars, _origin(data, parts)), survey.notes)


def summary_of(found: Mapping[str, Bars], origin: object) -> str:
    fewest, *_, most = sorted([len(bars) for bars in found.values()] * 2)
    count = counted(most, "bar") if fewest == most else f"{fewest:,} to {most:,} bars"
    first = min(int(bars.starts[0]) for bars in found.values())
    ends = {symbol: bars.end for symbol, bars in found.items()}
    earliest, last = min(ends, key=ends.__getitem__), max(ends.values())
    short = f" ({earliest} ends at {format_time(ends[earliest])})" if ends[earliest] < last else ""
    return (
        f"read {listed(list(found), _MOST_SYMBOLS_NAMED)} from {origin}: {count} of "
        f"{format_duration(found[earliest].seconds)}, "
        f"{format_time(first)} to {format_time(last)}{short}"
    )


def _foremost(symbols: Sequence[str]) -> str:
    return min(symbols, key=lambda each: (not each.startswith("BTCUSD"), not pair_in(each)))


def _origin(data: Path, parts: Mapping[str, Sequence[Series]]) -> str:
    paths = {part.path for each in parts.values() for part in each}
    return str(*paths) if len(paths) == 1 else f"{len(paths):,} files in {data}"


def _chosen(survey: Survey, parts: list[Series], horizon: int | None) -> list[Series]:
    chosen = joining.of_one_size(parts, horizon)
    for part in parts:
        if any(part is each for each in chosen):
            survey.notes.extend(part.notes)
        else:
            size = format_duration(chosen[0].seconds or 0)
            survey.pass_over(part.path, f"the symbol's bars of {size} are used")
    return chosen


def _on_one_grid(
    data: Path, parts: Mapping[str, Sequence[Series]], notes: Notes
) -> dict[str, Bars]:
    joined = {symbol: joining.join_bars(symbol, each, notes) for symbol, each in parts.items()}
    first, *others = joined
    for symbol in others:
        if joined[symbol].delay != joined[first].delay:
            raise InputError(
                f"{parts[first][0].path} and {parts[symbol][0].path.name} have bars that close at "
                "different times of day, so their moves cannot be compared; use shorter bars"
            )
    coarsest = max(each.bars.seconds for each in joined.values())
    with error_context(data):
        found = {symbol: each.bars.coarsen(coarsest) for symbol, each in joined.items()}
    for symbol, bars in found.items():
        if not len(bars):
            raise InputError(
                f"{data}: {symbol} has less than one bar of {format_duration(coarsest)}"
            )
        if tick := joining.coarse_tick(bars):
            notes.remarks.append(
                f"{parts[symbol][-1].path}: {symbol} moves in steps of {tick:.1%}, and most of its "
                "closes do not move, so its risk may read far too low; save it with more decimals"
            )
    return found
