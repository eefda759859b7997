"""The recent forecasts at each horizon's end, and how they turned out."""

from collections import deque
from collections.abc import Iterable

from msgspec import Struct

from tailwatch_engine.snapshot import Forecast
from tailwatch_engine.times import format_duration, format_time

POINTS_KEPT = 300  # for each horizon


class Level(Struct):
    confidence: float
    var: float
    cvar: float


class Point(Struct):
    """A forecast from closed bars alone. `losses` are those of the horizon that ended at `time`.

    A `recomputed` one is from before the daemon started, and uses a fit that has seen its outcome.
    """

    time: str
    recomputed: bool
    risk: dict[str, list[Level]]
    losses: dict[str, float]
    rho: dict[str, float]


class HistoryDocument(Struct):
    """By horizon, oldest first."""

    horizons: dict[str, list[Point]]


class History:
    def __init__(self) -> None:
        self._points: dict[str, deque[Point]] = {}

    def add(self, forecasts: Iterable[Forecast], *, recomputed: bool = False) -> None:
        for forecast in forecasts:
            points = self._points.setdefault(
                format_duration(forecast.horizon), deque(maxlen=POINTS_KEPT)
            )
            risk = {
                p.portfolio: [Level(m.confidence, m.var, m.cvar) for m in p.measures]
                for p in forecast.portfolios
                if p.measures
            }
            losses = {result.portfolio: result.loss for result in forecast.results}
            rho = {"/".join(pair): value for pair, value in forecast.rho.items()}
            points.append(Point(format_time(forecast.time), recomputed, risk, losses, rho))

    def document(self) -> HistoryDocument:
        return HistoryDocument({horizon: list(points) for horizon, points in self._points.items()})
