"""Bringing a folder of price files up to a span of Bybit's history."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Self, TypeVar

import aiohttp

from tailwatch.bybit.rest import PAGE_ROWS, Rest, RestError
from tailwatch.bybit.wire import INTERVALS
from tailwatch.cli.output import Table, make_folder, progress, show, warn, write_bars
from tailwatch.core import backoff
from tailwatch.core.contracts import Contract
from tailwatch.core.symbols import instrument_key
from tailwatch.files.prices import read_prices
from tailwatch.market.assembly import SETTLING, bars_of
from tailwatch.settings.sections import BybitSettings
from tailwatch_engine.core.errors import InputError, error_context
from tailwatch_engine.core.times import (
    DAY,
    format_duration,
    format_time,
    parse_duration,
    parse_time,
    round_down,
    round_up,
)
from tailwatch_engine.data.bars import Bars, joined

_RETRIES = 4
_SAVE_EVERY = 5.0  # seconds of fetching
_NO_SUCH_SYMBOL = 10001
_USUAL_SPAN = 365 * DAY
_BYBIT_OPENED = parse_time("2018-01-01")

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Download:
    keys: tuple[str, ...]
    bar: int
    start: int | None
    end: int | None

    @classmethod
    def parse(
        cls, symbols: str, category: str, bar: str, start: str | None, end: str | None
    ) -> Self:
        with error_context("--symbols"):
            keys = tuple(dict.fromkeys(instrument_key(s, category) for s in symbols.split(",")))
            if len({Contract.of(key).symbol for key in keys}) < len(keys):
                raise InputError("give each category of one symbol a folder of its own")
        with error_context("--bar"):
            if (seconds := parse_duration(bar)) not in INTERVALS:
                raise InputError(f"use one of {', '.join(map(format_duration, INTERVALS))}")
        with error_context("--start"):
            first = parse_time(start) if start else None
        with error_context("--end"):
            return cls(keys, seconds, first, parse_time(end) if end else None)

    def span(self, now: int) -> tuple[int, int]:
        """Of the bars that have closed."""
        end = round_down(min(now - SETTLING, now if self.end is None else self.end), self.bar)
        start = end - _USUAL_SPAN if self.start is None else self.start
        if start >= end:
            raise InputError(f"--start: no bar closes between it and {format_time(end)}")
        return round_up(max(start, _BYBIT_OPENED), self.bar), end


async def fetch_files(download: Download, out: Path, bybit: BybitSettings) -> None:
    """A symbol that Bybit refuses is named at the end, and costs no other."""
    rows, refused = [], []
    make_folder(out)
    async with aiohttp.ClientSession(trust_env=True) as session:
        rest = Rest(session, bybit.rest_url, bybit.requests_per_second)
        await _patiently(rest.ask_the_time)
        start, end = download.span(rest.server_time // 1000)
        for key in download.keys:
            file = _File(out / f"{Contract.of(key).symbol}.csv", download.bar)
            held = len(file.bars)
            try:
                await _extend(file, rest, key, start, end)
            except RestError as error:
                if error.code != _NO_SUCH_SYMBOL:
                    raise RestError(f"{key}: {error}; run it again to resume") from None
                refused.append(f"{key}: {error}")
                continue
            if not len(bars := file.bars):
                refused.append(f"{key}: Bybit has no bars in that time")
                continue
            span = map(format_time, (int(bars.starts[0]), bars.end))
            rows.append((key, *span, f"{len(bars):,}", f"{len(bars) - held:,}"))
    if rows:
        heading = f"{format_duration(download.bar)} bars in {out}"
        show(heading, [Table("", ["Symbol", "From", "To", "Bars", "New"], rows, words=3)])
    if refused:
        raise InputError("\n".join(refused))


class _File:
    """A file only grows at its ends, so a gap within it has been requested already."""

    def __init__(self, path: Path, seconds: int) -> None:
        self._path, self._new = path, list[Bars]()
        self.bars = Bars.of(seconds, [], [])
        if path.exists():
            (self.bars,) = read_prices(path).values()
        if self.bars.seconds != seconds:
            raise InputError(
                f"{path}: holds {format_duration(self.bars.seconds)} bars; use another folder"
            )

    def add(self, bars: Bars) -> None:
        self._new += [bars] * bool(len(bars))

    def save(self) -> None:
        if self._new:
            self.bars, self._new = joined([self.bars, *self._new]), []
            if len(self.bars) > 1:  # one bar does not show its size, and could not be read back
                write_bars(self._path, self.bars)


def _pages(held: Bars, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Outwards from what is held: forwards to `end`, and then backwards to `start`."""
    first, last = (int(held.starts[0]), held.end) if len(held) else (end, end)
    page = PAGE_ROWS * held.seconds
    yield from ((t, min(t + page, end)) for t in range(last, end, page))
    yield from ((max(t - page, start), t) for t in range(first, start, -page))


async def _extend(file: _File, rest: Rest, key: str, start: int, end: int) -> None:
    pages, saved = list(_pages(file.bars, start, end)), time.monotonic()
    try:
        with progress(key, end=len(pages)) as reached:
            for done, page in enumerate(pages, 1):
                file.add(await _patiently(partial(_page, rest, key, file.bars.seconds, *page)))
                reached(done)
                if time.monotonic() - saved > _SAVE_EVERY:
                    file.save()
                    saved = time.monotonic()
    finally:
        file.save()


async def _page(rest: Rest, key: str, seconds: int, start: int, end: int) -> Bars:
    pages = rest.kline_pages(key, seconds, start, end - seconds)
    candles = {
        c.start: c async for page, _ in pages for c in page if c.start % (1000 * seconds) == 0
    }
    return bars_of(seconds, list(candles.values()))


async def _patiently(request: Callable[[], Awaitable[_Result]]) -> _Result:
    for delay in islice(backoff.delays(), _RETRIES):
        try:
            return await request()
        except RestError as error:
            if error.code == _NO_SUCH_SYMBOL:
                raise
            warn(f"{error}; trying again")
            await asyncio.sleep(delay)
    return await request()
