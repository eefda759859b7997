"""The recent forecasts at each horizon's end, and how they turned out."""

from collections.abc import Collection, Iterable, Mapping

from msgspec import Struct

from tailwatch.store.records import POINTS_KEPT, Level, Point
from tailwatch_engine.core.times import format_duration, format_time, parse_time
from tailwatch_engine.risk.measures import Measure
from tailwatch_engine.risk.results import Forecast


class HistoryDocument(Struct):
    """By horizon, oldest first."""

    horizons: dict[str, list[Point]]


def levels_of(measures: Iterable[Measure]) -> list[Level]:
    return [Level(m.confidence, m.var, m.cvar) for m in measures]


def point_of(forecast: Forecast, on_show: Collection[str], *, recomputed: bool = False) -> Point:
    """`on_show` are the portfolios that have live figures on its horizon now."""
    risk = {p.portfolio: levels_of(p.measures) for p in forecast.portfolios if p.measures}
    return Point(
        format_time(forecast.time),
        recomputed,
        risk,
        losses={result.portfolio: result.loss for result in forecast.results},
        rho=_by_name(forecast.rho),
        nu=_by_name(forecast.nu),
        delta=_by_name(forecast.delta),
        published=[name for name in risk if forecast.timely and name in on_show],
    )


def _by_name(pairs: Mapping[tuple[str, str], float]) -> dict[str, float]:
    return {"/".join(pair): value for pair, value in pairs.items()}


class History:
    def __init__(self) -> None:
        self._points: dict[int, dict[str, Point]] = {}

    def add(self, horizon: int, point: Point) -> None:
        points = self._points.setdefault(horizon, {})
        previous = points.get(format_time(parse_time(point.time) - horizon))
        points[point.time] = point.succeeding(points.get(point.time), previous)
        if len(points) > POINTS_KEPT:
            del points[min(points)]

    def keep_only(self, horizons: Collection[int]) -> None:
        self._points = {h: points for h, points in self._points.items() if h in horizons}

    def document(self) -> HistoryDocument:
        return HistoryDocument(
            {
                format_duration(horizon): [points[time] for time in sorted(points)]
                for horizon, points in self._points.items()
            }
        )
