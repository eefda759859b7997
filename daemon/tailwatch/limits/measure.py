"""What every measure of a limit provides. Settings, metrics, alerts and hedges all ask it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from tailwatch.core.profit import Profit
from tailwatch.core.wording import dollars, percent, short_dollars
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.monitor.hedge_advice import HedgeAdvisor
from tailwatch_engine.risk.crashes import WORST_CRASH, CrashLoss
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.hedge_policy import Limit
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.results import PortfolioRisk, ScenarioResult

LIMIT_BREACHED = "TailwatchLimitBreached"
MEASURES: dict[str, type["LimitMeasure"]] = {}  # every class that has a `name`


class Figures(Protocol):
    """The part of a `Report` that measures read. The report itself imports the settings."""

    @property
    def profits(self) -> Mapping[str, Profit | Missing]: ...

    def risks_of(self, portfolio: str, horizon: int | None) -> Iterator[PortfolioRisk]: ...

    def results_of(self, scenario: str | None) -> Iterator[ScenarioResult]: ...

    def crashes_of(self, portfolio: str) -> Sequence[CrashLoss]: ...

    def margin_of(self, portfolio: str) -> Margin | None: ...

    def held_by(self, portfolio: str) -> PortfolioRisk | None: ...

    def greeks_of(self, portfolio: str) -> Mapping[str, CoinGreeks] | None: ...

    def equity(self, name: str) -> float | None: ...


@dataclass(frozen=True)
class LimitMeasure(ABC):
    """One figure of a portfolio. Unless it is `Hedgeable`, no hedge can mend its limit."""

    name: ClassVar[str]  # in the settings, and in labels
    takes: ClassVar[tuple[str, ...]] = ()  # the settings that say which figure is meant
    may_take: ClassVar[tuple[str, ...]] = ()  # those that may be left out
    bounded_by: ClassVar[tuple[str, ...]] = ("max_usd", "max_equity_share")  # one must be given
    alert: ClassVar[str] = LIMIT_BREACHED
    is_slow: ClassVar[bool] = False  # whether it is computed with stress, after VaR
    is_on_margin: ClassVar[bool] = False
    is_on_profit: ClassVar[bool] = False
    needs_equity: ClassVar[bool] = False
    most_ratio: ClassVar[float] = 1.0  # that `max_ratio` may be
    parts_of: ClassVar[str] = ""  # what its `parts` are of, in words

    portfolio: str
    horizon: int | None  # with a scenario, the scenario's
    confidence: float | None
    scenario: str | None
    statistic: str
    coin: str | None = None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MEASURES[cls.name] = cls

    @property
    def is_on_crashes(self) -> bool:
        """The library has no horizon. A user's own scenario of the same name has one, and wins."""
        return self.scenario == WORST_CRASH and self.horizon is None

    @abstractmethod
    def read(self, report: Figures) -> float | None:
        """None while the figure is unknown."""

    def read_at_event(self, report: Figures) -> float | None:
        """The figure at the calendar's next event, if events move it."""
        return None

    def parts(self, report: Figures) -> Mapping[str, float]:
        """Each position's dollars of the loss or the exposure behind it. Empty if it has none."""
        return {}

    def scheduled(self, report: Figures) -> float:
        """How many times greater the events in the horizon make it. That part is not hedged."""
        return 1.0

    def use(self, value: float, bound: float, report: Figures) -> float | None:
        """The limit is broken when this is over 1."""
        return value / bound

    @property
    def title(self) -> str:
        return self.name.replace("_", " ").capitalize()

    def standing(self, value: float, bound: float, use: float) -> str:
        """How its figure stands to the limit, in words that follow its name."""
        return f"is at {use:.1%} of its limit: {self.amount(value)} against {self.amount(bound)}"

    def amount(self, value: float) -> str:
        is_ratio = "max_ratio" in self.bounded_by
        return percent(float(f"{round(value, 6):.3g}")) if is_ratio else dollars(value, 0)

    def dollars(self, value: float, report: Figures) -> float | None:
        """The dollars at stake, for its alerts."""
        return None if "max_ratio" in self.bounded_by else value

    def describe(self, bound: float) -> str:
        """The limit in words, such as "1h 99% CVaR under $40K"."""
        amount = self.amount(bound) if "max_ratio" in self.bounded_by else short_dollars(bound)
        return f"{self.title} {'over' if 'min_usd' in self.bounded_by else 'under'} {amount}"


class Hedgeable(LimitMeasure):
    @abstractmethod
    def hedge_limit(self, bound: float, advisor: HedgeAdvisor) -> Limit:
        """The limit as a constraint on a hedge's trade."""
