"""The figures of one portfolio, of one scenario, and of one forecast. All are immutable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from tailwatch_engine.core.missing import Missing
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.positions import Position
from tailwatch_engine.portfolio.proxy import Proxied
from tailwatch_engine.risk.events import EventRisk
from tailwatch_engine.risk.explain import Exposure
from tailwatch_engine.risk.liquidation import Liquidation
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.orders import OrderLoss
from tailwatch_engine.risk.paths import WorstPoint
from tailwatch_engine.risk.reverse import ReverseStress
from tailwatch_engine.risk.stress import MoveRange, StressLoss, StressParts


@dataclass(frozen=True)
class PortfolioRisk:
    """Either `missing` says why there are no figures, or they are all there."""

    portfolio: str
    missing: Missing | None = None
    measures: tuple[Measure, ...] = ()
    exposures: Mapping[str, float] = field(default_factory=dict)  # dollar delta, by risk factor
    ladder: Mapping[float, StressLoss] = field(default_factory=dict)  # by the benchmark's move
    reverse: ReverseStress | None = None
    exposure: Exposure | None = None
    diversification: Mapping[float, float] = field(default_factory=dict)  # by confidence
    liquidation: Liquidation | None = None  # if its margin is known
    in_doubt: bool = False  # they are `unreliable`, or an active alarm says that they may be wrong
    # Given only if some are non-linear, since `exposures` then cannot say what the book lost.
    positions: tuple[Position, ...] = ()
    # These are in `exposures` only as what they follow.
    proxied: Mapping[str, Proxied] = field(default_factory=dict)
    unreliable: str = ""  # why nothing should be hedged on these figures
    estimated: Mapping[str, Proxied] = field(default_factory=dict)  # options with no fresh quote
    copula: str | None = None  # "t" or "vine": that of VaR, CVaR and the chance of liquidation
    why_no_vine: str = ""  # if the model has a vine and the t copula served
    scheduled: float = 1.0  # how many times greater the events in the horizon make its VaR
    at_event: EventRisk | None = None  # at the calendar's next one

    @property
    def held(self) -> dict[str, float]:
        """Dollars by symbol, with each proxied holding under its own name."""
        dollars = dict(self.exposures)
        for symbol, each in self.proxied.items():
            dollars[symbol] = each.dollars
            if each.follows:
                dollars[each.follows] -= each.dollars
        return dollars


@dataclass(frozen=True)
class ScenarioResult:
    scenario: str
    missing: Missing | None = None
    copula: str = "t"
    likelihood: float | None = None
    moves: Mapping[str, MoveRange] = field(default_factory=dict)
    losses: Mapping[str, StressLoss] = field(default_factory=dict)  # by portfolio
    margin_left: Mapping[str, StressLoss] = field(default_factory=dict)  # free margin in it
    worst: Mapping[str, WorstPoint] = field(default_factory=dict)  # if it replays a period
    orders: Mapping[str, OrderLoss | Missing] = field(default_factory=dict)  # where any rest
    parts: Mapping[str, StressParts] = field(default_factory=dict)

    def only(self, is_kept: Callable[[str], bool]) -> "ScenarioResult":
        """With the figures of these portfolios alone."""
        return replace(
            self,
            losses={name: each for name, each in self.losses.items() if is_kept(name)},
            margin_left={name: each for name, each in self.margin_left.items() if is_kept(name)},
            worst={name: each for name, each in self.worst.items() if is_kept(name)},
            orders={name: each for name, each in self.orders.items() if is_kept(name)},
            parts={name: each for name, each in self.parts.items() if is_kept(name)},
        )


@dataclass(frozen=True)
class RealisedLoss:
    """What a portfolio lost over a horizon, and what had been published at its start."""

    portfolio: str
    loss: float
    measures: tuple[Measure, ...]


@dataclass(frozen=True)
class Forecast:
    """The risk at a multiple of the horizon, from closed bars alone."""

    time: int
    horizon: int
    portfolios: tuple[PortfolioRisk, ...]
    outlook: ReturnDistribution | None  # this field's name is public
    prices: Mapping[str, float]  # less those over half a horizon old; and options' values
    rho: Mapping[tuple[str, str], float]  # of each watched pair
    timely: bool  # False if later bars had already closed when it was made
    results: tuple[RealisedLoss, ...] = ()  # of the horizon that has just ended
    nu: Mapping[tuple[str, str], float] = field(default_factory=dict)  # as `rho`
    delta: Mapping[tuple[str, str], float] = field(default_factory=dict)
