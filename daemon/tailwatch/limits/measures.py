"""The measures on which a limit can be set. Each class with a `name` is one."""

from collections.abc import Iterable, Mapping
from functools import partial

from tailwatch.core.wording import dollars, percent
from tailwatch.limits.measure import Figures, Hedgeable
from tailwatch_engine.core.times import format_duration
from tailwatch_engine.monitor.hedge_advice import HedgeAdvisor
from tailwatch_engine.risk.events import EventRisk
from tailwatch_engine.risk.hedge_policy import Limit
from tailwatch_engine.risk.measures import Measure, var_shares
from tailwatch_engine.risk.results import PortfolioRisk
from tailwatch_engine.risk.stress import StressLoss


class _TailLoss(Hedgeable):
    takes = ("confidence", "horizon")
    abbreviation: str
    is_cvar: bool
    parts_of = "CVaR"

    @property
    def title(self) -> str:
        assert self.horizon
        assert self.confidence
        return f"{format_duration(self.horizon)} {percent(self.confidence)} {self.abbreviation}"

    def read(self, report: Figures) -> float | None:
        return self._figure(self._own(report.risks_of(self.portfolio, self.horizon)))

    def read_at_event(self, report: Figures) -> float | None:
        risks = report.risks_of(self.portfolio, self.horizon)
        return self._figure(self._own(risk.at_event for risk in risks if risk.at_event))

    def parts(self, report: Figures) -> Mapping[str, float]:
        own = self._own(report.risks_of(self.portfolio, self.horizon))
        return {} if not own else own.contributions if self.is_cvar else var_shares(own)

    def scheduled(self, report: Figures) -> float:
        return next((risk.scheduled for risk in report.risks_of(self.portfolio, self.horizon)), 1.0)

    def _own(self, risks: Iterable[PortfolioRisk | EventRisk]) -> Measure | None:
        tails = (each for risk in risks for each in risk.measures)
        return next((each for each in tails if each.confidence == self.confidence), None)

    def _figure(self, tail: Measure | None) -> float | None:
        return None if not tail else tail.cvar if self.is_cvar else tail.var

    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        assert self.confidence
        loss = advisor.loss_bound(self.horizon, None, self.confidence, bound, is_cvar=self.is_cvar)
        return Limit(loss, season=advisor.season(self.horizon))


class Var(_TailLoss):
    name, abbreviation, is_cvar = "var", "VaR", False
    parts_of = "VaR"


class Cvar(_TailLoss):
    name, abbreviation, is_cvar = "cvar", "CVaR", True


class _InScenario(Hedgeable):
    takes = ("scenario",)
    is_slow = True
    parts_of = "that loss"

    def parts(self, report: Figures) -> Mapping[str, float]:
        if self.is_on_crashes:
            return next((each.parts for each in report.crashes_of(self.portfolio)), {})
        results = (
            each for each in report.results_of(self.scenario) if self.portfolio in each.parts
        )
        return next((getattr(each.parts[self.portfolio], self.statistic) for each in results), {})

    @property
    def _level(self) -> float:
        return {"median": 0.5, "p95": 0.95}[self.statistic]

    @property
    def _case(self) -> str:
        if self.is_on_crashes:
            return "the worst crash"
        return f"the bad case of {self.scenario}" if self.statistic == "p95" else str(self.scenario)

    def _own(self, figures: Iterable[Mapping[str, StressLoss]]) -> float | None:
        own = (each[self.portfolio] for each in figures if self.portfolio in each)
        return next((getattr(each, self.statistic) for each in own), None)


class Stress(_InScenario):
    name = "stress"

    @property
    def title(self) -> str:
        return f"Loss in {self._case}"

    def read(self, report: Figures) -> float | None:
        if self.is_on_crashes:
            return max((x.worst_loss for x in report.crashes_of(self.portfolio)), default=None)
        return self._own(result.losses for result in report.results_of(self.scenario))

    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        return Limit(advisor.loss_bound(self.horizon, self.scenario, self._level, bound))


class MarginRate(Hedgeable):
    name = "margin_rate"
    bounded_by = ("max_ratio",)
    alert = "TailwatchMarginRateHigh"
    is_on_margin = True

    def read(self, report: Figures) -> float | None:
        margin = report.margin_of(self.portfolio)
        return margin.rate if margin else None

    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        return Limit(advisor.margin(None).rate_bound(bound), is_on_margin=True, keeps_hedge=False)


class MarginLeft(_InScenario):
    name = "margin_left"
    bounded_by = ("min_usd",)
    alert = "TailwatchMarginLeftLow"
    is_on_margin = True

    @property
    def title(self) -> str:
        return f"Margin left in {self._case}"

    def standing(self, value: float, bound: float, use: float) -> str:
        return f"is {dollars(value, 0)}, and its limit is at least {dollars(bound, 0)}"

    def read(self, report: Figures) -> float | None:
        if self.is_on_crashes:
            left = (each.margin_left for each in report.crashes_of(self.portfolio))
            return min((each for each in left if each is not None), default=None)
        return self._own(result.margin_left for result in report.results_of(self.scenario))

    def use(self, value: float, bound: float, report: Figures) -> float | None:
        """1 − (value − bound) / margin balance, since the bound is a minimum and may be 0."""
        margin = report.margin_of(self.portfolio)
        return 1 - (value - bound) / max(margin.balance, 1.0) if margin else None

    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        return advisor.margin_left_limit(self.horizon, self.scenario, self._level, bound)


class LiquidationChance(Hedgeable):
    name = "liquidation_chance"
    takes = ("horizon",)
    bounded_by = ("max_ratio",)
    alert = "TailwatchLiquidationLikely"
    is_slow = True
    is_on_margin = True

    @property
    def title(self) -> str:
        assert self.horizon
        return f"Liquidation in {format_duration(self.horizon)}"

    def read(self, report: Figures) -> float | None:
        risks = report.risks_of(self.portfolio, self.horizon)
        return next((risk.liquidation.chance for risk in risks if risk.liquidation), None)

    def read_at_event(self, report: Figures) -> float | None:
        risks = report.risks_of(self.portfolio, self.horizon)
        return next((risk.at_event.liquidation_chance for risk in risks if risk.at_event), None)

    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        return Limit(
            advisor.margin(self.horizon).chance_bound(advisor.sample(self.horizon, None), bound),
            season=advisor.season(self.horizon),
            is_on_margin=True,
            figure=partial(advisor.liquidation_chance, self.horizon),
        )
