"""The forecasts that were on show at their time, kept for as long as they may be made again."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from tailwatch_engine.risk.results import Forecast


class PublishedForecasts:
    """By time, the part of each forecast that stands: published figures, and their results."""

    def __init__(self, forecasts: Mapping[int, Forecast] | None = None) -> None:
        self.forecasts = dict(forecasts or {})

    def names(self, time: int) -> set[str]:
        """The portfolios whose forecast of this time was published."""
        kept = self.forecasts.get(time)
        return {risk.portfolio for risk in kept.portfolios} if kept else set()

    def settle(self, forecast: Forecast, on_show: Collection[str]) -> Forecast:
        """The forecast, with whatever already stands for its time in place of what is new."""
        if kept := self.forecasts.get(forecast.time):
            risks = {risk.portfolio: risk for risk in (*forecast.portfolios, *kept.portfolios)}
            results = {result.portfolio: result for result in (*forecast.results, *kept.results)}
            forecast = replace(
                forecast, portfolios=tuple(risks.values()), results=tuple(results.values())
            )
        shown = self.names(forecast.time).union(on_show)
        judged = self.names(forecast.time - forecast.horizon)
        self.forecasts[forecast.time] = Forecast(
            forecast.time,
            forecast.horizon,
            tuple(r for r in forecast.portfolios if r.measures and r.portfolio in shown),
            outlook=None,
            prices={},
            rho={},
            timely=forecast.timely,
            results=tuple(r for r in forecast.results if r.portfolio in judged),
        )
        return forecast

    def forget_before(self, time: int) -> None:
        self.forecasts = {when: kept for when, kept in self.forecasts.items() if when >= time}
