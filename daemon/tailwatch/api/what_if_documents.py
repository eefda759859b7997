"""The full answer to a what-if."""

from msgspec import Struct

from tailwatch.api.documents import RiskEntry, risk_entry
from tailwatch.api.greek_documents import GreeksEntry, greeks_entries
from tailwatch.report.verdict import LimitChange, TradeCheck
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.monitor.advice import suppose
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.stress import StressLoss


class Comparison(Struct):
    horizon: str
    before: RiskEntry
    after: RiskEntry


class SupposedMargin(Struct):
    """`left` is free margin in each scenario. `available` is the balance less initial margin."""

    now: Margin
    left: dict[str, StressLoss]
    available: float | None


class WhatIfDocument(Struct):
    """A margin is null if the book has no equity, or a traded contract's tiers are unknown.

    `allowed` is null if it is unknown. Unless it is true, `reason` says why. `max_share` is the
    largest share of the trades that is allowed. A brief answer has only the first five fields.
    """

    allowed: bool | None
    reason: str | None
    max_share: float | None
    limits: list[LimitChange]
    proxied: list[str]
    time: str | None
    horizons: list[Comparison]
    margin_before: SupposedMargin | None
    margin_after: SupposedMargin | None
    greeks_before: dict[str, GreeksEntry]
    greeks_after: dict[str, GreeksEntry]
    stress_before: dict[str, StressLoss]
    stress_after: dict[str, StressLoss]
    slippage_usd: float | None
    fees_usd: float | None


def what_if_document(check: TradeCheck) -> WhatIfDocument:
    report, verdict, cost = check.report, check.verdict(), check.cost()
    books = report.portfolio(check.name), check.after()
    before, after = both = [suppose(report.config, report.markets, each) for each in books]
    margins = [
        SupposedMargin(each.margin, dict(each.margin_left), check.available(book.margin))
        if isinstance(each.margin, Margin)
        else None
        for each, book in zip(both, books, strict=True)
    ]
    return WhatIfDocument(
        **vars(verdict),
        time=format_time(report.snapshot.time) if report.snapshot.time else None,
        horizons=[
            Comparison(
                format_duration(h.horizon),
                *(risk_entry(report, h, each.risks[h.horizon]) for each in both),
            )
            for h in report.snapshot.horizons
            if h.horizon in report.config.horizons
        ],
        margin_before=margins[0],
        margin_after=margins[1],
        greeks_before=greeks_entries(before.greeks),
        greeks_after=greeks_entries(after.greeks),
        stress_before=dict(before.losses),
        stress_after=dict(after.losses),
        slippage_usd=None if isinstance(cost, Missing) else cost[0],
        fees_usd=None if isinstance(cost, Missing) else cost[1],
    )
