"""One horizon from close to close: a forecast at each, and the evaluation of the one before."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from dataclasses import replace

import numpy as np

from tailwatch_engine.alarms.detector import Outcome
from tailwatch_engine.alarms.evaluator import ForecastEvaluator, outcome_of
from tailwatch_engine.alarms.incidents import Incidents
from tailwatch_engine.alarms.kinds import ASK_FOR_A_REFIT, Kind
from tailwatch_engine.alarms.pegs import check_pegs
from tailwatch_engine.alarms.surge import Surge, measure_surges
from tailwatch_engine.core.guard import PortfolioGuard, Withheld, finite
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import round_down
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.history import History
from tailwatch_engine.model.joint_model import Model
from tailwatch_engine.model.rolling.rolling_model import RollingModel
from tailwatch_engine.model.rolling.schedule import Schedule
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.checkpoint import EvaluationState, HorizonCheckpoint
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.published import PublishedForecasts
from tailwatch_engine.monitor.snapshot import risks_without
from tailwatch_engine.monitor.spread_legs import SpreadLegs
from tailwatch_engine.portfolio.option import Option
from tailwatch_engine.risk.divergence import DivergenceFilter
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.options import OptionMarket
from tailwatch_engine.risk.proxies import PASSING
from tailwatch_engine.risk.realised import options_held, realised_losses
from tailwatch_engine.risk.results import Forecast, RealisedLoss


class HorizonMonitor:
    def __init__(
        self, config: MonitorConfig, schedule: Schedule, history: History, incidents: Incidents
    ) -> None:
        self.horizon, self.bar = schedule.horizon, schedule.bar
        self.model = RollingModel(schedule, config.spec, sorted(config.symbols), history)
        self.evaluator = ForecastEvaluator(config.alarm_config(self.horizon), incidents)
        self.divergence = DivergenceFilter(())
        # `restore` leaves this alone, since a published figure never changes.
        self.published = PublishedForecasts()
        self.last: Forecast | None = None
        self.last_market = Market(0, self.horizon, {})
        self.options = OptionMarket()
        self.spread_legs = SpreadLegs()
        self._incidents = incidents
        self.reconfigure(config)

    def reconfigure(self, config: MonitorConfig) -> None:
        self.config = config
        self.model.reconfigure(config.spec, sorted(config.symbols))
        self.evaluator.reconfigure(config.alarm_config(self.horizon))

    def save(self) -> HorizonCheckpoint:
        model, detectors = self.model, self.evaluator.detectors
        evaluation = EvaluationState(
            detectors and detectors.copy(),
            self.evaluator.built_for,
            self.last,
            self.divergence.copy(),
        )
        return HorizonCheckpoint(model.save(), evaluation, model.serving, model.refits.coming)

    def restore(self, saved: HorizonCheckpoint) -> None:
        self.model.restore(saved.model, saved.serving, saved.coming)
        state = saved.evaluation
        self.evaluator.detectors = state.detectors and state.detectors.copy()
        self.evaluator.built_for = state.built_for
        self.last, self.divergence = state.last, state.divergence.copy()

    def correct_last_close(self, symbol: str, bars: Bars) -> None:
        """If these bars restate the last forecast's price, measure the next move from theirs."""
        if (last := self.last) and symbol in last.prices:
            for close in bars.between(last.time - bars.seconds, last.time).close.tolist():
                self.last = replace(last, prices={**last.prices, symbol: close})

    def advance(self, overdue: Mapping[str, int], stale: Set[str]) -> list[Forecast]:
        """`overdue` has the time through which each symbol that is not waited for is known.

        A timely forecast counts as published, except for a portfolio that holds a `stale` symbol.
        """
        forecasts = []
        for time in self.model.advance():
            model = self.model.settled
            forecast, calculator = self._forecast(time, model, overdue)
            self.last_market = calculator.market
            if model:
                self.look_for_surges(time, model, calculator)
            self.look_at_pegs(time, calculator.market)
            on_show = [
                risk.portfolio
                for risk in forecast.portfolios
                if forecast.timely and stale.isdisjoint(risk.exposures)
            ]
            forecasts.append(self._evaluate(forecast, on_show))
        return forecasts

    def backcast(self, overdue: Mapping[str, int]) -> Iterator[Forecast]:
        last = None
        for time, model in self.model.rewind():
            forecast = self._forecast(time, model, overdue)[0]
            last = _with_results(forecast, self._in_todays_units(last, time)) if last else forecast
            yield last

    def look_for_surges(self, time: int, model: Model, calculator: RiskCalculator) -> None:
        distribution, watched = calculator.market.distribution, self.evaluator.config
        assert distribution
        if Kind.RISK_SURGE not in watched.kinds or not watched.portfolios:
            return
        valued, baseline = calculator.valued, distribution.baseline or model.baseline()

        def measure(withheld: Withheld) -> list[Surge]:
            valuations = [each for name, each in valued.items() if name not in withheld]
            count = len(watched.portfolios)
            return measure_surges(valuations, distribution, baseline, watched.budget, count)

        surges = (guard := PortfolioGuard()).run(valued, measure)
        # Figures that no surge alarm stands behind must not look as if one did.
        calculator.valuations |= guard.withheld
        if surges:  # an alarm must not clear merely because nothing can be valued
            alarms = filter(None, (surge.alarm(time) for surge in surges))
            self._incidents.update(time, alarms, [surge.reading for surge in surges])

    def look_at_pegs(self, time: int, market: Market) -> None:
        """Only the shortest horizon does, so that one event is one alarm."""
        config = self.config
        if Kind.PEG_LOST not in config.alarm_kinds or self.horizon != config.all_horizons[0]:
            return
        pegs = market.pegs.intersection(config.symbols)
        self._incidents.forget(lambda r: r.kind == Kind.PEG_LOST and r.subject not in pegs)
        late = {symbol for symbol, why in market.missing.items() if why.cause in PASSING}
        known = {**market.other_prices, **market.prices}
        if prices := {s: known[s] for s in sorted(pegs - late) if s in known}:
            found = check_pegs(time, self.horizon, prices, config.peg_tolerance)
            self._incidents.update(time, *found)

    def bare_market(
        self, time: float, missing: Mapping[str, Missing], model: Model | None
    ) -> Market:
        """With all but the model's own forecast and prices."""
        history, config = self.model.history, self.config
        unmodelled = (s for s in config.symbols if not (model and s in model.symbols))
        closes = {s: history.last_close(s, round_down(int(time), self.bar)) for s in unmodelled}
        return Market(
            time,
            self.horizon,
            missing,
            other_prices={symbol: close for symbol, close in closes.items() if close},
            listings=config.listings,
            benchmark=config.benchmark,
            breaks=[each for each in history.breaks if each.start < time],
            options=self.options,
            underlyings=config.underlyings,
            settlements=self._settlements(config.options.values(), time),
            season=model.volatility.horizon_season if model else None,
        )

    def _settlements(self, options: Iterable[Option], time: float) -> dict[tuple[str, int], float]:
        """The last close by each expiry that has passed, while the history holds it."""
        history, found = self.model.history, dict[tuple[str, int], float]()
        for symbol, expiry in {(each.underlying, each.expiry) for each in options}:
            end = round_down(expiry, self.bar)
            if expiry <= time and symbol in self.config.symbols and end <= history.end:
                close = float(history.panel([symbol], end - self.bar, end).prices[0, 0, 2])
                found |= {(symbol, expiry): close} if close > 0 else {}
        return found

    def _options_at(self, time: int) -> OptionMarket:
        """Quotes are of the present, and say nothing of a close that is long past."""
        latest = max((quote.time for quote in self.options.quotes.values()), default=time)
        if latest - time <= self.horizon / 4:
            return self.options
        return OptionMarket(awaited=frozenset(self.config.underlyings))

    def _option_marks(self, market: Market, prices: Mapping[str, float]) -> dict[str, float]:
        """Of those held at the last forecast, by which its losses are judged."""
        held = options_held(self.last.portfolios) if self.last else {}
        if not held:
            return {}
        settled = self._settlements(held.values(), market.time)
        return market.options.marks(held, market.time, prices) | {
            symbol: option.payoff(settled[option.underlying, option.expiry])
            for symbol, option in held.items()
            if (option.underlying, option.expiry) in settled
        }

    def _forecast(
        self, time: int, model: Model | None, overdue: Mapping[str, int]
    ) -> tuple[Forecast, RiskCalculator]:
        late = {
            symbol: Missing(Cause.STALE, f"the bars of {symbol} are overdue")
            for symbol, known in overdue.items()
            if known < time
        }
        closes = (
            dict(zip(model.symbols, model.returns.price.tolist(), strict=True)) if model else {}
        )
        market = replace(
            self.bare_market(time, self.model.missing(model) | late, model),
            options=self._options_at(time),
            distribution=model.distribution() if model else None,
            prices=closes,
        )
        calculator, prices, pairs = RiskCalculator(self.config, market), {}, {}
        if model:
            ages = zip(closes.items(), model.returns.age.tolist(), strict=True)
            prices = {
                symbol: close
                for (symbol, close), age in ages
                if age * self.bar <= self.horizon / 2 and symbol not in late
            }
            prices |= self._option_marks(market, prices)
            pairs = model.pair_dependences
        forecast = Forecast(
            time,
            self.horizon,
            calculator.portfolios(),
            market.distribution,
            prices,
            rho={pair: each.student.copula.parameters[0] for pair, each in pairs.items()},
            timely=time == self.model.history.end,
            nu={pair: each.student.copula.parameters[1] for pair, each in pairs.items()},
            delta={pair: each.gumbel.copula.parameters[0] for pair, each in pairs.items()},
        )
        return forecast, calculator

    def _evaluate(self, forecast: Forecast, on_show: Collection[str]) -> Forecast:
        """Test the forecast made one horizon before this one, and add its results to this one.

        `on_show` are the portfolios for which this one is published now.
        """
        if last := self.last and self._in_todays_units(self.last, forecast.time):
            forecast = _with_results(forecast, last)
        self.last = forecast = self.published.settle(forecast, on_show)
        outcome = outcome_of(last, forecast, self.published.names(last.time)) if last else None
        self._update_divergence(forecast, outcome)
        alarms = self.evaluator.evaluate(outcome, forecast.time) if outcome else []
        if any(alarm.kind in ASK_FOR_A_REFIT for alarm in alarms):
            self.model.refits.bring_forward(forecast.time)
        fit = self.model.serving
        if forecast.outlook and fit and fit.outcomes is not None:
            self.evaluator.build_detectors(forecast.time, forecast.outlook, fit.outcomes)
        return forecast

    def _in_todays_units(self, then: Forecast, now: int) -> Forecast:
        """Its prices rescaled by the splits since, and less any that has turned out absurd."""
        prices = dict(then.prices)
        for each in self.model.history.breaks:
            if each.symbol not in prices:
                continue
            if each.ratio and then.time <= each.start < now:
                prices[each.symbol] *= each.ratio
            elif not each.ratio and each.start + self.bar == then.time:
                del prices[each.symbol]
        return then if prices == then.prices else replace(then, prices=prices)

    def _update_divergence(self, forecast: Forecast, outcome: Outcome | None) -> None:
        if self.divergence.pairs != (pairs := self.config.spec.pairs):
            earlier, self.divergence = self.divergence, DivergenceFilter(pairs)
            self.divergence.inherit(earlier)
        if pairs and (distribution := outcome.distribution if outcome else forecast.outlook):
            unknown = np.full(len(distribution.symbols), np.nan)
            self.divergence.update(distribution, outcome.scores if outcome else unknown)


def _with_results(now: Forecast, then: Forecast) -> Forecast:
    """With the losses since `then`. A portfolio whose loss fails has only that reason."""
    guard, risks = PortfolioGuard(), {risk.portfolio: risk for risk in then.portfolios}

    def judge(withheld: Withheld) -> tuple[RealisedLoss, ...]:
        judged = tuple(risk for name, risk in risks.items() if name not in withheld)
        return finite(realised_losses(replace(then, portfolios=judged), now))

    results = guard.run(risks, judge)
    return replace(now, portfolios=risks_without(now.portfolios, guard.withheld), results=results)
