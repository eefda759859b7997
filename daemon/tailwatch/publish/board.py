"""Where the service puts what is to be shown, and the routes find it."""

from collections import deque
from collections.abc import Iterable

from tailwatch.publish.documents import ForecastEntry
from tailwatch.publish.report import Report
from tailwatch_engine.snapshot import Forecast
from tailwatch_engine.times import format_time

_FORECASTS_KEPT = 5_000


class Board:
    def __init__(self, report: Report) -> None:
        self.latest = report
        self.forecasts: deque[ForecastEntry] = deque(maxlen=_FORECASTS_KEPT)

    @property
    def report(self) -> Report:
        return self.latest.current()

    def post(self, report: Report, forecasts: Iterable[Forecast] = ()) -> None:
        self.latest = report
        self.forecasts.extend(
            ForecastEntry(
                format_time(f.time), risk.portfolio, f.horizon, m.confidence, m.var, m.cvar
            )
            for f in forecasts
            for risk in f.portfolios
            for m in risk.measures
        )
