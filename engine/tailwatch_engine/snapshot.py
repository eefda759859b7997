"""What a monitor says. Every value is immutable, and an unknown one is absent, with its reason."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.copulas.watch import Dependence
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.reverse import ReverseStress
from tailwatch_engine.risk.stress import MoveRange, StressLoss


class Cause(StrEnum):
    """Why a figure is missing. Where several hold, the earliest here is given."""

    UNPRICED = "unpriced"
    STALE = "stale"
    STOPPED = "stopped"
    SHORT_HISTORY = "short_history"
    FIT_FAILED = "fit_failed"
    LOADING = "loading"


@dataclass(frozen=True)
class Missing:
    cause: Cause
    detail: str

    def __str__(self) -> str:
        return f"{self.cause}: {self.detail}"


@dataclass(frozen=True)
class PortfolioRisk:
    """Either `missing` says why there are no figures, or they are all there."""

    portfolio: str
    missing: Missing | None = None
    measures: tuple[Measure, ...] = ()
    exposures: Mapping[str, float] = field(default_factory=dict)
    ladder: Mapping[float, StressLoss] = field(default_factory=dict)  # by the benchmark's move
    reverse: ReverseStress | None = None
    in_doubt: bool = False  # an active alarm says that these figures may be wrong


@dataclass(frozen=True)
class ScenarioResult:
    scenario: str
    missing: Missing | None = None
    copula: str = "t"
    likelihood: float | None = None
    moves: Mapping[str, MoveRange] = field(default_factory=dict)
    losses: Mapping[str, StressLoss] = field(default_factory=dict)  # by portfolio


@dataclass(frozen=True)
class Result:
    """What a portfolio lost over a horizon, and what had been published at its start."""

    portfolio: str
    loss: float
    measures: tuple[Measure, ...]


@dataclass(frozen=True)
class FitStatus:
    cutoff: int | None  # of the fit that is serving
    successes: int
    failures: int
    last_failure: str  # empty unless the latest fit failed


@dataclass(frozen=True)
class HorizonRisk:
    horizon: int
    bar: int
    fit: FitStatus
    portfolios: tuple[PortfolioRisk, ...]
    scenarios: tuple[ScenarioResult, ...] = ()
    prices: Mapping[str, float] = field(default_factory=dict)
    volatility: Mapping[str, float] = field(default_factory=dict)  # of the log-return
    pairs: Mapping[tuple[str, str], Dependence] = field(default_factory=dict)
    fit_p_values: Mapping[str, float] = field(default_factory=dict)  # by symbol, and "copula"
    results: tuple[Result, ...] = ()  # of the last horizon to end


@dataclass(frozen=True)
class Snapshot:
    time: float  # the exchange's, at the latest bar or price
    horizons: tuple[HorizonRisk, ...]
    alarms: AlarmState
    benchmark: str  # the symbol that the ladders move


@dataclass(frozen=True)
class Forecast:
    """The risk at a multiple of the horizon, from closed bars alone."""

    time: int
    horizon: int
    portfolios: tuple[PortfolioRisk, ...]
    outlook: Outlook | None
    prices: Mapping[str, float]  # less those over half a horizon old
    rho: Mapping[tuple[str, str], float]  # of each watched pair
    timely: bool  # False if later bars had already closed when it was made
    results: tuple[Result, ...] = ()  # of the horizon that has just ended
