"""Walking a monitor forward over history, and recording what it said and what happened."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice, tee

from tailwatch_engine.alarms.kinds import ASK_FOR_A_REFIT
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.mapping import Mapper
from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import format_time, round_down
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.fitting import fit
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.monitor.calculator import RiskCalculator, stress_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.quote_history import QuoteHistory
from tailwatch_engine.monitor.replay import Replay
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.research.backtest.fits_ahead import FitsAhead
from tailwatch_engine.research.backtest.hindsight import Realised
from tailwatch_engine.risk.market import Market
from tailwatch_engine.risk.results import PortfolioRisk
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import MoveRange

_MOMENTS_A_JOB = 128


@dataclass(frozen=True)
class Conditional:
    time: int
    given_move: float
    symbol: str
    range: MoveRange
    realised: float  # NaN if unknown


@dataclass
class Backtest:
    """Over the config's one horizon: of its first portfolio, or of a `history` of them."""

    config: MonitorConfig
    realised: Realised
    history: Mapping[int, Portfolio]
    losses: list[float] = field(default_factory=list)  # NaN if unknown, or if nothing was held
    times: list[int] = field(default_factory=list)
    # (VaR, CVaR) by confidence.
    figures: list[list[tuple[float, float]]] = field(default_factory=list)
    distributions: list[ReturnDistribution] = field(default_factory=list)
    seasons: list[Season | None] = field(default_factory=list)
    scheduled: list[float] = field(default_factory=list)  # as in `PortfolioRisk`
    conditionals: list[Conditional] = field(default_factory=list)
    skipped: int = 0
    first_skipped: tuple[int, Missing] | None = None
    last_missing: Missing | None = None
    failed_fits: int = 0
    proxied: Counter[str] = field(default_factory=Counter)  # the forecasts in which each was
    others: list["Backtest"] = field(default_factory=list)  # of its further portfolios

    def record(self, market: Market, risk: PortfolioRisk, quotes: QuoteHistory | None) -> None:
        if risk.missing:
            self.skipped, self.last_missing = self.skipped + 1, risk.missing
            self.first_skipped = self.first_skipped or (int(market.time), risk.missing)
            return
        assert market.distribution
        self.proxied.update([*risk.proxied, *["an option's quote"] * bool(risk.estimated)])
        self.times.append(int(market.time))
        self.figures.append([(measure.var, measure.cvar) for measure in risk.measures])
        self.distributions.append(market.distribution)
        self.seasons.append(market.season)
        self.scheduled.append(risk.scheduled)
        self.losses.append(self.realised.loss(market, risk, quotes))


@dataclass(frozen=True)
class _Moment:
    """A market, and the config whose portfolios are to be valued on it."""

    market: Market
    config: MonitorConfig


def run_backtest(
    config: MonitorConfig,
    bars: Mapping[str, Bars],
    start: int,
    end: int,
    given: str | None = None,
    progress: Callable[[int], None] = lambda time: None,
    mapper: Mapper = map,
    history: Mapping[int, Portfolio] | None = None,
    quotes: QuoteHistory | None = None,
) -> Backtest:
    """Forecast at each multiple of the horizon or, given a `history` of books, at its times.

    The config's portfolios all share one walk of the model. They are valued by the `mapper`,
    and any but `map` also makes the fits ahead of the walk. That changes no figure.
    """
    (schedule,), horizon = config.schedules, config.horizons[0]
    realised = Realised({s: bars[s] for s in config.symbols}, schedule, end)
    alone = (replace(config, portfolios=(portfolio,)) for portfolio in config.portfolios)
    test, *others = tests = [Backtest(each, realised, history or {}) for each in alone]
    fitter = fit if mapper is map else FitsAhead(config, bars, start, end, mapper)
    # The monitor looks only for the alarms on which a forecast depends, and values nothing.
    apart = Missing(Cause.LOADING, "it is valued apart from the walk")
    walked = replace(
        config,
        alarm_kinds=ASK_FOR_A_REFIT & config.alarm_kinds,
        withheld_portfolios={portfolio.name: apart for portfolio in config.portfolios},
    )
    replay = Replay(walked, bars, fitter=fitter, quotes=quotes)
    moments = (
        _at_times(replay, config, history, quotes, start, end)
        if history
        else (_Moment(replay.monitor.last_market(horizon), config) for _ in replay.walk(start, end))
    )
    blocks, jobs = tee(iter(lambda: list(islice(moments, _MOMENTS_A_JOB)), []))
    valued = chain.from_iterable(mapper(_risks, jobs))
    for moment, risks in zip(chain.from_iterable(blocks), valued, strict=True):
        progress(int(moment.market.time))
        for each, risk in zip(tests, risks, strict=True):
            each.record(moment.market, risk, quotes)
        if given and not risks[0].missing:
            test.conditionals += _conditionals(config, moment.market, given, realised)
    for each in tests:
        each.failed_fits = replay.monitor.fit_status(horizon).failures
        if not each.times:
            kind = "time of the book" if history else "multiple of the horizon"
            missing = each.last_missing and each.last_missing.detail
            raise InputError(
                f"no forecast can be made from {format_time(start)} to {format_time(end)}: "
                + (missing or f"no {kind} lies between them")
            )
    test.others = others
    return test


def _risks(moments: list[_Moment]) -> list[tuple[PortfolioRisk, ...]]:
    return [RiskCalculator(each.config, each.market).portfolios() for each in moments]


def _at_times(
    replay: Replay,
    config: MonitorConfig,
    history: Mapping[int, Portfolio],
    quotes: QuoteHistory | None,
    start: int,
    end: int,
) -> Iterator[_Moment]:
    """Each book at its own time, on the bars that had closed by then."""
    (schedule,) = config.schedules
    replay.monitor.reconfigure(replace(replay.monitor.config, portfolios=()))
    for time, portfolio in history.items():
        if start <= time <= end:
            replay.advance_to(round_down(time, schedule.bar))
            market = replace(replay.monitor.market(schedule.horizon), time=time)
            if quotes:
                market = replace(market, options=quotes.at(time, portfolio.options))
            yield _Moment(market, replace(config, portfolios=(portfolio,)))


def _conditionals(
    config: MonitorConfig, market: Market, given: str, realised: Realised
) -> list[Conditional]:
    time, distribution = int(market.time), market.distribution
    after = realised.after(time)
    if after is None or not distribution or given not in distribution.symbols:
        return []
    moves = dict(zip(realised.symbols, after.tolist(), strict=True))
    if not math.isfinite(moves[given]):
        return []
    scenario = Scenario("given", market.horizon, (Shock(given, moves[given]),))
    return [
        Conditional(time, moves[given], symbol, quantiles, moves[symbol])
        for symbol, quantiles in stress_of(config, distribution, scenario).moves().items()
        if symbol != given
    ]
