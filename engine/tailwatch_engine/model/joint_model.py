"""A fitted model of one horizon: its filters joined, stepping bar by bar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.data.bars import Panel
from tailwatch_engine.model.copulas.correlation import CorrelationFilter
from tailwatch_engine.model.copulas.pair_dependence import PairDependence
from tailwatch_engine.model.copulas.vine import VineFilter
from tailwatch_engine.model.distribution import Baseline, ReturnDistribution
from tailwatch_engine.model.marginals.baseline import BaselineVolatility
from tailwatch_engine.model.marginals.innovations import Innovations
from tailwatch_engine.model.marginals.outcomes import OutcomeFilter
from tailwatch_engine.model.marginals.returns import ReturnFilter, Returns
from tailwatch_engine.model.marginals.tail_calibration import TailCalibration
from tailwatch_engine.model.marginals.volatility import VolatilityFilter


@dataclass(frozen=True)
class Marginals:
    volatility: VolatilityFilter
    bar_innovations: Innovations
    innovations: Innovations  # of the return over the horizon
    tail_calibration: TailCalibration | None


def bar_residuals(returns: Returns, volatility: Floats) -> Floats:
    """Returns over their volatility. One that spans a gap says nothing of a bar's dependence."""
    return np.where(returns.span == 1, returns.close / volatility, np.nan)


class Model(Filter):
    """Its state is a function of its parameters and of the closed bars it has been given."""

    STATE = (
        "returns",
        "volatility",
        "forecast",
        "season",
        "outcomes",
        "tail_calibration",
        "baseline_volatility",
        "correlation",
        "pairs",
        "vine",
    )

    def __init__(
        self,
        symbols: tuple[str, ...],
        horizon: int,
        marginals: Marginals,
        correlation: CorrelationFilter,
        pairs: Sequence[PairDependence] = (),
        vine: VineFilter | None = None,
    ) -> None:
        self.symbols = symbols
        self.bar_innovations, self.innovations = marginals.bar_innovations, marginals.innovations
        self.returns = ReturnFilter(len(symbols))
        self.volatility, self.tail_calibration = marginals.volatility, marginals.tail_calibration
        self.forecast: Floats = np.full(len(symbols), np.nan)
        self.season = 1.0
        self.outcomes = OutcomeFilter(len(symbols), horizon)
        self.baseline_volatility = BaselineVolatility(len(symbols), horizon)
        self.correlation, self.pairs, self.vine = correlation, list(pairs), vine

    def update(self, panel: Panel) -> None:
        """Step on the bars that follow the last ones given."""
        if not len(panel):
            return
        returns = self.returns.update(panel)
        volatility = self.volatility.update(returns)
        self.forecast, self.season = volatility.horizon[-1].copy(), float(volatility.season[-1, 0])
        residuals = bar_residuals(returns, volatility.bar)
        scores = self.bar_innovations.to_scores(residuals)
        self.correlation.update(scores)
        for pair in self.pairs:
            pair.update(scores, residuals)
        outcomes = self.outcomes.update(returns, volatility.horizon)
        if not len(outcomes.rows):
            return
        ended = (volatility.horizon / volatility.season)[outcomes.rows]
        self.baseline_volatility.update(np.where(np.isnan(outcomes.z), np.nan, ended))
        if self.tail_calibration:
            self.tail_calibration.update(outcomes.z)
        if self.vine:
            self.vine.update(special.ndtr(self.innovations.to_scores(outcomes.z)))

    @property
    def pair_dependences(self) -> dict[tuple[str, str], PairDependence]:
        return {(self.symbols[p.columns[0]], self.symbols[p.columns[1]]): p for p in self.pairs}

    def baseline(self) -> Baseline:
        """A busy hour of the week is usual at its own level, and a quiet one at the average."""
        volatility = self.baseline_volatility
        return Baseline(
            volatility.level * max(self.season, 1.0), volatility.spread, self.correlation.usual
        )

    def distribution(self, forming: Panel | None = None) -> ReturnDistribution:
        """The forecast. A forming bar is read as if it had closed, where that raises volatility."""
        volatility = self.forecast
        if forming is not None:
            if_closed = (
                self.volatility.copy().update(self.returns.copy().update(forming)).horizon[-1]
            )
            traded = np.isfinite(forming.prices[0, :, 0])
            volatility = np.where(traded, np.maximum(volatility, if_closed), volatility)
        falls, rises = self.tail_calibration.widths if self.tail_calibration else (1.0, 1.0)
        vine = self.vine.vine if self.vine else None
        return ReturnDistribution(
            self.symbols,
            volatility,
            self.innovations,
            self.correlation.copula,
            (falls, rises),
            vine,
        )
