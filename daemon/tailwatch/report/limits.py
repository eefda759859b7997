"""How much of each limit a report's figures use."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from tailwatch.core.wording import dollars
from tailwatch.limits.measure import Hedgeable, LimitMeasure
from tailwatch.report.report import Report
from tailwatch.settings.books import LimitSettings
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import format_duration


@dataclass(frozen=True)
class LimitUse:
    limit: LimitSettings
    measure: LimitMeasure
    bound: float | None  # in the figure's unit; None while the equity it is a share of is unknown
    value: float | None  # None while the figure is missing
    use: float | None  # the limit is broken when this is over 1
    is_outdated: bool  # its figure is a slow one, and is of earlier positions
    use_at_event: float | None = None  # at the calendar's next event
    scheduled: float = 1.0  # as in `LimitMeasure`
    dollars: float | None = None  # likewise
    is_a_firms: bool = False

    @property
    def why_no_hedge(self) -> str:
        """Empty if one may mend it."""
        if not isinstance(self.measure, Hedgeable):
            return "no hedge can mend this limit"
        return "none, as hedges belong to the firm's members" if self.is_a_firms else ""

    @property
    def for_hedging(self) -> "LimitUse":
        """With the bound raised as far as scheduled events raise the figure, which soon passes."""
        if self.bound is None or self.use is None:
            return self
        return replace(self, bound=self.bound * self.scheduled, use=self.use / self.scheduled)

    @property
    def portfolio(self) -> str:
        return self.measure.portfolio

    @property
    def horizon(self) -> int | None:
        return self.measure.horizon

    @property
    def name(self) -> str:
        """As in "1h cvar 0.99"."""
        limit, horizon = self.limit, self.horizon and format_duration(self.horizon)
        parts = horizon, limit.measure, limit.confidence, limit.scenario, limit.coin
        is_bad_case = limit.scenario and limit.statistic == "p95"
        return " ".join(str(part) for part in (*parts, is_bad_case and "p95") if part)

    @property
    def description(self) -> str:
        if self.bound is None:
            return f"{self.measure.title} under a share of equity"
        return self.measure.describe(self.bound)

    @property
    def summary(self) -> str:
        """Empty while it cannot be judged."""
        if self.value is None or self.bound is None or self.use is None:
            return ""
        standing = self.measure.standing(self.value, self.bound, self.use)
        if self.limit.max_ratio and self.dollars is not None:
            standing += f", with {dollars(self.dollars, 0)} held"
        return f"{self.portfolio}: {self.name} {standing}"

    @property
    def figure(self) -> str:
        """Its `value` in words. Empty while that is unknown."""
        return "" if self.value is None else self.measure.amount(self.value)

    @property
    def max_usd(self) -> float | None:
        """The bound, if it is a maximum in dollars."""
        return self.bound if self.limit.max_usd or self.limit.max_equity_share else None


def limit_uses(report: Report, only: Collection[str] | None = None) -> Iterator[LimitUse]:
    for name, portfolio in report.settings.served.items():
        for limit in portfolio.limits if only is None or name in only else ():
            scenario = report.settings.scenarios.get(limit.scenario or "")
            horizon = scenario.horizon if scenario else limit.horizon
            measure = limit.kind(
                name, horizon, limit.confidence, limit.scenario, limit.statistic, limit.coin
            )
            value = measure.read(report)
            bound: float | None = limit.max_usd or limit.max_ratio or limit.min_usd or 0.0
            if limit.max_equity_share:
                # While figures are missing the limit stays, so that its alert does too.
                equity = report.stated_equity(name) if value is None else report.equity(name)
                # With no equity left, any risk at all breaks the limit.
                bound = None if equity is None else max(limit.max_equity_share * equity, 0.01)
            use, at_event = (
                None if each is None or bound is None else measure.use(each, bound, report)
                for each in (value, measure.read_at_event(report))
            )
            is_outdated = measure.is_slow and not report.snapshot.has_current_stress(name)
            yield LimitUse(
                limit,
                measure,
                bound,
                value,
                use,
                is_outdated,
                at_event,
                measure.scheduled(report),
                None if value is None else measure.dollars(value, report),
                bool(portfolio.members),
            )


def why_unknown(report: Report, use: LimitUse) -> str:
    """Why a limit cannot be judged. Empty if it can."""
    if use.use is not None:
        return ""
    name, limit = use.portfolio, use.limit
    usual = None if limit.is_on_margin or report.held_by(name) else min(report.config.horizons)
    causes = [
        *(result.missing for result in report.results_of(limit.scenario)),
        *(risk.missing for risk in report.risks_of(name, use.horizon or usual)),
        *(h.stress.failed.get(name) for h in report.snapshot.horizons),
        report.books[name].missing,
    ]
    if use.measure.is_on_crashes:
        causes = [report.why_no_crashes(name)]
    if use.measure.is_on_profit and isinstance(profit := report.profits.get(name), Missing):
        return profit.detail
    if cause := next(filter(None, causes), None):
        return cause.detail
    if limit.needs_equity and report.stated_equity(name) is None:
        return "a member has no equity" if use.is_a_firms else "the portfolio has no equity"
    why = report.margins[name].unknown.get("margin") if limit.is_on_margin else None
    return why or "a price or a figure that it needs is missing"
