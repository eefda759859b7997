"""Each symbol's own bars in the library's crashes: fetched once from Bybit, and then stored."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core import backoff
from tailwatch.core.tasks import TaskSet
from tailwatch.files.crashes import library
from tailwatch.market.periods import fetch_bars
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.times import HOUR, MINUTE
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.risk.crashes import Crash

log = logging.getLogger(__name__)

_BAR = 15 * MINUTE  # finer bars have the same lows and highs, and cost more to value
_ASK_AGAIN_AFTER = 6.0 * HOUR  # for bars that Bybit lacked, in case it only had a bad moment
_LONGEST_RETRY = 300.0
_EMPTY_CRASHES_THAT_END_HISTORY = 2
_STORED_AS = np.dtype("<f4")


@dataclass(frozen=True)
class StoredCrashes:
    """One symbol's moves, by period and size of bar. They are empty where Bybit had no bars."""

    moves: Mapping[str, bytes]


class CrashBars:
    """Until a symbol's bars come, and wherever there are none, a stand-in serves."""

    def __init__(
        self,
        rest: Rest,
        stored: PersistentDict[StoredCrashes],
        tasks: TaskSet,
        changed: Callable[[], None],
    ) -> None:
        self._rest, self._stored, self._tasks, self._changed = rest, stored, tasks, changed
        self._ask_again_at = time.monotonic() + _ASK_AGAIN_AFTER
        self._made_from: object = None
        self._crashes: tuple[Crash, ...] = ()

    def fill_in(self, config: MonitorConfig) -> MonitorConfig:
        symbols, bar, stored = config.symbols, max(config.finest_bar, _BAR), self._stored
        stored.keep({s: each for s, each in stored.values.items() if s in symbols})
        # In a replay of past prices, a crash that is still to come must not be known.
        ended = library(self._rest.now() / 1000)
        job = {(symbols, bar, ended): partial(self._run, symbols, bar, ended)}
        self._tasks.keep_running(job if self._rest.heard else {})
        if self._made_from != (bar, ended, stored.values):
            self._made_from = bar, ended, stored.values
            self._crashes = tuple(
                crash.with_own(bar, {s: _moves(x, crash, bar) for s, x in stored.values.items()})
                for crash in ended
            )
        return replace(config, crashes=self._crashes)

    async def _run(self, symbols: Sequence[str], bar: int, crashes: Sequence[Crash]) -> None:
        wanted = [s for s in symbols if any(_key(c, bar) not in self._held(s) for c in crashes)]
        delays = backoff.delays(longest=_LONGEST_RETRY)
        while True:
            if wanted := [s for s in wanted if not await self._fetch(s, bar, crashes)]:
                await asyncio.sleep(next(delays))
            else:
                await asyncio.sleep(self._ask_again_at - time.monotonic())
                self._ask_again_at = time.monotonic() + _ASK_AGAIN_AFTER
                wanted, delays = list(symbols), backoff.delays(longest=_LONGEST_RETRY)

    async def _fetch(self, symbol: str, bar: int, crashes: Sequence[Crash]) -> bool:
        """Those that it lacks, newest first. False if REST failed; what had come is kept."""
        found = {key: each for key, each in self._held(symbol).items() if key.endswith(f" {bar}")}
        empty = 0
        try:
            for crash in reversed(crashes):
                if found.get(key := _key(crash, bar)):
                    empty = 0
                elif empty == _EMPTY_CRASHES_THAT_END_HISTORY:
                    found[key] = b""
                else:
                    await self._rest.wait_until_idle()
                    bars = await fetch_bars(self._rest, crash.period, symbol, bar)
                    moves, empty = crash.own_moves(symbol, bars), 0 if len(bars) else empty + 1
                    found[key] = b"" if moves is None else moves.astype(_STORED_AS).tobytes()
        except RestError as error:
            log.warning("cannot yet fetch the bars of %s in past crashes: %s", symbol, error)
        self._stored.keep({**self._stored.values, symbol: StoredCrashes(found)})
        self._changed()
        return all(_key(crash, bar) in found for crash in crashes)

    def _held(self, symbol: str) -> Mapping[str, bytes]:
        return self._stored.values.get(symbol, StoredCrashes({})).moves


def _key(crash: Crash, bar: int) -> str:
    return f"{crash.classes.edges[0]} {crash.classes.edges[-1]} {bar}"


def _moves(stored: StoredCrashes, crash: Crash, bar: int) -> Floats | None:
    packed = stored.moves.get(_key(crash, bar))
    return np.frombuffer(packed, _STORED_AS).reshape(-1, 3) if packed else None
