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
from tailwatch.settings import Settings
from tailwatch.settings.sections import MOST_SYMBOLS
from tailwatch.store.shelf import Shelf
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.risk.scenarios import Shock
from tailwatch_engine.snapshot import Cause, Missing
from tailwatch_engine.times import DAY, HOUR, round_up

log = logging.getLogger(__name__)

# A closed position's symbol stays in the model this long, in case it is opened again.
_LINGERS = DAY

# No price may only mean that REST had a bad moment, or that the period has not ended yet.
_ASK_AGAIN_AFTER = 600.0

_Replay = tuple[Period, int]  # with the size of bar
_Shocks = dict[str, Shock | None]  # of the symbols that REST has answered for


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
        self,
        rest: Rest,
        catalogue: Catalogue,
        modelled: Shelf[int],
        crew: Crew,
        changed: Callable[[], None],
    ) -> None:
        """`modelled` holds each symbol in the model, with the wall time it was last wanted."""
        self._rest, self._catalogue, self._crew, self._changed = rest, catalogue, crew, changed
        self._modelled = modelled
        self._replays: dict[_Replay, _Shocks] = {}

    def config(self, settings: Settings, books: Mapping[str, Book]) -> MonitorConfig:
        now, before = round_up(int(time.time()), HOUR), self._modelled.values
        wanted = dict.fromkeys(
            [*settings.instruments, *(key for book in books.values() for key in book.keys)], now
        )
        # After a restart a symbol keeps its model until Bybit has said that it is gone.
        unavailable = {
            key: why
            for key, why in self._catalogue.unavailable([*wanted, *before], before).items()
            if why.cause != Cause.LOADING or key not in before
        }
        # What a file or an account holds is not known while it is being read.
        reading = any(b.missing and b.missing.cause == Cause.LOADING for b in books.values())
        lingering = {
            key: then
            for key, then in before.items()
            if key not in wanted and (reading or now - then <= _LINGERS)
        }
        priced = [item for item in (wanted | lingering).items() if item[0] not in unavailable]
        self._modelled.keep(modelled := dict(priced[:MOST_SYMBOLS]))
        full = Missing(
            Cause.UNPRICED, f"{MOST_SYMBOLS} symbols are modelled already, which is the most"
        )
        config = monitor_config(settings, books, tuple(sorted(modelled)))
        unmodelled = {key: unavailable.get(key, full) for key in wanted if key not in modelled}
        return self._with_replays(settings, replace(config, unmodelled=unmodelled))

    def _with_replays(self, settings: Settings, config: MonitorConfig) -> MonitorConfig:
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
        self._crew.employ(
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
                    found[symbol] = await period.fetch_shock(self._rest, symbol, bar)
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
