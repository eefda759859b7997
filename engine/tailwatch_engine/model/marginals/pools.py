"""Filters for series that are not all alike: one for each pool, joined side by side."""

from collections.abc import Sequence

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.model.marginals.tail_calibration import TailCalibration
from tailwatch_engine.model.marginals.volatility import VolatilityFilter, VolatilityPath


def pool_of_each_column(columns: Sequence[Sequence[int]]) -> list[int]:
    """From each pool's columns."""
    pools = {column: pool for pool, each in enumerate(columns) for column in each}
    return [pools[column] for column in range(len(pools))]


class PooledVolatility(VolatilityFilter):
    STATE = ("parts",)

    def __init__(self, columns: Sequence[Sequence[int]], parts: Sequence[VolatilityFilter]) -> None:
        self._columns, self.parts = [list(each) for each in columns], list(parts)

    @property
    def horizon_season(self) -> Season | None:
        """That of the first pool, which is the coins'."""
        return self.parts[0].horizon_season

    def update(self, returns: Returns) -> VolatilityPath:
        bar, horizon, season = np.empty((3, *returns.close.shape))
        for columns, part in zip(self._columns, self.parts, strict=True):
            path = part.update(returns.select(columns))
            bar[:, columns], horizon[:, columns] = path.bar, path.horizon
            season[:, columns] = path.season
        return VolatilityPath(bar, horizon, season)


class PooledTailCalibration(Filter):
    """Each pool's widths are learnt from its `fitted` columns, which its others borrow."""

    STATE = ("parts",)

    def __init__(
        self,
        columns: Sequence[Sequence[int]],
        fitted: Sequence[Sequence[int]],
        parts: Sequence[TailCalibration],
    ) -> None:
        self._pool_of = pool_of_each_column(columns)
        self._fitted, self.parts = [list(each) for each in fitted], list(parts)

    @property
    def widths(self) -> Floats:
        """Of falls and of rises, for each column."""
        widths = np.exp([part.log_widths for part in self.parts])[self._pool_of].T
        for fitted, part in zip(self._fitted, self.parts, strict=True):
            widths[:, fitted] = part.widths
        return floats(widths)

    def update(self, z: Floats) -> None:
        for fitted, part in zip(self._fitted, self.parts, strict=True):
            part.update(z.take(fitted, axis=1))
