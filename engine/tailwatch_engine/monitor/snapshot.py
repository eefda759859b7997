"""What a monitor says now, as plain figures. An unknown value is absent, with its reason."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.data.breaks import Break
from tailwatch_engine.data.calendar import Event
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import Dependence
from tailwatch_engine.model.rolling.rolling_model import FitStatus
from tailwatch_engine.risk.crashes import CrashLoss
from tailwatch_engine.risk.divergence import Divergence
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.results import PortfolioRisk, RealisedLoss, ScenarioResult

AWAITED = Missing(Cause.LOADING, "the slow figures are being worked out")

_Figure = TypeVar("_Figure")


@dataclass(frozen=True)
class Implied:
    """A coin's implied level and skew, and the share of their forecast that rests on history."""

    level: float | None
    skew: float | None
    history_share: float


@dataclass(frozen=True)
class SlowStatus:
    """How one kind of slow figure stands to the present. `time` is the exchange's."""

    time: float | None = None
    absent: Set[str] = frozenset()  # the portfolios that have prompt figures, and await these
    outdated: Set[str] = frozenset()  # those whose positions, or proxies, have changed since
    failed: Mapping[str, Missing] = field(default_factory=dict)
    unmodelled: Set[str] = frozenset()  # the symbols that had no forecast then

    def is_current(self, portfolio: str) -> bool:
        return portfolio not in self.absent and portfolio not in self.outdated


@dataclass(frozen=True)
class CopulaParameters:
    """What the figures are drawn from: the t copula, and the vine if there is one."""

    nu: float
    correlation: Mapping[tuple[str, str], float]  # of each watched pair, in the t copula
    first_tree: Mapping[tuple[str, str], PairCopula]
    reach: tuple[float, float] | None  # the benchmark's furthest moves that the vine can be given


@dataclass(frozen=True)
class HorizonRisk:
    horizon: int
    bar: int
    fit: FitStatus
    portfolios: tuple[PortfolioRisk, ...]
    scenarios: tuple[ScenarioResult, ...]
    missing: Mapping[str, Missing] = field(default_factory=dict)  # the symbols with no forecast
    breaks: Sequence[Break] = ()
    prices: Mapping[str, float] = field(default_factory=dict)
    volatility: Mapping[str, float] = field(default_factory=dict)  # of the log-return
    pairs: Mapping[tuple[str, str], Dependence] = field(default_factory=dict)
    fit_p_values: Mapping[str, float] = field(default_factory=dict)  # by symbol, and "copula"
    results: tuple[RealisedLoss, ...] = ()  # of the last horizon to end
    divergence: Mapping[tuple[str, str], Divergence] = field(default_factory=dict)
    implied: Mapping[str, Implied] = field(default_factory=dict)  # by coin
    # Of one unit of each option held, less those that expired at an unknown price.
    option_values: Mapping[str, float] = field(default_factory=dict)
    # For each symbol that is modelled as a spread, the one that it follows.
    anchors: Mapping[str, str] = field(default_factory=dict)
    copula: CopulaParameters | None = None
    # By portfolio, as `PortfolioRisk.copula`. A horizon that only a scenario needs has these too.
    copulas: Mapping[str, str] = field(default_factory=dict)
    # Of the scenarios, liquidation and diversification; and of the ladders and reverse stress.
    stress: SlowStatus = field(default_factory=SlowStatus)
    ladders: SlowStatus = field(default_factory=SlowStatus)

    def rung_copula(self, risk: PortfolioRisk, move: float) -> str:
        reach = self.copula and self.copula.reach
        return "vine" if risk.copula == "vine" and reach and reach[0] <= move <= reach[1] else "t"

    def stress_copulas(self, result: ScenarioResult) -> dict[str, str]:
        """By portfolio. A book that cannot use the vine cannot use it in a scenario either."""
        return {n: result.copula if self.copulas.get(n) == "vine" else "t" for n in result.losses}


@dataclass(frozen=True)
class Snapshot:
    time: float  # the exchange's, at the latest bar or price
    horizons: tuple[HorizonRisk, ...]
    alarms: AlarmState
    benchmark: str  # the symbol that the ladders move
    # Of each portfolio that has a `margin`.
    margins: Mapping[str, Margin | Missing] = field(default_factory=dict)
    # By portfolio and coin, where options are held.
    greeks: Mapping[str, Mapping[str, CoinGreeks]] = field(default_factory=dict)
    marks: Mapping[str, float] = field(default_factory=dict)  # those that margin followed
    next_event: Event | None = field(default=None, kw_only=True)  # in the model's calendar
    # By portfolio, worst first.
    crashes: Mapping[str, Sequence[CrashLoss]] = field(default_factory=dict, kw_only=True)
    crash_status: SlowStatus = field(default_factory=SlowStatus, kw_only=True)

    def horizon(self, seconds: int) -> HorizonRisk:
        return next(h for h in self.horizons if h.horizon == seconds)

    def has_current_stress(self, portfolio: str) -> bool:
        """In the scenarios, and in the crashes."""
        statuses = (self.crash_status, *(h.stress for h in self.horizons))
        return all(status.is_current(portfolio) for status in statuses)

    def without(self, withheld: Mapping[str, Missing]) -> Self:
        """With these reasons in place of those portfolios' figures."""

        def others(figures: Mapping[str, _Figure]) -> dict[str, _Figure]:
            return {name: each for name, each in figures.items() if name not in withheld}

        horizons = tuple(
            replace(
                h,
                portfolios=risks_without(h.portfolios, withheld),
                scenarios=tuple(s.only(lambda name: name not in withheld) for s in h.scenarios),
            )
            for h in self.horizons
        )
        margins = {name: withheld.get(name, each) for name, each in self.margins.items()}
        return replace(
            self,
            horizons=horizons,
            margins=margins,
            greeks=others(self.greeks),
            crashes=others(self.crashes),
        )

    @cached_property
    def breaks(self) -> list[Break]:
        """In any symbol's history, each once, oldest first."""
        found: list[Break] = []
        for each in (each for h in self.horizons for each in h.breaks):
            if not any(map(each.is_same_as, found)):
                found.append(each)
        return sorted(found, key=lambda each: each.start)


def risks_without(
    risks: Iterable[PortfolioRisk], withheld: Mapping[str, Missing]
) -> tuple[PortfolioRisk, ...]:
    return tuple(
        PortfolioRisk(risk.portfolio, why) if (why := withheld.get(risk.portfolio)) else risk
        for risk in risks
    )
