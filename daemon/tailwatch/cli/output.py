"""Tables, JSON, progress and files, for every command."""

import csv
import math
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from rich import box
from rich.console import Console, Group
from rich.progress import Progress
from rich.table import Table as RichTable
from rich.text import Text

from tailwatch.core.encoding import encode
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import format_time
from tailwatch_engine.data.bars import Bars

UNKNOWN = "n/a"


@dataclass(frozen=True)
class Table:
    """Cells are plain text, never markup. The first `words` columns align left, the rest right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    words: int = 1

    def __rich__(self) -> Group:
        grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
        for index, name in enumerate(self.columns):
            grid.add_column(
                Text(name), justify="left" if index < self.words else "right", overflow="fold"
            )
        for row in self.rows:
            grid.add_row(*map(Text, row))
        note = [Text(self.note, "dim")] if self.note else []
        title = [Text(self.title, "bold cyan")] if self.title else []
        return Group(*title, grid, *note, Text())


def cell(value: float | None, form: str = ".3f") -> str:
    return UNKNOWN if value is None else format(value, form)


def p_value(value: float | None) -> str:
    return "<0.001" if value is not None and value < 0.001 else cell(value)


def amounts(largest: float) -> Callable[[float | None], str]:
    """A format that suits weights near 1 as well as dollars."""
    form = ",.0f" if largest >= 10_000 else ",.2f" if largest >= 100 else ".5f"
    return lambda value: cell(value, form)


def show(heading: str, tables: Iterable[Table]) -> None:
    console = Console(highlight=False)
    console.print(Text(heading + "\n", "bold"))
    for table in tables:
        console.print(table)


def print_json(document: object) -> None:
    print(encode(document).decode())


def warn(message: str) -> None:
    print(f"tailwatch: warning: {message}", file=sys.stderr)


@contextmanager
def progress(
    label: str, start: float = 0, end: float | None = None
) -> Iterator[Callable[[float], None]]:
    """A bar on standard error, if that is a terminal. Call the result with the point reached."""
    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
    ) as bar:
        task = bar.add_task(label, total=None if end is None else max(end - start, 1))
        yield lambda reached: bar.update(task, completed=reached - start)


def check_writable(*paths: Path | None) -> None:
    """Refuse a bad destination before the work, not after."""
    for path in filter(None, paths):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"{path}: {'is a folder' if path.is_dir() else 'its folder does not exist'}"
            )


@contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder: {error.strerror}") from None
    return path


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text)


def write_private(path: Path, data: bytes) -> None:
    """For its owner alone to read. It replaces any old one whole."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".tailwatch-") as folder:
            (draft := Path(folder, path.name)).touch(0o600)
            draft.write_bytes(data)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def write_bars(path: Path, bars: Bars) -> None:
    """As a price file. It replaces the old one whole, so an interruption loses nothing."""
    draft = path.with_name(f".{path.name}.part")
    rows = (
        (format_time(start), *("" if math.isnan(x) else x for x in values.tolist()))
        for start, values in zip(bars.starts, bars.values, strict=True)
    )
    write_csv(draft, "time,open,high,low,close,volume", rows)
    draft.replace(path)


def write_csv(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    def inert(value: object) -> object:
        """A spreadsheet would run text that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@")) else value

    with writing(path) as file:
        file.write(header + "\n")
        csv.writer(file, lineterminator="\n").writerows(map(inert, row) for row in rows)
