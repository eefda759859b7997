"""From the settings and the latest books to what the monitor is to watch."""

import time
from collections.abc import Mapping
from dataclasses import replace

from tailwatch.books.book import Book
from tailwatch.books.orders import OpenOrders
from tailwatch.books.resting import Ladders
from tailwatch.core.contracts import listings_of
from tailwatch.market.instruments import InstrumentList
from tailwatch.service.crash_bars import CrashBars
from tailwatch.service.replays import ReplayPaths
from tailwatch.settings import Settings
from tailwatch.settings.sections import MOST_SYMBOLS
from tailwatch.store.persistent_dict import PersistentDict
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, HOUR, round_up
from tailwatch_engine.data.breaks import Restatement
from tailwatch_engine.margin.accounts import MarginAccount
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.portfolio.positions import Portfolio

# A closed position's symbol stays in the model this long, in case it is opened again.
_LINGERS = DAY


def monitor_config(
    settings: Settings, books: Mapping[str, Book], symbols: tuple[str, ...]
) -> MonitorConfig:
    """Scenarios that replay a period are left without shocks, for `ReplayPaths` to fill in."""
    risk = settings.risk
    reverse = {name: portfolio.reverse_loss_usd for name, portfolio in settings.portfolios.items()}
    limits = {name: portfolio.limits for name, portfolio in settings.portfolios.items()}
    return MonitorConfig(
        symbols=symbols,
        portfolios=tuple(
            Portfolio(name, book.positions, reverse.get(name), margin=_account(book))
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
        listings=listings_of([*symbols, *(key for book in books.values() for key in book.factors)]),
        peg_tolerance=settings.alarms.peg_tolerance,
        max_proxied_share=risk.max_proxied_share,
        calendar=settings.calendar,
        split_losses={(n, x.scenario) for n, each in limits.items() for x in each if x.scenario},
    )


def with_margins(config: MonitorConfig, books: Mapping[str, Book]) -> MonitorConfig:
    portfolios = (replace(each, margin=_account(books[each.name])) for each in config.portfolios)
    return replace(config, portfolios=tuple(portfolios))


def _account(book: Book) -> MarginAccount | None:
    return book.margin.account if book.margin else None


class Planner:
    def __init__(
        self,
        instruments: InstrumentList,
        modelled: PersistentDict[int],
        restatements: PersistentDict[Restatement],
        replays: ReplayPaths,
        crashes: CrashBars,
    ) -> None:
        """`modelled` holds each symbol in the model, with the wall time it was last wanted."""
        self._instruments, self._modelled, self._replays = instruments, modelled, replays
        self._restatements, self._crashes = restatements, crashes
        self._ladders = Ladders()

    def config(
        self, settings: Settings, books: Mapping[str, Book], orders: Mapping[str, OpenOrders]
    ) -> MonitorConfig:
        now, before = round_up(int(time.time()), HOUR), self._modelled.values
        resting = self._ladders.of(orders, books, settings)
        held = (key for book in books.values() for key in book.factors)
        ordered = (key for each in resting.values() for x in each for key in x.position.factors)
        wanted = dict.fromkeys([*settings.instruments, *held, *ordered], now)
        # After a restart a symbol keeps its model until Bybit has said that it is gone.
        unavailable = {
            key: why
            for key, why in self._instruments.unavailable([*wanted, *before], before).items()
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
        restatements = self._restatements.values
        config = replace(config, unmodelled=unmodelled, restatements=restatements, orders=resting)
        return self._replays.fill_in(settings, self._crashes.fill_in(config))
