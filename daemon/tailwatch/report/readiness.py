"""Whether a report is fit to be served."""

from collections.abc import Iterator
from dataclasses import replace

from tailwatch.report.costs import TradingTerms
from tailwatch.report.report import Report
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import format_duration
from tailwatch_engine.monitor.snapshot import AWAITED, HorizonRisk
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult

# Figures missing for these causes are expected soon. The others need a change of settings, or time.
_NOT_READY = (Cause.LOADING, Cause.STALE, Cause.FIT_FAILED)


def why_not_ready(report: Report, portfolio: str | None = None) -> list[str]:
    """Empty once some risk is published, and none is loading, stale or without a fit."""
    if not report.books:
        return ["there is no portfolio yet"]
    found = [each for each in reasons(report) if portfolio in (None, each[0])]
    published = any(why in (None, AWAITED) for *_, why in found)
    return [
        f"{name}, {format_duration(horizon)}: {why}"
        for name, horizon, why in found
        if why and (why.cause in _NOT_READY or not published)
    ]


def reasons(report: Report) -> Iterator[tuple[str, int, Missing | None]]:
    """Each portfolio and horizon, with the reason if it lacks VaR, stress or the crashes."""
    statuses = [report.snapshot.crash_status, *(h.stress for h in report.snapshot.horizons)]
    awaited = {name: AWAITED for status in statuses for name in status.absent}
    return (
        (r.portfolio, h.horizon, r.missing or awaited.get(r.portfolio)) for h, r in report.risks()
    )


def unless_stale(report: Report) -> Report:
    """The report, but with no figures if the daemon has failed to replace it in time."""
    if report.age <= report.settings.bybit.stale_after + 1 or not report.snapshot.time:
        return report
    stale = Missing(Cause.STALE, f"risk has not been recomputed for {report.age:.0f} s")
    unknown = dict.fromkeys(report.config.symbols, stale)
    horizons = tuple(
        HorizonRisk(
            h.horizon,
            h.bar,
            h.fit,
            tuple(PortfolioRisk(p.portfolio, stale) for p in h.portfolios),
            tuple(ScenarioResult(s.scenario, stale) for s in h.scenarios),
            unknown,
        )
        for h in report.snapshot.horizons
    )
    hedging = replace(
        report.hedging,
        standing=frozenset(),
        blocked=dict.fromkeys(report.hedging.blocked, str(stale)),
    )
    margins = dict.fromkeys(report.snapshot.margins, stale)
    return replace(
        report,
        snapshot=replace(
            report.snapshot, horizons=horizons, margins=margins, greeks={}, marks={}, crashes={}
        ),
        markets={h: Market(each.time, h, unknown) for h, each in report.markets.items()},
        hedging=hedging,
        close_costs=dict.fromkeys(report.books, stale),
        trading=TradingTerms(dict.fromkeys(report.trading.order_books, stale)),
    )
