"""From the settings and the latest books to what the monitor is to watch."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from tailwatch import backoff
from tailwatch.books.book import Book
from tailwatch.bybit.rest import Rest, RestError
from tailwatch.crew import Crew
from tailwatch.market.catalogue import Catalogue
from tailwatch.market.periods import Period
from tailwatch.settings import MOST_SYMBOLS, Settings
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.errors import InputError
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.risk.scenarios import Shock
from tailwatch_engine.snapshot import Cause, Missing
from tailwatch_engine.times import DAY

log = logging.getLogger(__name__)

# A closed position's symbol stays in the model this long, in case it is opened again.
_LINGERS = DAY

_Replay = tuple[Period, tuple[str, ...], int]  # with the symbols, and the size of bar


def monitor_config(
    settings: Settings, books: Mapping[str, Book], symbols: tuple[str, ...]
) -> MonitorConfig:
    """Replays have no shocks yet."""
    risk = settings.risk
    reverse = {name: portfolio.reverse_loss_usd for name, portfolio in settings.portfolios.items()}
    return MonitorConfig(
        symbols=symbols,
        portfolios=tuple(
            Portfolio(name, book.positions, reverse.get(name), book.free_margin)
            for name, book in books.items()
        ),
        withheld_portfolios={name: book.missing for name, book in books.items() if book.missing},
        horizons=tuple(dict.fromkeys(risk.horizons)),
        confidences=tuple(sorted(set(risk.confidences))),
        scenarios=tuple(scenario.scenario(name) for name, scenario in settings.scenarios.items()),
        model=risk.model,
        classic_variance=risk.variance,
        classic_innovations=risk.innovations,
        finest_bar=risk.finest_bar,
        pairs=None
        if risk.pairs is None
        else tuple(pair.partition("/")[::2] for pair in dict.fromkeys(risk.pairs)),
        draws=risk.draws,
        false_alarms_per_year=settings.alarms.false_alarms_per_year,
    )


class Planner:
    def __init__(
        self, rest: Rest, catalogue: Catalogue, crew: Crew, changed: Callable[[], None]
    ) -> None:
        self._rest, self._catalogue, self._crew, self._changed = rest, catalogue, crew, changed
        self._last_wanted: dict[str, float] = {}
        self._replays: dict[_Replay, tuple[Shock, ...] | Missing] = {}

    def config(self, settings: Settings, books: Mapping[str, Book]) -> MonitorConfig:
        now = time.monotonic()
        wanted = dict.fromkeys(
            [*settings.instruments, *(key for book in books.values() for key in book.keys)], now
        )
        unavailable = self._catalogue.unavailable(wanted | self._last_wanted)
        lingering = {
            key: then
            for key, then in self._last_wanted.items()
            if key not in wanted and now - then < _LINGERS
        }
        priced = [key for key in wanted | lingering if key not in unavailable]
        self._last_wanted = {
            key: wanted.get(key) or lingering[key] for key in priced[:MOST_SYMBOLS]
        }
        full = Missing(
            Cause.UNPRICED, f"{MOST_SYMBOLS} symbols are modelled already, which is the most"
        )
        config = monitor_config(settings, books, tuple(sorted(self._last_wanted)))
        unmodelled = {
            key: unavailable.get(key, full) for key in wanted if key not in self._last_wanted
        }
        return self._with_replays(settings, replace(config, unmodelled=unmodelled))

    def _with_replays(self, settings: Settings, config: MonitorConfig) -> MonitorConfig:
        asked = {
            name: (Period.parse(scenario.replay), config.symbols, config.finest_bar)
            for name, scenario in settings.scenarios.items()
            if scenario.replay
        }
        loading = Missing(Cause.LOADING, "its prices are loading")
        self._replays = {replay: self._replays.get(replay, loading) for replay in asked.values()}
        self._crew.employ(
            {replay: partial(self._fetch, replay) for replay in self._replays if config.symbols}
        )
        answers = {name: self._replays[replay] for name, replay in asked.items()}
        return replace(
            config,
            scenarios=tuple(
                replace(s, shocks=shocks) if isinstance(shocks := answers.get(s.name), tuple) else s
                for s in config.scenarios
            ),
            withheld_scenarios={
                name: why for name, why in answers.items() if isinstance(why, Missing)
            },
        )

    async def _fetch(self, replay: _Replay) -> None:
        period, symbols, bar = replay
        for delay in backoff.delays():
            try:
                self._replays[replay] = await period.fetch_shocks(self._rest, symbols, bar)
            except InputError as error:
                log.error("cannot replay: %s", error)
                self._replays[replay] = Missing(Cause.SHORT_HISTORY, str(error))
            except RestError as error:
                log.warning("cannot yet replay %s: %s", period, error)
                await asyncio.sleep(delay)
                continue
            return self._changed()
        return None
