"""The paths of the scenarios that replay a past period, fetched from Bybit."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core import backoff
from tailwatch.core.tasks import TaskSet
from tailwatch.market.periods import fetch_bars, path_bar
from tailwatch.settings import Settings
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.risk.paths import PricePath
from tailwatch_engine.risk.periods import Period

log = logging.getLogger(__name__)

# A missing price may only mean that REST had a bad moment, or that the period has not ended yet.
_ASK_AGAIN_AFTER = 600.0

_Replay = tuple[Period, int]  # with the finest size of bar
_Moves = dict[str, Floats | None]  # of the symbols that REST has answered for


class ReplayPaths:
    def __init__(self, rest: Rest, tasks: TaskSet, changed: Callable[[], None]) -> None:
        self._rest, self._tasks, self._changed = rest, tasks, changed
        self._replays: dict[_Replay, _Moves] = {}
        self._paths: dict[_Replay, PricePath] = {}

    def fill_in(self, settings: Settings, config: MonitorConfig) -> MonitorConfig:
        """The config with the moves known so far. The rest are fetched meanwhile."""
        symbols = config.symbols
        asked = {
            name: (Period.parse(scenario.replay), config.finest_bar)
            for name, scenario in settings.scenarios.items()
            if scenario.replay
        }
        self._replays = {
            replay: {s: moves for s, moves in self._replays.get(replay, {}).items() if s in symbols}
            for replay in asked.values()
        }
        self._paths = {replay: path for replay in self._replays if (path := self._path(replay))}
        self._tasks.keep_running(
            {(replay, symbols): partial(self._fetch, replay, symbols) for replay in self._replays}
        )
        paths, awaited, withheld = {}, {}, {}
        for name, replay in asked.items():
            awaited[name] = frozenset(symbols).difference(self._replays[replay])
            if replay in self._paths:
                paths[name] = self._paths[replay]
            elif awaited[name] or not symbols:
                withheld[name] = Missing(Cause.LOADING, "its prices are loading")
            else:
                withheld[name] = Missing(Cause.SHORT_HISTORY, replay[0].unpriced)
        scenarios = tuple(
            replace(s, shocks=paths[s.name].end) if s.name in paths else s for s in config.scenarios
        )
        return replace(
            config, scenarios=scenarios, withheld_scenarios=withheld, replays=awaited, paths=paths
        )

    def _path(self, replay: _Replay) -> PricePath | None:
        """The same object while it has the same symbols, so that the config stays equal."""
        known = {s: each for s, each in self._replays[replay].items() if each is not None}
        if (before := self._paths.get(replay)) and before.moves.keys() == known.keys():
            return before
        edges = replay[0].edges(path_bar(*replay)) if known else None
        return None if edges is None else PricePath(edges, dict(sorted(known.items())))

    async def _fetch(self, replay: _Replay, symbols: tuple[str, ...]) -> None:
        """A round's answers are handed over together, as each change of shocks may refit a vine."""
        (period, bar), delays = replay, backoff.delays()
        wanted = [symbol for symbol in symbols if self._replays[replay].get(symbol) is None]
        while wanted:
            found: _Moves = {}
            for symbol in wanted:
                try:
                    bars = await fetch_bars(self._rest, period, symbol, bar)
                    found[symbol] = period.moves_in(symbol, bars, path_bar(period, bar))
                except RestError as error:
                    log.warning("cannot yet replay %s for %s: %s", period, symbol, error)
            known = self._replays[replay] = self._replays[replay] | found
            self._changed()
            if wanted := [symbol for symbol in symbols if symbol not in known]:
                await asyncio.sleep(next(delays))
            elif wanted := [symbol for symbol in symbols if known[symbol] is None]:
                if len(wanted) == len(symbols):
                    log.error("cannot replay: %s", period.unpriced)
                await asyncio.sleep(_ASK_AGAIN_AFTER)
