"""The state machine that joins everything: bars and prices in, a snapshot out."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from tailwatch_engine.alarms.incidents import AlarmState, Incidents
from tailwatch_engine.assessment import Assessor
from tailwatch_engine.bars import Bars
from tailwatch_engine.checkpoint import Checkpoint, HorizonCheckpoint
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.errors import InputError
from tailwatch_engine.fitting import Fit, FitRequest
from tailwatch_engine.forming import read_forming_bar
from tailwatch_engine.history import History, with_slack
from tailwatch_engine.lookout import Lookout, results
from tailwatch_engine.model import Model
from tailwatch_engine.published import Published
from tailwatch_engine.risk.outlook import Outlook
from tailwatch_engine.risk.scenarios import Scenario
from tailwatch_engine.risk.stress import Stress
from tailwatch_engine.snapshot import (
    Cause,
    FitStatus,
    Forecast,
    HorizonRisk,
    Market,
    Missing,
    Snapshot,
)
from tailwatch_engine.tape import Quote
from tailwatch_engine.times import HOUR, format_duration, round_down
from tailwatch_engine.track import Track

# A symbol, and the seconds in one of its bars.
Series = tuple[str, int]

_WILD_LEAD = 6 * HOUR  # of a quote over the last bar


class Monitor:
    """Give it bars, call `advance`, answer its `fit_requests`, and read a `snapshot`.

    It reads no clock and starts no thread. It is not safe to call from two threads at once.
    """

    def __init__(self, config: MonitorConfig) -> None:
        self._histories: dict[int, History] = {}
        self._tracks: dict[int, Track] = {}
        self._lookouts: dict[int, Lookout] = {}
        self._incidents = Incidents()
        self._overdue: dict[Series, int] = {}  # the time through which each is really known
        self._before_overdue: dict[int, HorizonCheckpoint] = {}
        self.config = config
        self.reconfigure(config)

    def reconfigure(self, config: MonitorConfig) -> None:
        """Change what is watched, and keep every bar, model and alarm that still applies."""
        # Sorted, so that the order in which symbols were listed changes no figure.
        symbols, before, self.config = sorted(config.symbols), self.config, config
        reshaped = (before.symbols, before.history_needed) != (
            config.symbols,
            config.history_needed,
        )
        self._histories = {
            bar: h for bar, h in self._histories.items() if bar in config.history_needed
        }
        for bar, seconds in config.history_needed.items():
            rows = with_slack(seconds // bar)
            if bar not in self._histories:
                self._histories[bar] = History(symbols, bar, rows)
            elif reshaped:
                self._histories[bar].resize(symbols, rows)
        tracks, lookouts = {}, {}
        for schedule in config.schedules:
            horizon, track = schedule.horizon, self._tracks.get(schedule.horizon)
            if track and track.schedule == schedule:
                tracks[horizon], lookouts[horizon] = track, self._lookouts[horizon]
                track.reconfigure(config.spec, symbols)
                lookouts[horizon].reconfigure(config)
            else:
                tracks[horizon] = Track(
                    schedule, config.spec, symbols, self._histories[schedule.bar]
                )
                lookouts[horizon] = Lookout(config, tracks[horizon], self._incidents)
        self._before_overdue = {
            h: saved
            for h, saved in self._before_overdue.items()
            if tracks.get(h) is self._tracks[h]
        }
        self._tracks, self._lookouts = tracks, lookouts
        self._overdue = {
            (symbol, bar): time
            for (symbol, bar), time in self._overdue.items()
            if symbol in symbols and bar in self._histories
        }
        self._incidents.forget(lambda reading: reading.horizon not in tracks)
        self._assessors = {horizon: Assessor(config, horizon) for horizon in tracks}

    def add_bars(
        self, symbol: str, bars: Bars, through: int | None = None, *, mend: bool = False
    ) -> None:
        """Take closed bars of a size in `config.history_needed`.

        They promise that the symbol has no other bar before `through`, by default their end, so
        the monitor stops waiting for one. If one comes after all, the model is replayed.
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
        for horizon, track in self._tracks.items():
            if track.history is not history:
                continue
            if overdue is not None and horizon in self._before_overdue:
                self._restore(horizon, self._before_overdue[horizon])
            if earliest is not None:
                track.revise(symbol, earliest)
                if mend:
                    self._lookouts[horizon].reprice(symbol, bars)

    def go_on_without(self, symbol: str, bar: int, through: int) -> None:
        """Stop waiting for a symbol whose bars are overdue, so that the others get forecasts.

        When its bars come, the monitor goes back to where it stopped waiting, and makes the
        forecasts and fits since then again. Figures that were published stand as they were.
        """
        history = self._histories[bar]
        if through <= history.known_through.get(symbol, 0):
            return
        self._overdue.setdefault((symbol, bar), history.known_through.get(symbol, 0))
        for horizon, track in self._tracks.items():
            if track.history is history and track.serving and horizon not in self._before_overdue:
                self._before_overdue[horizon] = self._save(horizon)
        history.add(symbol, Bars.of(bar, [], []), through)

    def checkpoint(self) -> Checkpoint:
        """While a symbol is overdue, this holds the state from before, which is the sound one."""
        horizons = {
            h: replace(
                self._before_overdue.get(h) or self._save(h),
                published=dict(lookout.published.forecasts),
            )
            for h, lookout in self._lookouts.items()
        }
        return Checkpoint(horizons, self._incidents.save())

    def restore(self, checkpoint: Checkpoint) -> None:
        """Add the bars first. A horizon that is new, or has other bars now, starts cold."""
        self._incidents.restore(checkpoint.incidents)
        for horizon, saved in checkpoint.horizons.items():
            if horizon in self._tracks and self._tracks[horizon].schedule == saved.track.schedule:
                self._restore(horizon, saved)
                published = self._lookouts[horizon].published = Published(saved.published)
                # The first release kept no such record, and took every timely one as published.
                if (last := saved.lookout.last) and last.timely and not saved.published:
                    published.settle(last, [risk.portfolio for risk in last.portfolios])
        self.reconfigure(self.config)

    def _save(self, horizon: int) -> HorizonCheckpoint:
        track, lookout = self._tracks[horizon], self._lookouts[horizon]
        return HorizonCheckpoint(track.save(), lookout.save(), track.serving, track.coming)

    def _restore(self, horizon: int, saved: HorizonCheckpoint) -> None:
        self._tracks[horizon].restore(saved.track, saved.serving, saved.coming)
        self._lookouts[horizon].restore(saved.lookout)

    def _can_go_back(self, track: Track, saved: HorizonCheckpoint) -> bool:
        """Only while a symbol is overdue, and the history still reaches a fit's whole window."""
        recent = track.history.end - (saved.track.time or 0) < track.schedule.window // 4
        return recent and any(bar == track.schedule.bar for _, bar in self._overdue)

    def advance(self, outages: Collection[Series] = ()) -> list[Forecast]:
        """Step over the bars that every symbol has reached, and forecast at each horizon's end.

        A timely forecast counts as published, except for a portfolio with a series in `outages`.
        """
        self._before_overdue = {
            horizon: saved
            for horizon, saved in self._before_overdue.items()
            if self._can_go_back(self._tracks[horizon], saved)
        }
        forecasts = [
            self._close(track, time, outages)
            for track in self._tracks.values()
            for time in track.advance()
        ]
        for horizon, track in self._tracks.items():
            saved = self._before_overdue.get(horizon)
            sound = (saved.track.time if saved else track.time) or 0
            self._lookouts[horizon].published.forget_before(round_down(sound - 1, horizon))
        return forecasts

    def fit_requests(self) -> list[FitRequest]:
        """The fits awaited, shortest horizon first. Give `accept_fit` the `fit` of each."""
        return [track.fit_request for track in self._tracks.values() if track.fit_request]

    def accept_fit(self, fit: Fit) -> None:
        """One that is no longer awaited is ignored."""
        if track := self._tracks.get(fit.horizon):
            track.accept(fit)

    def fit_status(self, horizon: int) -> FitStatus:
        return self._tracks[horizon].fit_status

    def serving_fit(self, horizon: int) -> Fit | None:
        return self._tracks[horizon].serving

    def stress(self, outlook: Outlook, scenario: Scenario) -> Stress:
        """Apply a scenario to the outlook of an earlier forecast."""
        return self._assessors[scenario.horizon].stress(outlook, scenario)

    def watch(
        self,
        quotes: Mapping[str, Quote] | None = None,
        outages: Mapping[Series, Missing] | None = None,
    ) -> None:
        """Look for a surge of risk now, between the ends of horizons. See `snapshot`."""
        for track in self._tracks.values():
            self._watch(track, self._market(track, quotes or {}, outages or {}), quotes or {})

    def _watch(self, track: Track, market: Market, quotes: Mapping[str, Quote]) -> None:
        model, now = track.current(), self._now(quotes)
        # A quote with a wild time must not date an alarm, or clear one.
        if model and now - track.history.end < _WILD_LEAD + track.schedule.bar:
            self._lookouts[track.schedule.horizon].look_for_surges(int(now), model, market)

    def snapshot(
        self,
        quotes: Mapping[str, Quote] | None = None,
        outages: Mapping[Series, Missing] | None = None,
        *,
        explore: bool | Collection[int] = True,
        watch: bool = False,
    ) -> Snapshot:
        """The figures now. `quotes` are prices since the last close; `outages` are not trusted.

        The ladder and reverse stress cost many times what the rest does. Without `explore`, or on
        the horizons that it does not list, the last ones are reused. With `watch`, it first does
        as that method does.
        """
        quotes, horizons = quotes or {}, []
        for horizon, track in self._tracks.items():
            market = self._market(track, quotes, outages or {})
            if watch:
                self._watch(track, market, quotes)
            afresh = horizon in explore if isinstance(explore, Collection) else explore
            horizons.append(self._assess(track, market, afresh))
        return Snapshot(self._now(quotes), tuple(horizons), self.alarms(), self.config.benchmark)

    def alarms(self) -> AlarmState:
        return self._incidents.read()

    def _now(self, quotes: Mapping[str, Quote]) -> float:
        return max([h.end for h in self._histories.values()] + [q.time for q in quotes.values()])

    def recollect(self, horizon: int) -> list[Forecast]:
        """Recent forecasts, as the serving fit would have made them. It has seen their outcomes.

        They fill a chart from the first moment, and are no evidence about the model.
        """
        track, forecasts = self._tracks[horizon], list[Forecast]()
        for time, model in track.rewind():
            forecast = self._forecast(track, time, model)[0]
            forecasts.append(
                replace(forecast, results=results(forecasts[-1], forecast) if forecasts else ())
            )
        return forecasts

    def _close(self, track: Track, time: int, outages: Collection[Series]) -> Forecast:
        lookout = self._lookouts[track.schedule.horizon]
        forecast, market = self._forecast(track, time, track.settled)
        if track.settled:
            lookout.look_for_surges(time, track.settled, market)
        stale = {symbol for symbol, bar in outages if bar == track.schedule.bar}
        on_show = [
            risk.portfolio
            for risk in forecast.portfolios
            if forecast.timely and stale.isdisjoint(risk.exposures)
        ]
        return lookout.judge(forecast, on_show)

    def _forecast(self, track: Track, time: int, model: Model | None) -> tuple[Forecast, Market]:
        horizon, timely = track.schedule.horizon, time == track.history.end
        overdue = {
            symbol: Missing(Cause.STALE, f"the bars of {symbol} are overdue")
            for (symbol, bar), known in self._overdue.items()
            if bar == track.schedule.bar and known < time
        }
        market, prices, rho = Market(None, np.empty(0), track.missing(model) | overdue), {}, {}
        if model:
            market = Market(model.outlook(), model.returns.price, market.missing)
            recent = model.returns.age * track.schedule.bar <= horizon / 2
            prices = {
                s: float(p)
                for s, p, ok in zip(model.symbols, market.prices, recent, strict=True)
                if ok and s not in overdue
            }
            rho = {
                pair: watch.student.copula.parameters[0] for pair, watch in model.watches.items()
            }
        risks = self._assessors[horizon].portfolios(market)
        return Forecast(time, horizon, risks, market.outlook, prices, rho, timely), market

    def _market(
        self, track: Track, quotes: Mapping[str, Quote], outages: Mapping[Series, Missing]
    ) -> Market:
        model, bar = track.current(), track.schedule.bar
        missing = track.missing(model) | {
            s: why for (s, size), why in outages.items() if size == bar
        }
        missing |= self.config.unmodelled
        if not model:
            return Market(None, np.empty(0), missing)
        return Market(*read_forming_bar(model, track.history, quotes, missing), missing)

    def _assess(self, track: Track, market: Market, explore: bool) -> HorizonRisk:
        horizon, bar = track.schedule.horizon, track.schedule.bar
        model = track.current()
        assessor = self._assessors[horizon]
        lookout = self._lookouts[horizon]
        risks = tuple(
            replace(risk, in_doubt=lookout.doubts(portfolio, self._incidents.active))
            for risk, portfolio in zip(
                assessor.explore(
                    market, assessor.portfolios(market, explained=True), afresh=explore
                ),
                self.config.portfolios,
                strict=False,
            )
        )
        scenarios = assessor.scenarios(market)
        if not (model and market.outlook):
            return HorizonRisk(horizon, bar, track.fit_status, risks, scenarios, market)
        fresh = [(column, s) for column, s in enumerate(model.symbols) if s not in market.missing]
        sentinel = lookout.sentinel
        families = sentinel.families if sentinel else {}
        return HorizonRisk(
            horizon,
            bar,
            track.fit_status,
            risks,
            scenarios,
            market,
            prices={s: float(market.prices[column]) for column, s in fresh},
            volatility={s: float(market.outlook.volatility[column]) for column, s in fresh},
            pairs={
                pair: p.read(families.get("/".join(pair), "student"))
                for pair, p in model.watches.items()
                if not market.why_not(pair)
            },
            fit_p_values=sentinel.p_values if sentinel else {},
            results=lookout.results,
            divergence={
                p: d for p, d in lookout.divergence.read().items() if not market.why_not(p)
            },
        )
