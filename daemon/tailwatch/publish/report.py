"""The one immutable value that every route reads."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tailwatch.books.book import Book
from tailwatch.challengers import Score
from tailwatch.market.health import FeedHealth
from tailwatch.publish.proposals import HedgingState
from tailwatch.settings import Settings
from tailwatch.settings.books import LimitSettings
from tailwatch.store.writer import StorageHealth
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.snapshot import (
    Cause,
    HorizonRisk,
    Market,
    Missing,
    PortfolioRisk,
    ScenarioResult,
    Snapshot,
)
from tailwatch_engine.times import format_duration

# Figures missing for these causes are expected soon. The others need a change of settings, or time.
_NOT_READY = (Cause.LOADING, Cause.STALE, Cause.FIT_FAILED)


@dataclass(frozen=True)
class LimitUse:
    portfolio: str
    limit: LimitSettings
    horizon: int
    max_usd: float | None  # None while the equity that it is a share of is unknown
    value: float | None  # None while the figure is missing

    @property
    def use(self) -> float | None:
        return None if self.value is None or self.max_usd is None else self.value / self.max_usd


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
    made: float = field(default_factory=time.monotonic)  # when its books and prices were taken

    @property
    def age(self) -> float:
        return time.monotonic() - self.made

    @property
    def unpriced(self) -> dict[str, str]:
        """Instruments, and why."""
        return {
            key: why.detail
            for key, why in self.config.unmodelled.items()
            if why.cause == Cause.UNPRICED
        }

    @cached_property
    def prices(self) -> dict[str, float]:
        """Of the symbols that are fresh on any horizon."""
        return {s: price for h in reversed(self.snapshot.horizons) for s, price in h.prices.items()}

    def price_age(self, key: str) -> float:
        """Of the price in this report, in seconds, as of now."""
        return self.feed.ages.get(key, math.inf) + self.age

    def equity(self, name: str) -> float | None:
        """At this report's prices. An account's own statement is recent enough to stand in."""
        book = self.books[name]
        marked = book.equity_at(self.prices)
        stated = book.equity if book.source == "account" else None
        return None if book.missing else stated if marked is None else marked

    def in_doubt(self, risk: PortfolioRisk) -> bool:
        return risk.in_doubt or bool(risk.measures and self.books[risk.portfolio].unsure)

    def portfolio(self, name: str) -> Portfolio:
        return next(portfolio for portfolio in self.config.portfolios if portfolio.name == name)

    def current(self) -> "Report":
        """This report, but with no figures if the daemon has failed to replace it in time."""
        if self.age <= self.settings.bybit.stale_after + 1 or not self.snapshot.time:
            return self
        stale = Missing(Cause.STALE, f"risk has not been recomputed for {self.age:.0f} s")
        horizons = tuple(
            HorizonRisk(
                h.horizon,
                h.bar,
                h.fit,
                tuple(PortfolioRisk(p.portfolio, stale) for p in h.portfolios),
                tuple(ScenarioResult(s.scenario, stale) for s in h.scenarios),
                Market(None, np.empty(0), dict.fromkeys(self.config.symbols, stale)),
            )
            for h in self.snapshot.horizons
        )
        hedging = replace(
            self.hedging,
            standing=frozenset(),
            blocked=dict.fromkeys(self.hedging.blocked, str(stale)),
        )
        return replace(self, snapshot=replace(self.snapshot, horizons=horizons), hedging=hedging)

    def risks(self) -> Iterator[tuple[HorizonRisk, PortfolioRisk]]:
        return ((h, risk) for h in self.snapshot.horizons for risk in h.portfolios)

    def scenarios(self) -> Iterator[tuple[HorizonRisk, ScenarioResult]]:
        return ((h, result) for h in self.snapshot.horizons for result in h.scenarios)

    def limits(self) -> Iterator[LimitUse]:
        for name, portfolio in self.settings.served.items():
            for limit in portfolio.limits:
                dollars, value = limit.max_usd, self._limited(name, limit)
                if limit.max_equity_share:
                    # While figures are missing the limit stays, so that its alert does too.
                    equity = self.books[name].equity if value is None else self.equity(name)
                    # With no equity left, any risk at all breaks the limit.
                    dollars = None if equity is None else max(limit.max_equity_share * equity, 0.01)
                horizon = limit.horizon or self.settings.scenarios[limit.scenario or ""].horizon
                yield LimitUse(name, limit, horizon, dollars, value)

    def _limited(self, name: str, limit: LimitSettings) -> float | None:
        if limit.measure == "stress":
            losses = (
                r.losses.get(name) for _, r in self.scenarios() if r.scenario == limit.scenario
            )
            return next((getattr(loss, limit.statistic) for loss in losses if loss), None)
        figures = (
            getattr(measure, limit.measure)
            for h, risk in self.risks()
            for measure in risk.measures
            if (risk.portfolio, h.horizon, measure.confidence)
            == (name, limit.horizon, limit.confidence)
        )
        return next(figures, None)

    def why_not_ready(self, portfolio: str | None = None) -> list[str]:
        """Empty once some risk is published, and none is loading, stale or without a fit."""
        if not self.books:
            return ["there is no portfolio yet"]
        risks = [(h, risk) for h, risk in self.risks() if portfolio in (None, risk.portfolio)]
        published = any(risk.measures for _, risk in risks)
        return [
            f"{risk.portfolio}, {format_duration(h.horizon)}: {risk.missing}"
            for h, risk in risks
            if risk.missing and (risk.missing.cause in _NOT_READY or not published)
        ]
