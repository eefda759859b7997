"""What the rest of the model needs from a volatility filter."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.seasonality import Season


@dataclass(frozen=True)
class VolatilityPath:
    """Standard deviations of log-returns, shape (rows, symbols)."""

    bar: Floats  # of each bar, as forecast before it
    horizon: Floats  # over the horizon that starts at each bar's close
    season: Floats  # the part of `horizon` due to the time of week; one column if all share it


class VolatilityFilter(Filter, ABC):
    @property
    def horizon_season(self) -> Season | None:
        """How its horizon's forecast varies with the time of week, if it does."""
        return None

    @abstractmethod
    def update(self, returns: Returns) -> VolatilityPath:
        """Step every symbol that has a return in a row, and leave the others as they are."""
