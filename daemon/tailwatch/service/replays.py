"""The shocks of the scenarios that replay a past period, fetched from Bybit."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from tailwatch.bybit.rest import Rest, RestError
from tailwatch.core import backoff
from tailwatch.core.tasks import TaskSet
from tailwatch.settings import Settings
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.risk.periods import Period
from tailwatch_engine.risk.scenarios import Shock

log = logging.getLogger(__name__)

# A missing price may only mean that REST had a bad moment, or that the period has not ended yet.
_ASK_AGAIN_AFTER = 600.0

_Replay = tuple[Period, int]  # with the size of bar
_Shocks = dict[str, Shock | None]  # of the symbols that REST has answered for


class ReplayShocks:
    def __init__(self, rest: Rest, tasks: TaskSet, changed: Callable[[], None]) -> None:
        self._rest, self._tasks, self._changed = rest, tasks, changed
        self._replays: dict[_Replay, _Shocks] = {}

    def fill_in(self, settings: Settings, config: MonitorConfig) -> MonitorConfig:
        """The config with the shocks known so far. The rest are fetched meanwhile."""
        symbols = config.symbols
        asked = {
            name: (Period.parse(scenario.replay), config.finest_bar)
            for name, scenario in settings.scenarios.items()
            if scenario.replay
        }
        self._replays = {
            replay: {s: shock for s, shock in self._replays.get(replay, {}).items() if s in symbols}
            for replay in asked.values()
        }
        self._tasks.keep_running(
            {(replay, symbols): partial(self._fetch, replay, symbols) for replay in self._replays}
        )
        shocks, awaited, withheld = {}, {}, {}
        for name, replay in asked.items():
            known = self._replays[replay]
            shocks[name] = tuple(filter(None, map(known.get, symbols)))
            awaited[name] = frozenset(symbols).difference(known)
            if not shocks[name]:
                withheld[name] = (
                    Missing(Cause.LOADING, "its prices are loading")
                    if awaited[name] or not symbols
                    else Missing(Cause.SHORT_HISTORY, replay[0].unpriced)
                )
        scenarios = tuple(replace(s, shocks=shocks.get(s.name, s.shocks)) for s in config.scenarios)
        return replace(config, scenarios=scenarios, withheld_scenarios=withheld, replays=awaited)

    async def _fetch(self, replay: _Replay, symbols: tuple[str, ...]) -> None:
        """A round's answers are handed over together, as each change of shocks may refit a vine."""
        (period, bar), delays = replay, backoff.delays()
        wanted = [symbol for symbol in symbols if not self._replays[replay].get(symbol)]
        while wanted:
            found: _Shocks = {}
            for symbol in wanted:
                try:
                    found[symbol] = await fetch_shock(self._rest, period, symbol, bar)
                except RestError as error:
                    log.warning("cannot yet replay %s for %s: %s", period, symbol, error)
            known = self._replays[replay] = self._replays[replay] | found
            self._changed()
            if wanted := [symbol for symbol in symbols if symbol not in known]:
                await asyncio.sleep(next(delays))
            elif wanted := [symbol for symbol in symbols if not known[symbol]]:
                if len(wanted) == len(symbols):
                    log.error("cannot replay: %s", period.unpriced)
                await asyncio.sleep(_ASK_AGAIN_AFTER)


async def fetch_shock(rest: Rest, period: Period, key: str, bar: int) -> Shock | None:
    """None for a symbol that did not trade then, which is left for the model to move."""
    closes = []
    for time in (period.start, period.end):
        async for page, now in rest.kline_pages(key, bar, time - bar, time - bar):
            closes += [candle.close for candle in page if time * 1000 <= now]
    return Shock(key, closes[1] / closes[0] - 1) if len(closes) == 2 else None
