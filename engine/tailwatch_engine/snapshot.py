"""What a monitor says. Every value is immutable, and an unknown one is absent, with its reason."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from tailwatch_engine.alarms.incidents import AlarmState
from tailwatch_engine.copulas.watch import Dependence
from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk.divergence import Divergence
from tailwatch_engine.risk.explain import Exposure, Liquidation
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.positions import Portfolio
from tailwatch_engine.risk.reverse import ReverseStress
from tailwatch_engine.risk.stress import MoveRange, StressLoss


class Cause(StrEnum):
    """Why a figure is missing. Where several hold, the earliest here is given."""

    UNPRICED = "unpriced"
    NO_POSITIONS = "no_positions"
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


@dataclass(frozen=True, eq=False)
class Market:
    """One horizon at one moment. Every symbol of the monitor is in `outlook` or in `missing`."""

    outlook: Outlook | None
    prices: Floats
    missing: Mapping[str, Missing]

    def why_not(self, symbols: Iterable[str]) -> Missing | None:
        """The gravest reason that one of these symbols has no forecast."""
        modelled = set(self.outlook.symbols if self.outlook else ())
        reasons = [
            self.missing.get(symbol) or Missing(Cause.UNPRICED, f"{symbol} has no price")
            for symbol in symbols
            if symbol in self.missing or symbol not in modelled
        ]
        return min(reasons, key=lambda reason: list(Cause).index(reason.cause), default=None)

    def priced(self, portfolios: Iterable[Portfolio]) -> list[tuple[Portfolio, Floats]]:
        """Those whose every symbol has a forecast, with their exposures."""
        return [
            (portfolio, portfolio.exposures(self.outlook.symbols, self.prices))
            for portfolio in portfolios
            if self.outlook and not self.why_not(portfolio.symbols)
        ]


@dataclass(frozen=True)
class PortfolioRisk:
    """Either `missing` says why there are no figures, or they are all there."""

    portfolio: str
    missing: Missing | None = None
    measures: tuple[Measure, ...] = ()
    exposures: Mapping[str, float] = field(default_factory=dict)
    ladder: Mapping[float, StressLoss] = field(default_factory=dict)  # by the benchmark's move
    reverse: ReverseStress | None = None
    exposure: Exposure | None = None
    diversification: Mapping[float, float] = field(default_factory=dict)  # by confidence
    liquidation: Liquidation | None = None  # if its margin is known
    in_doubt: bool = False  # an active alarm says that these figures may be wrong


@dataclass(frozen=True)
class ScenarioResult:
    scenario: str
    missing: Missing | None = None
    copula: str = "t"
    likelihood: float | None = None
    moves: Mapping[str, MoveRange] = field(default_factory=dict)
    losses: Mapping[str, StressLoss] = field(default_factory=dict)  # by portfolio
    margin_left: Mapping[str, StressLoss] = field(default_factory=dict)  # after each loss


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
    scenarios: tuple[ScenarioResult, ...]
    market: Market  # from which questions about other positions can be answered
    prices: Mapping[str, float] = field(default_factory=dict)
    volatility: Mapping[str, float] = field(default_factory=dict)  # of the log-return
    pairs: Mapping[tuple[str, str], Dependence] = field(default_factory=dict)
    fit_p_values: Mapping[str, float] = field(default_factory=dict)  # by symbol, and "copula"
    results: tuple[Result, ...] = ()  # of the last horizon to end
    divergence: Mapping[tuple[str, str], Divergence] = field(default_factory=dict)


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
