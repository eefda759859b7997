"""What a file command is to hold: `--weights`, or a `--book` of positions."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from pathlib import Path

from tailwatch.cli.inputs import Source, Study, announced, assignments, number
from tailwatch.cli.output import warn
from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import clean_symbol
from tailwatch.files.funding import find_funding, funding_file, read_funding
from tailwatch.files.positions import load_history
from tailwatch.files.quotes import read_indices, read_quotes
from tailwatch.store.format import is_state
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time
from tailwatch_engine.monitor.quote_history import QuoteHistory, index_series
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.research.backtest.hedging import Funding


@dataclass(frozen=True)
class Holdings:
    """One portfolio throughout, or a `history` of them by time, oldest first."""

    label: str
    constant: Portfolio | None = None
    history: Mapping[int, Portfolio] = field(default_factory=dict)

    @property
    def underlyings(self) -> dict[str, str]:
        """Of each coin whose options it ever holds."""
        return {o.coin: o.underlying for each in self.portfolios for o in each.options.values()}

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


def load_holdings(
    data: Source, weights: str | None, book: Path | None, *, quoted: bool = False
) -> Holdings:
    if weights is not None and book is None:
        return Holdings(weights, of_weights(weights))
    if book is None or weights is not None:
        raise InputError("give one of --weights and --book")
    books = announced(load_history(book, data.book_dialect))
    series = _series_of({h.key for each in books.values() for h in each if h.size}, data, book)
    if not quoted and (held := next((c for c in map(Contract.of, series) if c.option), None)):
        raise InputError(f"{book}: {held.symbol} is an option, so it needs --quotes")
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


def load_quotes(
    data: Source, study: Study, coins: Mapping[str, str], quotes: Path | None, implied: Path | None
) -> QuoteHistory | None:
    """`coins` are those with options or implied shocks, each with its underlying."""
    if not coins:
        if quotes or implied:
            warn("the book holds no option, so --quotes and --implied are not read")
        return None
    prices, indices = {s: study.bars[s] for s in coins.values()}, {}
    found = announced(read_quotes(quotes, data.dialect, prices)) if quotes else []
    for coin, underlying in coins.items() if implied else ():
        assert implied
        if index := read_indices(implied, data.dialect, coin):
            indices[coin] = index_series(announced(index)[coin], prices[underlying])
        else:
            warn(f"{implied}: has no index of {coin}, so its level comes from the quotes")
    return QuoteHistory(found, indices)


def load_funding(data: Source, symbol: str, given: Path | None) -> Funding | None:
    """From a file or a folder that is `given`, or else from DATA's own, if it has any."""
    path = given or find_funding(data.path, symbol)
    if given and given.is_dir() and not (path := funding_file(given, symbol)):
        raise InputError(f"{given}: has no funding rates of {symbol}")
    return announced(read_funding(path, data.dialect)) if path else None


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
        symbol, category = Contract.of(key).labels
        if category == "option":
            if not Contract.of(key).option:
                raise InputError(f"{book}: {symbol} is not named as BTC-27NOV26-81000-C-USDT is")
            series[key] = key
            continue
        name = clean_symbol(key) if is_state(data.path) else symbol
        if other := next((each for each, taken in series.items() if taken == name), None):
            warn(
                f"{other} and {key} are both priced by the bars of {name}, "
                "so the risk of the spread between them is left out"
            )
        series[key] = name
    return series
