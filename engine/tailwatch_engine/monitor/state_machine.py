"""The public facade: bars and prices in, forecasts and snapshots out."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from tailwatch_engine.alarms.incidents import AlarmState, Incidents
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.times import HOUR, format_duration, round_down
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import History, Series, with_slack
from tailwatch_engine.data.price_filter import Quote
from tailwatch_engine.model.fitting import Fit, FitRequest
from tailwatch_engine.model.rolling.rolling_model import FitStatus
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.checkpoint import Checkpoint, HorizonCheckpoint
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.horizon import HorizonMonitor
from tailwatch_engine.monitor.live_risk import horizon_risk, live_market
from tailwatch_engine.monitor.moment import Moment, Slow
from tailwatch_engine.monitor.published import PublishedForecasts
from tailwatch_engine.monitor.slow_passes import Ladder, SlowFigures, finish
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.risk.longer_horizons import holding
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.options import OptionMarket
from tailwatch_engine.risk.results import Forecast

_MOST_QUOTE_LEAD = 6 * HOUR  # over the last bar


class Monitor:
    """Give it bars, call `advance`, answer its `fit_requests`, and read a `snapshot`.

    It reads no clock and starts no thread. It is not safe to call from two threads at once.
    """

    def __init__(self, config: MonitorConfig) -> None:
        self._histories: dict[int, History] = {}
        self._horizons: dict[int, HorizonMonitor] = {}
        self._incidents = Incidents()
        self._overdue: dict[Series, int] = {}  # the time through which each is really known
        self._before_overdue: dict[int, HorizonCheckpoint] = {}
        self._ladders: dict[int, SlowFigures[Ladder]] = {}  # of the last `snapshot`
        self.config = config
        self.reconfigure(config)

    def reconfigure(self, config: MonitorConfig) -> None:
        """Change what is watched, and keep every bar, model and alarm that still applies."""
        self._resize_histories(config)
        self.config, before, self._horizons = config, self._horizons, {}
        for schedule in config.schedules:
            monitor = before.get(schedule.horizon)
            if monitor and monitor.model.schedule == schedule:
                monitor.reconfigure(config)
            else:
                history = self._histories[schedule.bar]
                monitor = HorizonMonitor(config, schedule, history, self._incidents)
            self._horizons[schedule.horizon] = monitor
        for bar, history in self._histories.items():
            for symbol, start in history.restate(config.restatements).items():
                for monitor in self._horizons.values():
                    if monitor.bar == bar:
                        monitor.model.revise(symbol, start)
        self._before_overdue = {
            h: saved
            for h, saved in self._before_overdue.items()
            if self._horizons.get(h) is before[h]
        }
        self._overdue = {
            (symbol, bar): time
            for (symbol, bar), time in self._overdue.items()
            if symbol in config.symbols and bar in self._histories
        }
        self._incidents.forget(lambda reading: reading.horizon not in self._horizons)

    def _resize_histories(self, config: MonitorConfig) -> None:
        # Sorted, so that the order in which symbols were listed changes no figure.
        symbols, needed, before = sorted(config.symbols), config.history_needed, self.config
        self._histories = {bar: h for bar, h in self._histories.items() if bar in needed}
        for bar, seconds in needed.items():
            rows = with_slack(seconds // bar)
            if bar not in self._histories:
                self._histories[bar] = History(symbols, bar, rows)
            elif (before.symbols, before.history_needed) != (config.symbols, needed):
                self._histories[bar].resize(symbols, rows)

    def add_bars(
        self, symbol: str, bars: Bars, through: int | None = None, *, mend: bool = False
    ) -> None:
        """Take closed bars of a size in `config.history_needed`.

        The caller promises that the symbol has no other bar before `through`, by default their
        end, so the monitor stops waiting for one. If one comes after all, the model is replayed.
        A bar already held is ignored or, with `mend`, replaced.
        """
        if symbol not in self.config.symbols or bars.seconds not in self._histories:
            raise InputError(
                f"the monitor takes no {format_duration(bars.seconds)} bars of {symbol}"
            )
        if len(bars):
            through = max(bars.end, through or bars.end)
        if through is None:
            return
        history = self._histories[bars.seconds]
        overdue = self._overdue.pop((symbol, bars.seconds), None)
        if overdue is not None:
            history.known_through[symbol] = overdue
        earliest = history.add(symbol, bars, through - through % bars.seconds, mend=mend)
        for horizon, monitor in self._horizons.items():
            if monitor.bar != bars.seconds:
                continue
            if overdue is not None and horizon in self._before_overdue:
                monitor.restore(self._before_overdue[horizon])
            if earliest is not None:
                monitor.model.revise(symbol, earliest)
                if mend:
                    monitor.correct_last_close(symbol, bars)

    def quote_options(self, options: OptionMarket) -> None:
        """These serve every later forecast and snapshot, until others are given."""
        for monitor in self._horizons.values():
            monitor.options = options

    def go_on_without(self, symbol: str, bar: int, through: int) -> None:
        """Stop waiting for a symbol whose bars are overdue, so that the others get forecasts.

        When its bars come, the monitor rolls back to where it stopped waiting, and makes the
        forecasts and fits since then again. Figures that were published stand as they were.
        """
        history = self._histories[bar]
        if through <= history.known_through.get(symbol, 0):
            return
        self._overdue.setdefault((symbol, bar), history.known_through.get(symbol, 0))
        for horizon, monitor in self._horizons.items():
            if monitor.bar == bar and monitor.model.serving and horizon not in self._before_overdue:
                self._before_overdue[horizon] = monitor.save()
        history.add(symbol, Bars.of(bar, [], []), through)

    def checkpoint(self) -> Checkpoint:
        """While a symbol is overdue, this holds the state from before it was."""
        horizons = {
            h: replace(
                self._before_overdue.get(h) or monitor.save(),
                published=dict(monitor.published.forecasts),
            )
            for h, monitor in self._horizons.items()
        }
        return Checkpoint(horizons, self._incidents.save())

    def restore(self, checkpoint: Checkpoint) -> None:
        """Add the bars first. A horizon that is new, or has other bars now, starts cold."""
        self._incidents.restore(checkpoint.incidents)
        for horizon, saved in checkpoint.horizons.items():
            monitor = self._horizons.get(horizon)
            if monitor and monitor.model.schedule == saved.model.schedule:
                monitor.restore(saved)
                monitor.published = PublishedForecasts(saved.published)
                # The first release stored no `published`, and took every timely forecast as such.
                if (last := monitor.last) and last.timely and not saved.published:
                    monitor.published.settle(last, [risk.portfolio for risk in last.portfolios])
        self.reconfigure(self.config)

    def advance(self, outages: Collection[Series] = ()) -> list[Forecast]:
        """Step over the bars that every symbol has reached, and forecast at each horizon's end.

        A timely forecast counts as published, except for a portfolio with a series in `outages`.
        """
        self._before_overdue = {
            horizon: saved
            for horizon, saved in self._before_overdue.items()
            if self._can_roll_back(self._horizons[horizon], saved)
        }
        forecasts = []
        for horizon, monitor in self._horizons.items():
            stale = {symbol for symbol, bar in outages if bar == monitor.bar}
            forecasts += monitor.advance(self._overdue_at(monitor.bar), stale)
            saved = self._before_overdue.get(horizon)
            final = (saved.model.time if saved else monitor.model.time) or 0
            monitor.published.forget_before(round_down(final - 1, horizon))
        return forecasts

    def _can_roll_back(self, monitor: HorizonMonitor, saved: HorizonCheckpoint) -> bool:
        """Only while a symbol is overdue, and the history still reaches a fit's whole window."""
        model = monitor.model
        recent = model.history.end - (saved.model.time or 0) < model.schedule.window // 4
        return recent and bool(self._overdue_at(monitor.bar))

    def _overdue_at(self, bar: int) -> dict[str, int]:
        return {symbol: time for (symbol, size), time in self._overdue.items() if size == bar}

    def iter_backcast(self, horizon: int) -> Iterator[Forecast]:
        """Recent forecasts, as the serving fit would have made them. It has seen their outcomes.

        They fill a chart from the first moment, and are no evidence about the model. The monitor
        may be used between one and the next.
        """
        monitor = self._horizons[horizon]
        return monitor.backcast(self._overdue_at(monitor.bar))

    def fit_requests(self) -> list[FitRequest]:
        """The fits awaited, shortest horizon first. Give `accept_fit` the `fit` of each."""
        requests = (monitor.model.refits.request for monitor in self._horizons.values())
        return [request for request in requests if request]

    def accept_fit(self, fit: Fit) -> None:
        """One that is no longer awaited is ignored."""
        if monitor := self._horizons.get(fit.horizon):
            monitor.model.refits.accept(fit)

    def fit_status(self, horizon: int) -> FitStatus:
        return self._horizons[horizon].model.fit_status

    def serving_fit(self, horizon: int) -> Fit | None:
        return self._horizons[horizon].model.serving

    def market(self, horizon: int, quotes: Mapping[str, Quote] | None = None) -> Market:
        """The forecast and the latest prices, on which any portfolio can be valued."""
        return next(each for each in self._markets(quotes or {}, {}) if each.horizon == horizon)

    def last_market(self, horizon: int) -> Market:
        """The one on which the latest forecast was made."""
        return self._horizons[horizon].last_market

    def watch(
        self,
        quotes: Mapping[str, Quote] | None = None,
        outages: Mapping[Series, Missing] | None = None,
    ) -> None:
        """Look for surges of risk and lost pegs now, between closes. See `snapshot`."""
        self._calculators(quotes or {}, outages or {}, {}, watch=True)

    def snapshot(
        self,
        quotes: Mapping[str, Quote] | None = None,
        outages: Mapping[Series, Missing] | None = None,
        *,
        explore: bool | Collection[int] = True,
        watch: bool = False,
        marks: Mapping[str, float] | None = None,
        pace: object = None,
    ) -> Snapshot:
        """Every figure now. `quotes` are prices since the last close; `outages` are not trusted.

        The ladder and reverse stress cost many times what the rest does. Without `explore`, or on
        the horizons that it does not list, the last ones are reused if they still apply. With
        `watch`, it first does as that method does. Margin follows `marks`: fresh mark prices, and
        coins' index prices. `pace` has no effect.
        """
        moment = self.moment(quotes or {}, outages or {}, marks or {}, watch=watch)
        asked = explore if isinstance(explore, Collection) else self._horizons if explore else ()
        kept = moment.snapshot(Slow(ladders=self._ladders)).horizons
        due = {*asked, *(h.horizon for h in kept if h.ladders.absent or h.ladders.outdated)}
        self._ladders = {h: each for h, each in self._ladders.items() if h in self._horizons}
        self._ladders |= finish(moment.ladders(due))
        slow = Slow(ladders=self._ladders, crashes=finish(moment.crashes()))
        return moment.snapshot(replace(slow, stress=finish(moment.stress(slow))))

    def moment(
        self,
        quotes: Mapping[str, Quote],
        outages: Mapping[Series, Missing],
        marks: Mapping[str, float],
        *,
        watch: bool = False,
    ) -> Moment:
        """Only the prompt figures, for a caller that works out the slow ones in its own time."""
        calculators = self._calculators(quotes, outages, marks, watch=watch)
        horizons = list(map(horizon_risk, self._horizons.values(), calculators))
        return Moment(calculators, horizons, self.alarms())

    def _calculators(
        self,
        quotes: Mapping[str, Quote],
        outages: Mapping[Series, Missing],
        marks: Mapping[str, float],
        *,
        watch: bool,
    ) -> list[RiskCalculator]:
        found = list[RiskCalculator]()
        for monitor, live in zip(
            self._horizons.values(), self._markets(quotes, outages), strict=True
        ):
            market = replace(live, marks=marks)
            beside = found[-1] if found else None
            found.append(RiskCalculator(self.config, market, live=True, beside=beside))
            if watch:
                _watch(monitor, found[-1])
        return found

    def _markets(
        self, quotes: Mapping[str, Quote], outages: Mapping[Series, Missing]
    ) -> Iterator[Market]:
        """Shortest first. Each has seen all that the shorter ones have."""
        now, shorter = self._now(quotes), None
        for monitor in self._horizons.values():
            market = live_market(monitor, now, quotes, outages)
            yield (market := holding(market, shorter) if shorter else market)
            shorter = market if market.distribution else shorter

    def alarms(self) -> AlarmState:
        return self._incidents.read()

    def _now(self, quotes: Mapping[str, Quote]) -> float:
        return max([h.end for h in self._histories.values()] + [q.time for q in quotes.values()])


def _watch(monitor: HorizonMonitor, calculator: RiskCalculator) -> None:
    market = calculator.market
    model, lead = monitor.model.current(), market.time - monitor.model.history.end
    # A quote from the far future must not date an alarm, or clear one.
    if lead >= _MOST_QUOTE_LEAD + monitor.bar:
        return
    if model:
        monitor.look_for_surges(int(market.time), model, calculator)
    monitor.look_at_pegs(int(market.time), market)
