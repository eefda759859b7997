"""How much of each limit a report's figures use."""

from collections.abc import Iterator
from dataclasses import dataclass

from tailwatch.report.report import Report
from tailwatch.settings.books import LimitSettings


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


def limit_uses(report: Report) -> Iterator[LimitUse]:
    for name, portfolio in report.settings.served.items():
        for limit in portfolio.limits:
            dollars, value = limit.max_usd, _limited_figure(report, name, limit)
            if limit.max_equity_share:
                # While figures are missing the limit stays, so that its alert does too.
                equity = report.books[name].equity if value is None else report.equity(name)
                # With no equity left, any risk at all breaks the limit.
                dollars = None if equity is None else max(limit.max_equity_share * equity, 0.01)
            horizon = limit.horizon or report.settings.scenarios[limit.scenario or ""].horizon
            yield LimitUse(name, limit, horizon, dollars, value)


def _limited_figure(report: Report, name: str, limit: LimitSettings) -> float | None:
    if limit.measure == "stress":
        losses = (r.losses.get(name) for _, r in report.scenarios() if r.scenario == limit.scenario)
        return next((getattr(loss, limit.statistic) for loss in losses if loss), None)
    figures = (
        getattr(measure, limit.measure)
        for h, risk in report.risks()
        for measure in risk.measures
        if (risk.portfolio, h.horizon, measure.confidence)
        == (name, limit.horizon, limit.confidence)
    )
    return next(figures, None)
