"""How much of each limit a report's figures use."""

from collections.abc import Iterator
from dataclasses import dataclass

from tailwatch.report.report import Report
from tailwatch.settings.books import LimitSettings
from tailwatch_engine.core.times import format_duration


@dataclass(frozen=True)
class LimitUse:
    portfolio: str
    limit: LimitSettings
    horizon: int | None  # a margin rate has none
    bound: float | None  # in the figure's unit; None while the equity it is a share of is unknown
    value: float | None  # None while the figure is missing
    balance: float | None = None  # the margin balance, for a limit on margin left
    is_outdated: bool = False  # its figure is a slow one, and is of earlier positions

    @property
    def use(self) -> float | None:
        """Broken over 1: value / bound, or for margin left 1 − (value − bound) / balance."""
        if self.value is None or self.bound is None:
            return None
        if self.limit.measure != "margin_left":
            return self.value / self.bound
        if self.balance is None:
            return None
        return 1 - (self.value - self.bound) / max(self.balance, 1.0)

    @property
    def name(self) -> str:
        """As in "1h cvar 0.99"."""
        limit, horizon = self.limit, self.horizon and format_duration(self.horizon)
        parts = horizon, limit.measure, limit.confidence, limit.scenario
        return " ".join(str(part) for part in parts if part)

    @property
    def dollars(self) -> float | None:
        """The bound, unless it is a ratio."""
        return None if self.limit.max_ratio else self.bound


def limit_uses(report: Report) -> Iterator[LimitUse]:
    for name, portfolio in report.settings.served.items():
        for limit in portfolio.limits:
            bound = limit.max_usd or limit.max_ratio or limit.min_usd or 0.0
            value = _limited_figure(report, name, limit)
            scenario = report.settings.scenarios.get(limit.scenario or "")
            horizon = scenario.horizon if scenario else limit.horizon
            is_slow = bool(limit.scenario) or limit.measure == "liquidation_chance"
            is_outdated = is_slow and not report.snapshot.has_current_stress(name)
            if limit.max_equity_share:
                # While figures are missing the limit stays, so that its alert does too.
                equity = report.books[name].equity if value is None else report.equity(name)
                # With no equity left, any risk at all breaks the limit.
                share = None if equity is None else max(limit.max_equity_share * equity, 0.01)
                yield LimitUse(name, limit, horizon, share, value, None, is_outdated)
            elif limit.measure == "margin_left" and (margin := report.margins[name].margin):
                yield LimitUse(name, limit, horizon, bound, value, margin.balance, is_outdated)
            else:
                yield LimitUse(name, limit, horizon, bound, value, None, is_outdated)


def why_unknown(report: Report, use: LimitUse) -> str:
    """Why a limit cannot be judged. Empty if it can."""
    if use.use is not None:
        return ""
    name, limit = use.portfolio, use.limit
    causes = [
        *(r.missing for _, r in report.scenarios() if r.scenario == limit.scenario),
        *(r.missing for h, r in report.risks() if (r.portfolio, h.horizon) == (name, use.horizon)),
        *(h.stress.failed.get(name) for h in report.snapshot.horizons),
        report.books[name].missing,
    ]
    if cause := next(filter(None, causes), None):
        return cause.detail
    if (limit.is_on_margin or limit.max_equity_share) and report.books[name].equity is None:
        return "the portfolio has no equity"
    why = report.margins[name].unknown.get("margin") if limit.is_on_margin else None
    return why or "a price or a figure that it needs is missing"


def _limited_figure(report: Report, name: str, limit: LimitSettings) -> float | None:
    if limit.measure == "margin_rate":
        margin = report.margins[name].margin
        return margin.rate if margin else None
    if limit.scenario:
        results = (r for _, r in report.scenarios() if r.scenario == limit.scenario)
        found = ((r.losses if limit.measure == "stress" else r.margin_left) for r in results)
        return next((getattr(each[name], limit.statistic) for each in found if name in each), None)
    risks = [r for h, r in report.risks() if (r.portfolio, h.horizon) == (name, limit.horizon)]
    if limit.measure == "liquidation_chance":
        return next((risk.liquidation.chance for risk in risks if risk.liquidation), None)
    measures = (m for risk in risks for m in risk.measures if m.confidence == limit.confidence)
    return next((getattr(measure, limit.measure) for measure in measures), None)
