"""What a file command is to hold: `--weights`, or a `--book` of positions."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from pathlib import Path

from tailwatch.cli.inputs import Source, assignments, number
from tailwatch.cli.output import warn
from tailwatch.core.symbols import clean_symbol, split_key
from tailwatch.files.positions import load_history
from tailwatch.store.format import is_state
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time
from tailwatch_engine.portfolio.positions import Portfolio


@dataclass(frozen=True)
class Holdings:
    """One portfolio throughout, or a `history` of them by time, oldest first."""

    label: str
    constant: Portfolio | None = None
    history: Mapping[int, Portfolio] = field(default_factory=dict)

    @property
    def portfolios(self) -> list[Portfolio]:
        return [self.constant] if self.constant else list(self.history.values())

    def at(self, time: int | None) -> Portfolio:
        """The one held at this time; with None, the latest."""
        if self.constant:
            return self.constant
        earlier = [start for start in self.history if time is None or start <= time]
        if not earlier:
            raise InputError(f"{self.label}: it begins only at {format_time(min(self.history))}")
        return self.history[earlier[-1]]


def load_holdings(data: Source, weights: str | None, book: Path | None) -> Holdings:
    if weights is not None and book is None:
        return Holdings(weights, of_weights(weights))
    if book is None or weights is not None:
        raise InputError("give one of --weights and --book")
    reading = load_history(book, data.dialect)
    data.tell(reading.summary)
    books = reading.found
    series = _series_of({h.key for each in books.values() for h in each if h.size}, data, book)
    portfolios = {
        time: Portfolio(
            "book",
            tuple(
                replace(h.position(), symbol=series[h.key], currency=None) for h in each if h.size
            ),
        )
        for time, each in books.items()
    }
    history = {time: portfolio for time, portfolio in portfolios.items() if time is not None}
    return Holdings(book.name, portfolios.get(None), history)


def of_weights(weights: str) -> Portfolio:
    items = assignments("--weights", [weights], "BTCUSDT=0.5")
    notionals = {symbol: number(f"--weights: {symbol}", text) for symbol, text in items.items()}
    if not any(notionals.values()):
        raise InputError("--weights: the book holds nothing")
    return Portfolio.of_weights(notionals)


def _series_of(keys: Set[str], data: Source, book: Path) -> dict[str, str]:
    """The series of DATA that prices each instrument. Only a daemon's state has categories."""
    if not keys:
        raise InputError(f"{book}: the book holds nothing")
    series: dict[str, str] = {}
    for key in sorted(keys):
        symbol, category = split_key(key)
        if category == "option":
            raise InputError(f"{book}: {symbol} is an option, which cannot be valued")
        name = clean_symbol(key) if is_state(data.path) else symbol
        if other := next((each for each, taken in series.items() if taken == name), None):
            warn(
                f"{other} and {key} are both priced by the bars of {name}, "
                "so the risk of the spread between them is left out"
            )
        series[key] = name
    return series
