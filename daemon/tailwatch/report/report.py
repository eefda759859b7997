"""The one immutable value that every route reads."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TypeVar

from tailwatch.books.book import Book
from tailwatch.books.orders import OpenOrders
from tailwatch.books.stated import withheld_book
from tailwatch.core.account_data import OrderRow
from tailwatch.core.profit import Profit
from tailwatch.market.health import FeedHealth
from tailwatch.report.costs import CloseCost, TradingTerms
from tailwatch.report.margins import MarginFigures, margin_figures
from tailwatch.report.proposals import HedgingState
from tailwatch.settings import Settings
from tailwatch.store.writer import StorageHealth
from tailwatch_engine.core.guard import PortfolioGuard, Withheld, attempt, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.snapshot import AWAITED, HorizonRisk, Snapshot
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.portfolio.proxy import Proxied
from tailwatch_engine.research.live.scoreboard import Score
from tailwatch_engine.risk.crashes import CrashLoss
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.market import Markets
from tailwatch_engine.risk.orders import OrderLoss
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult

log = logging.getLogger(__name__)

_Output = TypeVar("_Output")


@dataclass(frozen=True)
class Timings:
    """In seconds."""

    compute: float | None = None
    loop_lag: float = 0.0
    fits: Mapping[int, float] = field(default_factory=dict)  # the latest, by horizon


@dataclass(frozen=True)
class Report:
    settings: Settings
    source: str  # "bybit", "replay" or "synthetic"
    config: MonitorConfig
    snapshot: Snapshot
    books: Mapping[str, Book]
    feed: FeedHealth = field(default_factory=FeedHealth)
    timings: Timings = field(default_factory=Timings)
    # By portfolio and horizon: the wall time of the oldest price in its last figure.
    updated: Mapping[tuple[str, int], float | None] = field(default_factory=dict)
    alert_posts: Mapping[str, int] = field(default_factory=dict)  # by result
    hedging: HedgingState = field(default_factory=HedgingState)
    settings_fault: str = ""  # why the latest reload was refused
    challengers: tuple[Score, ...] = ()
    storage: StorageHealth = field(default_factory=StorageHealth)
    delistings: Mapping[str, float] = field(default_factory=dict)  # seconds left, by instrument
    key_expiries: Mapping[str, float] = field(default_factory=dict)  # seconds left, by account
    trading: TradingTerms = field(default_factory=TradingTerms)
    markets: Markets = field(default_factory=dict)  # behind the figures, for what-ifs and hedges
    close_costs: Mapping[str, CloseCost | Missing] = field(default_factory=dict)  # a slow figure
    # The wall times of the prices behind the slow figures.
    stress_updated: float | None = None
    ladder_updated: float | None = None
    crashes_updated: float | None = None
    doubted_in_stress: frozenset[str] = frozenset()  # in doubt when their stress was made
    profits: Mapping[str, Profit | Missing] = field(default_factory=dict)
    orders: Mapping[str, OpenOrders] = field(default_factory=dict)  # of each account
    made: float = field(default_factory=time.monotonic)  # when its books and prices were taken

    @property
    def age(self) -> float:
        return time.monotonic() - self.made

    @cached_property
    def now(self) -> int:
        """The market's time, or 0. With no figures the snapshot's may stand still."""
        has_figures = any(risk.measures for _, risk in self.risks())
        return int(self.snapshot.time if has_figures else self.feed.exchange_time)

    def with_hedging(self, hedging: HedgingState) -> "Report":
        """It keeps all that has been worked out, none of which depends on that."""
        report = replace(self, hedging=hedging)
        vars(report).update(vars(self) | vars(report))
        return report

    @cached_property
    def unpriced(self) -> dict[str, str]:
        """Instruments, and why, less those whose every holder has a proxy for them."""
        wanted = {*self.settings.instruments}.union(*map(self.unpriced_in, self.books))
        return {
            key: why.detail
            for key, why in self.config.unmodelled.items()
            if why.cause == Cause.UNPRICED and key in wanted
        }

    def unpriced_in(self, name: str) -> list[str]:
        book, unmodelled = self.books[name], self.config.unmodelled
        without = (key for key in book.keys if key in unmodelled and key not in book.last_prices)
        return [key for key in without if unmodelled[key].cause == Cause.UNPRICED]

    @cached_property
    def proxied(self) -> dict[str, dict[str, Proxied]]:
        """By portfolio, the holdings that have a proxy on any horizon."""
        found: dict[str, dict[str, Proxied]] = {name: {} for name in self.books}
        for _, risk in self.risks():
            found[risk.portfolio].update({**risk.proxied, **risk.estimated})
        return found

    @cached_property
    def prices(self) -> dict[str, float]:
        """Of the symbols that are fresh on any horizon."""
        return {s: price for h in reversed(self.snapshot.horizons) for s, price in h.prices.items()}

    @cached_property
    def last_prices(self) -> dict[str, float]:
        """With those of proxied holdings, which may be old."""
        stand_ins = {key: p.price for held in self.proxied.values() for key, p in held.items()}
        return stand_ins | self.prices

    @cached_property
    def marks(self) -> dict[str, float]:
        """Mark and index prices, or where there is none the last price."""
        return {**self.last_prices, **self.option_values, **self.snapshot.marks}

    @cached_property
    def option_values(self) -> dict[str, float]:
        return {key: usd for h in self.snapshot.horizons for key, usd in h.option_values.items()}

    @cached_property
    def margins(self) -> dict[str, MarginFigures]:
        found = {name: self._margin_figures(name, book) for name, book in self.books.items()}
        for name in (name for name, book in self.books.items() if book.source == "members"):
            members = {each: found[each] for each in self.settings.books_within(name)}
            found[name] = found[name].of_firm(members)
        return found

    def _margin_figures(self, name: str, book: Book) -> MarginFigures:
        cost = self.close_costs.get(name, AWAITED)
        found = attempt(
            lambda: finite(margin_figures(name, book, self.snapshot, self.trading, cost))
        )
        if not isinstance(found, Missing):
            return found
        _log_once(name, found)
        unknown = dict.fromkeys(("margin", "close_cost", "funding"), found.detail)
        return MarginFigures(None, None, None, None, None, (), unknown)

    def guarded(self, output: "Callable[[Report], _Output]") -> _Output:
        """The `output` of this report, less the figures of any portfolio on which it fails."""
        guard = PortfolioGuard()
        result = guard.run(
            self.books, lambda withheld: output(self._without(withheld) if withheld else self)
        )
        for name, why in guard.withheld.items():
            _log_once(name, why)
        return result

    def _without(self, withheld: Withheld) -> "Report":
        books = {name: withheld_book(self.books[name], why) for name, why in withheld.items()}
        return replace(
            self,
            config=self.config.without(withheld),
            snapshot=self.snapshot.without(withheld),
            books={**self.books, **books},
            profits={**self.profits, **withheld},
        )

    @property
    def calendar_left(self) -> float | None:
        """Seconds until its last release. An invented market has none to run out of."""
        dated, now = self.config.spec.calendar.dated, self.snapshot.time
        return dated[-1].time - now if dated and now and self.source != "synthetic" else None

    def until_event(self, horizon: int | None = None) -> float | None:
        """Seconds until the next event, or until it enters a horizon."""
        event = self.snapshot.next_event
        return max(event.time - (horizon or 0) - self.snapshot.time, 0.0) if event else None

    def price_age(self, key: str) -> float:
        """Of the price in this report, in seconds, as of now."""
        return self.feed.ages.get(key, math.inf) + self.age

    def equity(self, name: str) -> float | None:
        """At this report's marks. An account's own statement is recent enough to stand in."""
        return self._total(name, self._own_equity)

    def stated_equity(self, name: str) -> float | None:
        """As last known, even while the book has no figures."""
        return self._total(name, lambda each: self.books[each].equity)

    def _total(self, name: str, figure: Callable[[str], float | None]) -> float | None:
        """Over a firm's books. Unknown if any one's is."""
        parts = list(map(figure, self.settings.books_within(name)))
        return None if None in parts else sum(filter(None, parts), 0.0)

    def _own_equity(self, name: str) -> float | None:
        book = self.books[name]
        marked = book.equity_at(self.marks)
        stated = book.equity if book.source == "account" else None
        return None if book.missing else stated if marked is None else marked

    def in_doubt(self, risk: PortfolioRisk) -> bool:
        """A doubt lasts until the stress that was made under it has been renewed."""
        lasts = bool(risk.measures) and risk.portfolio in self.doubted_in_stress
        return lasts or self._is_doubted_now(risk)

    @property
    def doubted_now(self) -> frozenset[str]:
        return frozenset(risk.portfolio for _, risk in self.risks() if self._is_doubted_now(risk))

    def _is_doubted_now(self, risk: PortfolioRisk) -> bool:
        doubt = self.books[risk.portfolio].unsure or self.margins[risk.portfolio].doubt
        return risk.in_doubt or bool(risk.measures and (doubt or self._doubts_a_member(risk)))

    def _doubts_a_member(self, firm: PortfolioRisk) -> bool:
        """A proxy or a provisional split. An alarm about a member's own VaR is not the firm's."""
        if self.books[firm.portfolio].source != "members":
            return False
        members = self.settings.books_within(firm.portfolio)
        return any(risk.unreliable for _, risk in self.risks() if risk.portfolio in members)

    def portfolio(self, name: str) -> Portfolio:
        return next(portfolio for portfolio in self.config.portfolios if portfolio.name == name)

    def risks(self) -> Iterator[tuple[HorizonRisk, PortfolioRisk]]:
        return ((h, risk) for h in self.snapshot.horizons for risk in h.portfolios)

    def scenarios(self) -> Iterator[tuple[HorizonRisk, ScenarioResult]]:
        return ((h, result) for h in self.snapshot.horizons for result in h.scenarios)

    def risks_of(self, portfolio: str, horizon: int | None) -> Iterator[PortfolioRisk]:
        return (r for h, r in self.risks() if (r.portfolio, h.horizon) == (portfolio, horizon))

    def results_of(self, scenario: str | None) -> Iterator[ScenarioResult]:
        return (result for _, result in self.scenarios() if result.scenario == scenario)

    def crashes_of(self, portfolio: str) -> Sequence[CrashLoss]:
        """Worst first. Empty while they are unknown."""
        return self.snapshot.crashes.get(portfolio, ())

    def why_no_crashes(self, portfolio: str) -> Missing | None:
        if self.crashes_of(portfolio):
            return None
        status = self.snapshot.crash_status
        if portfolio in status.absent:
            return AWAITED
        unvalued = (risk.missing for _, risk in self.risks() if risk.portfolio == portfolio)
        too_early = Missing(Cause.SHORT_HISTORY, "no crash has ended by the market's time")
        return status.failed.get(portfolio) or next(filter(None, unvalued), too_early)

    def orders_of(self, portfolio: str) -> dict[str, tuple[OrderRow, ...]] | Missing:
        """By the book that has them: its own, or its members'. Empty if it follows no account."""
        found = {}
        for name in self.settings.books_within(portfolio) if self.orders else ():
            if isinstance(rows := self.orders.get(name), Missing):
                return rows if name == portfolio else Missing(rows.cause, f"{name}: {rows.detail}")
            if rows is not None:
                found[name] = rows
        return found

    def order_loss(
        self, name: str, found: OrderLoss | Missing | None
    ) -> OrderLoss | Missing | None:
        """A slow figure of its orders, unless those are no longer known."""
        if name in self.config.orders:
            return found or AWAITED
        orders = self.orders_of(name)
        return orders if isinstance(orders, Missing) else None

    def held_by(self, portfolio: str) -> PortfolioRisk | None:
        """On any horizon that has figures, for those that do not depend on it."""
        return next((r for _, r in self.risks() if r.portfolio == portfolio and r.exposure), None)

    def greeks_of(self, portfolio: str) -> Mapping[str, CoinGreeks] | None:
        """Empty if it is known to hold no option."""
        has_none = self.held_by(portfolio) and not self.books[portfolio].underlyings
        return self.snapshot.greeks.get(portfolio, {} if has_none else None)

    def margin_of(self, portfolio: str) -> Margin | None:
        return self.margins[portfolio].margin


@lru_cache(256)
def _log_once(portfolio: str, why: Missing) -> None:
    log.error("%s: figures are left out: %s", portfolio, why.detail)
