"""Driving a monitor from bars already in hand, exactly as a live feed would."""

from collections.abc import Callable, Iterator, Mapping

from tailwatch_engine.alarms.incidents import Incident
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import round_down, round_up
from tailwatch_engine.data.bars import HIGH, LOW, Bars
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.model.fitting import Fit, FitRequest, fit
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.quote_history import QuoteHistory
from tailwatch_engine.monitor.state_machine import Monitor
from tailwatch_engine.risk.results import Forecast


class Replay:
    """The monitor is shown no bar before its close, and each fit is made as soon as it is asked."""

    def __init__(
        self,
        config: MonitorConfig,
        bars: Mapping[str, Bars],
        *,
        fitter: Callable[[FitRequest], Fit] = fit,
        quotes: QuoteHistory | None = None,
    ) -> None:
        for symbol in config.symbols:
            if symbol not in bars:
                raise InputError(f"there are no bars of {symbol}")
        self.monitor = Monitor(config)
        self._series = [
            (symbol, bars[symbol].coarsen(size))
            for symbol in config.symbols
            for size in config.history_needed
        ]
        self._finest = {symbol: bars[symbol] for symbol in config.symbols}
        self._fitter, self._quotes = fitter, quotes
        self._time: int | None = None

    def advance_to(self, time: int) -> list[Forecast]:
        """Give the monitor the bars that had closed by `time`. The first call is a cold start."""
        forecasts = self.show(time)
        while requests := self.monitor.fit_requests():
            for request in requests:
                self.monitor.accept_fit(self._fitter(request))
            forecasts += self.monitor.advance()
        return forecasts

    def show(self, time: int) -> list[Forecast]:
        """Like `advance_to`, but leaving the monitor's fit requests unanswered."""
        for symbol, bars in self._series:
            history = self.monitor.config.history_needed[bars.seconds]
            since = round_down(time - history if self._time is None else self._time, bars.seconds)
            self.monitor.add_bars(symbol, bars.between(since, time), through=time)
        self._time = time
        if self._quotes and self.monitor.config.options:
            self.monitor.quote_options(self._quotes.at(time, self.monitor.config.options))
        return self.monitor.advance()

    def forming(self, time: int) -> dict[str, Quote]:
        """For `Monitor.snapshot`: what finer bars show of the monitor's unclosed ones."""
        since, quotes = round_down(time, max(self.monitor.config.history_needed)), {}
        for symbol, bars in self._finest.items():
            if len(part := bars.between(since, time)):
                extremes = zip(
                    part.starts.tolist(), *part.values.T[[HIGH, LOW]].tolist(), strict=True
                )
                # Dated just before the close, so that it starts no new bar of the same size.
                quotes[symbol] = Quote(part.end - 0.001, float(part.close[-1]), tuple(extremes))
        return quotes

    def walk(self, start: int, end: int) -> Iterator[Forecast]:
        """The forecast at each multiple of each horizon from `start` to `end`, inclusive."""
        horizons = self.monitor.config.all_horizons
        time = min(round_up(start, horizon) for horizon in horizons)
        while time <= end:
            yield from (forecast for forecast in self.advance_to(time) if forecast.time >= start)
            time = min(round_up(time + 1, horizon) for horizon in horizons)

    def incidents(
        self, start: int, end: int, progress: Callable[[int], None] = lambda time: None
    ) -> list[Incident]:
        """The incidents from `start` to `end`, looking for surges at the close of every bar."""
        bar = min(self.monitor.config.history_needed)
        found: dict[int, Incident] = {}  # the monitor forgets old ones
        for time in range(round_up(start, bar), end + 1, bar):
            self.advance_to(time)
            self.monitor.watch()
            found |= {incident.id: incident for incident in self.monitor.alarms().incidents[-20:]}
            progress(time)
        found |= {incident.id: incident for incident in self.monitor.alarms().incidents}
        return [incident for incident in found.values() if incident.alarms[0].time >= start]
