"""A fitted model of one horizon: its filters joined, stepping bar by bar."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.data.bars import Panel
from tailwatch_engine.model.copulas.correlation import CorrelationFilter
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.own_risk import OwnRiskFilter
from tailwatch_engine.model.copulas.pair_dependence import PairDependence
from tailwatch_engine.model.copulas.vine import VineFilter
from tailwatch_engine.model.distribution import Baseline, ReturnDistribution, select_innovations
from tailwatch_engine.model.factors.spreads import Factors, SpreadFilter
from tailwatch_engine.model.factors.structure import Structure
from tailwatch_engine.model.marginals.baseline import BaselineVolatility
from tailwatch_engine.model.marginals.garch import GarchFilter
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.model.marginals.outcomes import OutcomeFilter
from tailwatch_engine.model.marginals.returns import ReturnFilter
from tailwatch_engine.model.marginals.trend import TrendFilter, widening
from tailwatch_engine.model.marginals.volatility import VolatilityFilter
from tailwatch_engine.model.marginals_fit import Shapes


@dataclass(frozen=True)
class Marginals:
    structure: Structure
    volatility: VolatilityFilter  # of every symbol's price
    spreads: SpreadFilter | None
    trend: TrendFilter | None
    shapes: Shapes


@dataclass(frozen=True)
class CopulaFilters:
    correlation: CorrelationFilter
    own_risk: OwnRiskFilter | None
    vine: VineFilter | None
    pairs: Sequence[PairDependence] = ()  # these step on whole horizons, as the vine does


def price_scores(residuals: Floats, structure: Structure, innovations: Innovations) -> Floats:
    """Of each symbol's own bars. One that has a spread takes its anchor's `innovations`."""
    return select_innovations(innovations, structure.anchors).to_scores(residuals)


class Model(Filter):
    """Its state is a function of its parameters and of the closed bars it has been given."""

    STATE = (
        "returns",
        "volatility",
        "spreads",
        "forecast",
        "price_forecast",
        "drift",
        "trend",
        "tilts",
        "season",
        "outcomes",
        "tail_calibration",
        "baseline_volatility",
        "correlation",
        "own_risk",
        "own_risk_signals",
        "pairs",
        "price_outcomes",
        "vine",
    )

    # A model that an earlier release stored has none of these.
    structure: Structure | None = None
    spreads: SpreadFilter | None = None
    price_forecast: Floats | None = None
    drift: Floats | None = None
    trend: TrendFilter | None = None
    tilts: Floats | float = 0.0
    own_risk: OwnRiskFilter | None = None
    own_risk_signals: Floats | None = None
    price_outcomes: OutcomeFilter | None = None  # for the pairs; without it they step on the bars

    def __init__(
        self,
        symbols: tuple[str, ...],
        horizon: int,
        marginals: Marginals,
        copulas: CopulaFilters,
        closures: Floats,
    ) -> None:
        self.symbols, self.structure, shapes = symbols, marginals.structure, marginals.shapes
        self.bar_innovations, self.innovations = shapes.bar_innovations, shapes.innovations
        self.returns = ReturnFilter(len(symbols), closures)
        self.volatility, self.spreads = marginals.volatility, marginals.spreads
        self.trend, self.tail_calibration = marginals.trend, shapes.tail_calibration
        self.forecast: Floats = np.full(len(symbols), np.nan)  # each factor's volatility
        self.season: Floats | float = 1.0
        self.outcomes = OutcomeFilter(len(symbols), horizon)
        self.baseline_volatility = BaselineVolatility(len(symbols), horizon)
        self.correlation, self.own_risk = copulas.correlation, copulas.own_risk
        self.vine = copulas.vine
        self.pairs: Sequence[PairDependence] = list(copulas.pairs)
        if copulas.pairs:
            self.price_outcomes = OutcomeFilter(len(symbols), horizon)

    def update(self, panel: Panel) -> None:
        """Step on the bars that follow the last ones given."""
        if not len(panel):
            return
        vars(self).pop("copula", None)  # the cached property
        returns = self.returns.update(panel)
        factors = prices = Factors.of_prices(returns, self.volatility.update(returns))
        if self.spreads:
            factors = self.spreads.update(returns, prices.volatility)
            self.price_forecast = prices.volatility.horizon[-1].copy()
            self.drift = factors.drift[-1].copy()
        volatility, residuals = factors.volatility, factors.residuals
        factors = factors.tilted(self.trend)
        self.tilts = factors.tilts[-1].copy()
        self.forecast, self.season = volatility.horizon[-1].copy(), volatility.season[-1].copy()
        scores = self.bar_innovations.to_scores(residuals)
        self.correlation.update(scores)
        if self.own_risk:
            self.own_risk_signals = self.own_risk.update(residuals, volatility)[-1].copy()
        if self.price_outcomes and self.structure:
            residuals = self.price_outcomes.update(
                prices.returns, prices.volatility.horizon, prices.drift, prices.tilts
            ).z
            scores = price_scores(residuals, self.structure, self.innovations)
        elif self.pairs and self.spreads and self.structure:
            residuals = prices.residuals
            scores = price_scores(residuals, self.structure, self.bar_innovations)
        for pair in self.pairs:
            pair.update(scores, residuals)
        self._end_horizons(factors)

    def _end_horizons(self, factors: Factors) -> None:
        volatility = factors.volatility
        outcomes = self.outcomes.update(
            factors.returns, volatility.horizon, factors.drift, factors.tilts
        )
        if not len(outcomes.rows):
            return
        ended = (volatility.horizon / volatility.season)[outcomes.rows]
        self.baseline_volatility.update(np.where(np.isnan(outcomes.z), np.nan, ended))
        if self.tail_calibration:
            self.tail_calibration.update(outcomes.z)
        if self.vine:
            self.vine.update(special.ndtr(self.innovations.to_scores(outcomes.z)), outcomes.z)

    @cached_property
    def copula(self) -> StudentCopula:
        """One object until the next bar, so that what is made from it can be kept."""
        return self.correlation.copula(self.own_risk_signals)

    @property
    def pair_dependences(self) -> dict[tuple[str, str], PairDependence]:
        return {(self.symbols[p.columns[0]], self.symbols[p.columns[1]]): p for p in self.pairs}

    def is_drawn_from(self, pair: PairDependence) -> bool:
        """Whether this pair's chosen copula is an edge in the vine's first tree."""
        if not (pair.family and self.vine and self.structure):
            return False
        ends = frozenset(pair.columns)
        return ends in self.vine.structure.first_tree and ends.isdisjoint(self.structure.spreads)

    def baseline(self, season: Floats | float = 1.0) -> Baseline:
        """A busy hour or a release is usual at its own level, and a quiet hour at the average."""
        volatility = self.baseline_volatility
        level = volatility.level * np.maximum(season, 1.0)
        falls, rises = self.tail_calibration.widths if self.tail_calibration else (1.0, 1.0)
        return Baseline(
            np.where(volatility.is_known, level, self.forecast),
            volatility.spread,
            self.correlation.usual,
            (falls, rises),
        )

    def distribution(
        self, forming: Panel | None = None, stale: Collection[str] = ()
    ) -> ReturnDistribution:
        """The forecast. A forming bar is read as if it had closed, where that raises risk.

        If an anchor is `stale`, its coin is as volatile as any of its symbols says.
        """
        volatility, own, drift = self.forecast, self.price_forecast, self.drift
        season, lowest, highest = self.season, self.tilts, self.tilts
        if forming is not None:
            returns = self.returns.copy().update(forming)
            path = self.volatility.copy().update(returns)
            traded = np.isfinite(forming.prices[0, :, 0])
            tilts = Factors.of_prices(returns, path).tilted(self.trend and self.trend.copy()).tilts
            lowest, highest = np.minimum(lowest, tilts[-1]), np.maximum(highest, tilts[-1])
            if self.spreads and own is not None:
                own = np.where(traded, np.maximum(own, path.horizon[-1]), own)
                factors = self.spreads.copy().update(returns, path)
                path, drift = factors.volatility, factors.drift[-1]
            volatility = np.where(traded, np.maximum(volatility, path.horizon[-1]), volatility)
            season = np.where(traded, np.maximum(season, path.season[-1]), season)
        if self.structure and own is not None:
            volatility = volatility.copy()
            for column in self.structure.spreads:
                anchor = self.structure.anchors[column]
                if self.symbols[anchor] in stale or self.returns.age[anchor]:
                    volatility[anchor] = max(volatility[anchor], own[column])
        baseline = self.baseline(season)
        falls, rises = baseline.widths
        return ReturnDistribution(
            self.symbols,
            volatility,
            self.innovations,
            self.copula,
            (falls * widening(-lowest), rises * widening(highest)),
            self.vine.vine if self.vine else None,
            self.structure,
            drift,
            # "classic" takes its stress from exactly the copula that it publishes.
            baseline=None if isinstance(self.volatility, GarchFilter) else baseline,
        )
