"""A fitted model of one horizon: its filters joined, stepping bar by bar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.bars import Panel
from tailwatch_engine.copulas.correlation import CorrelationFilter
from tailwatch_engine.copulas.vine import VineFilter
from tailwatch_engine.copulas.watch import PairWatch
from tailwatch_engine.margins.coverage import Coverage
from tailwatch_engine.margins.outcomes import OutcomeFilter
from tailwatch_engine.margins.returns import ReturnFilter, Returns
from tailwatch_engine.margins.shocks import Shocks
from tailwatch_engine.margins.usual import UsualVolatility
from tailwatch_engine.margins.volatility import VolatilityFilter
from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk.outlook import Outlook, Usual
from tailwatch_engine.state import Filter


@dataclass(frozen=True)
class Margins:
    volatility: VolatilityFilter
    bar_shocks: Shocks
    shocks: Shocks  # of the return over the horizon
    coverage: Coverage | None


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
        "coverage",
        "usual_volatility",
        "correlation",
        "pairs",
        "vine",
    )

    def __init__(
        self,
        symbols: tuple[str, ...],
        horizon: int,
        margins: Margins,
        correlation: CorrelationFilter,
        pairs: Sequence[PairWatch] = (),
        vine: VineFilter | None = None,
    ) -> None:
        self.symbols = symbols
        self.bar_shocks, self.shocks = margins.bar_shocks, margins.shocks
        self.returns = ReturnFilter(len(symbols))
        self.volatility, self.coverage = margins.volatility, margins.coverage
        self.forecast: Floats = np.full(len(symbols), np.nan)
        self.season = 1.0
        self.outcomes = OutcomeFilter(len(symbols), horizon)
        self.usual_volatility = UsualVolatility(len(symbols), horizon)
        self.correlation, self.pairs, self.vine = correlation, list(pairs), vine

    def update(self, panel: Panel) -> None:
        """Step on the bars that follow the last ones given."""
        if not len(panel):
            return
        returns = self.returns.update(panel)
        volatility = self.volatility.update(returns)
        self.forecast, self.season = volatility.horizon[-1].copy(), float(volatility.season[-1, 0])
        residuals = bar_residuals(returns, volatility.bar)
        scores = self.bar_shocks.to_scores(residuals)
        self.correlation.update(scores)
        for pair in self.pairs:
            pair.update(scores, residuals)
        outcomes = self.outcomes.update(returns, volatility.horizon)
        if not len(outcomes.rows):
            return
        ended = (volatility.horizon / volatility.season)[outcomes.rows]
        self.usual_volatility.update(np.where(np.isnan(outcomes.z), np.nan, ended))
        if self.coverage:
            self.coverage.update(outcomes.z)
        if self.vine:
            self.vine.update(special.ndtr(self.shocks.to_scores(outcomes.z)))

    @property
    def watches(self) -> dict[tuple[str, str], PairWatch]:
        return {(self.symbols[p.columns[0]], self.symbols[p.columns[1]]): p for p in self.pairs}

    def usual(self) -> Usual:
        """A busy hour of the week is usual at its own level, and a quiet one at the average."""
        volatility = self.usual_volatility
        return Usual(
            volatility.level * max(self.season, 1.0), volatility.spread, self.correlation.usual
        )

    def outlook(self, forming: Panel | None = None) -> Outlook:
        """The forecast. A forming bar is read as if it had closed, where that raises volatility."""
        volatility = self.forecast
        if forming is not None:
            if_closed = (
                self.volatility.copy().update(self.returns.copy().update(forming)).horizon[-1]
            )
            traded = np.isfinite(forming.prices[0, :, 0])
            volatility = np.where(traded, np.maximum(volatility, if_closed), volatility)
        falls, rises = self.coverage.widths if self.coverage else (1.0, 1.0)
        vine = self.vine.vine if self.vine else None
        return Outlook(
            self.symbols, volatility, self.shocks, self.correlation.copula, (falls, rises), vine
        )
