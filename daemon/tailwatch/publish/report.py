"""The one immutable value that every route reads."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from tailwatch.market.health import FeedHealth
from tailwatch.settings import LimitSettings, Settings
from tailwatch_engine.snapshot import (
    Cause,
    HorizonRisk,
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
    max_usd: float
    value: float | None  # None while the figure is missing

    @property
    def use(self) -> float | None:
        return None if self.value is None else self.value / self.max_usd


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
    snapshot: Snapshot
    feed: FeedHealth = field(default_factory=FeedHealth)
    timings: Timings = field(default_factory=Timings)
    unpriced: Mapping[str, str] = field(default_factory=dict)  # instruments, and why
    # By portfolio and horizon: the wall time of the oldest price in its last figure.
    updated: Mapping[tuple[str, int], float] = field(default_factory=dict)
    alert_posts: Mapping[str, int] = field(default_factory=dict)  # by result
    made: float = field(default_factory=time.monotonic)

    @property
    def age(self) -> float:
        return time.monotonic() - self.made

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
            )
            for h in self.snapshot.horizons
        )
        return replace(self, snapshot=replace(self.snapshot, horizons=horizons))

    def risks(self) -> Iterator[tuple[HorizonRisk, PortfolioRisk]]:
        return ((h, risk) for h in self.snapshot.horizons for risk in h.portfolios)

    def scenarios(self) -> Iterator[tuple[HorizonRisk, ScenarioResult]]:
        return ((h, result) for h in self.snapshot.horizons for result in h.scenarios)

    def limits(self) -> Iterator[LimitUse]:
        for name, portfolio in self.settings.portfolios.items():
            for limit in portfolio.limits:
                dollars = limit.max_usd or (limit.max_equity_share or 0) * (
                    portfolio.equity_usd or 0
                )
                horizon = limit.horizon or self.settings.scenarios[limit.scenario or ""].horizon
                yield LimitUse(name, limit, horizon, dollars, self._limited(name, limit))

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
        risks = [(h, risk) for h, risk in self.risks() if portfolio in (None, risk.portfolio)]
        published = any(risk.measures for _, risk in risks)
        return [
            f"{risk.portfolio}, {format_duration(h.horizon)}: {risk.missing}"
            for h, risk in risks
            if risk.missing and (risk.missing.cause in _NOT_READY or not published)
        ]
