"""Going through DATA's files: whose prices each holds, and which are passed over."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from tailwatch.core.symbols import choose_symbols
from tailwatch.core.wording import listed
from tailwatch.files import names
from tailwatch.files.archives import Entry, folder_entries, members
from tailwatch.files.notes import Notes
from tailwatch.files.price_columns import PRICE_KEYS, layouts_of
from tailwatch.files.records import NoTableError
from tailwatch.files.series import Series, read_series
from tailwatch.files.table import Dialect, NoColumnError, Table, parse_table, suggesting
from tailwatch_engine.core.errors import InputError

_BESIDE_TRADED = "mark or index prices, beside traded ones"


@dataclass
class Survey:
    """The series of the `wanted` symbols, or of all. Other symbols' files are not opened."""

    data: Path
    wanted: Sequence[str] | None
    dialect: Dialect
    notes: Notes = field(default_factory=Notes)
    _found: dict[str, list[Series]] = field(default_factory=dict)
    _references: dict[str, list[Series]] = field(default_factory=dict)  # of marks and indices
    _faulty_references: dict[str, InputError] = field(default_factory=dict)
    _unread: dict[str, None] = field(default_factory=dict)  # the symbols that are not wanted
    _lacks: dict[str, InputError] = field(default_factory=dict)  # why a symbol's file gave none

    def run(self) -> dict[str, list[Series]]:
        there = self.symbols()
        found = self._references | self._found
        return {s: found[s] for s in choose_symbols(self.data, there, self.wanted)}

    def symbols(self) -> list[str]:
        """Every symbol that DATA seems to hold, wanted or not."""
        whole = Entry.on_disk(self.data)
        if self.data.is_dir():
            self._visit(folder_entries(self.data))
        elif not whole.is_archive:
            self._read(whole, names.symbol_of(self.data), self._found, is_alone=True)
        elif [each.is_archive for each in islice(members(whole), 2)] == [False]:
            for only in members(whole):
                self._read(only, self._symbol_of(only), self._found, is_alone=True)
        else:
            self._visit(members(whole))
        for symbol, error in self._faulty_references.items():
            if symbol not in self._found:
                raise error
        for symbol, parts in self._references.items():
            for part in parts:
                if symbol in self._found:
                    self.pass_over(part.path, _BESIDE_TRADED)
        found = self._references | self._found
        for symbol in self.wanted or (() if found else self._lacks):
            if symbol not in found and symbol in self._lacks:
                raise self._lacks[symbol]
        if not (there := list(dict.fromkeys([*found, *self._unread]))):
            passed = [name for each in self.notes.passed_over.values() for name in each]
            rest = f", only {listed(passed)}" if passed else ""
            raise InputError(f"{self.data}: holds no CSV, JSON, Parquet or Feather file{rest}")
        return there

    def pass_over(self, path: Path, reason: str) -> None:
        self.notes.passed_over.setdefault(reason, []).append(self._name(path))

    def _name(self, path: Path) -> str:
        return str(path.relative_to(self.data))

    def _visit(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            symbol = self._symbol_of(entry)
            if not entry.depth and entry.path.is_dir():
                self.pass_over(entry.path, "folders within DATA are not searched")
            elif entry.is_archive and not (names.pair_in(entry.path.name) and self._skips(symbol)):
                self._visit(members(entry))
            elif not (entry.is_archive or names.SUFFIX.search(entry.path.name)):
                self._lack(entry, symbol, "not CSV, JSON, Parquet, Feather, zip or tar")
            elif not entry.depth and not entry.path.is_file():
                self._lack(entry, symbol, "not an ordinary file")
            elif self._skips(symbol):
                self._unread[symbol] = None
                if not names.pair_in(symbol):
                    self.pass_over(entry.path, "not named for a symbol that was asked for")
            elif names.is_of_no_prices(self._name(entry.path)):
                self._lack(entry, symbol, "named as something other than prices")
            else:
                self._try(entry, symbol)

    def _skips(self, symbol: str) -> bool:
        return self.wanted is not None and symbol not in self.wanted

    def _symbol_of(self, entry: Entry) -> str:
        """A file called data.csv may be in BTCUSDT.zip."""
        parts = entry.path.parts[len(self.data.parts) - (not self.data.is_dir()) :]
        pair = next(filter(None, map(names.pair_in, reversed(parts))), None)
        is_table = names.SUFFIX.search(entry.path.name)
        return pair or names.symbol_of(entry.path if is_table else Path(entry.path.stem))

    def _lack(self, entry: Entry, symbol: str, reason: str) -> None:
        self.pass_over(entry.path, reason)
        if self.wanted:
            self._lacks.setdefault(symbol, InputError(f"{entry.path}: is {reason}"))

    def _try(self, entry: Entry, symbol: str) -> None:
        is_reference = names.is_of_reference_prices(self._name(entry.path))
        into = self._references if is_reference else self._found
        try:
            self._read(entry, symbol, into, is_alone=False)
        except NoTableError as error:
            self._lacks.setdefault(symbol, error)
            self.pass_over(entry.path, "no table of times and closes")
        except InputError as error:
            if not is_reference:
                raise
            self._faulty_references.setdefault(symbol, error)
            self.pass_over(entry.path, _BESIDE_TRADED)

    def _read(self, entry: Entry, own: str, into: dict[str, list[Series]], is_alone: bool) -> None:
        table = parse_table(entry.path, entry.read(), (), self.dialect, entry.limit)
        try:
            table.named(PRICE_KEYS)
        except NoColumnError as error:
            if is_alone:
                raise
            self.notes.remarks.append(f"{error}, so its columns are guessed")
            table = replace(table, dialect=replace(table.dialect, columns={}))
        with suggesting("start=NAME,close=NAME"):
            self._take(table, own, into, is_alone)

    def _take(self, table: Table, own: str, into: dict[str, list[Series]], is_alone: bool) -> None:
        """Among other files, one gives only the symbol that it is named for."""
        every = layouts_of(table, own)
        layouts = [(symbol, each) for symbol, each in every if is_alone or symbol == own]
        pairs = [symbol for symbol, _ in every if symbol != own and names.pair_in(symbol)]
        if pairs and not is_alone:
            self.notes.remarks.append(
                f"{table.path}: its prices of {listed(pairs)} are passed over, since among "
                "other files it stands for the symbol in its name alone"
            )
        if not layouts:
            lack, has = (f"prices of {own}", pairs) if pairs else ("close column", table.names)
            raise NoTableError(f"{table.path}: has no {lack}; it has {listed(has)}")
        symbols = [symbol for symbol, _ in layouts]
        for symbol, layout in layouts:
            if self._skips(symbol):
                self._unread[symbol] = None
            elif symbols.count(symbol) > 1:
                raise InputError(f"{table.path}: has two columns of {symbol}")
            else:
                into.setdefault(symbol, []).append(read_series(layout))
