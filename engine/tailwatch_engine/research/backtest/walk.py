"""Walking a monitor forward over history, and recording what it said and what happened."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tailwatch_engine.alarms.kinds import ASK_FOR_A_REFIT
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.mapping import Mapper
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import format_time, round_down, round_up
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.data.breaks import breaks_in, mended
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.fitting import fit
from tailwatch_engine.model.marginals.seasonality import Season
from tailwatch_engine.model.rolling.schedule import Schedule
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.quote_history import QuoteHistory
from tailwatch_engine.monitor.replay import Replay
from tailwatch_engine.portfolio.positions import Portfolio
from tailwatch_engine.research.backtest.fits_ahead import FitsAhead
from tailwatch_engine.risk.realised import options_held, realised_loss
from tailwatch_engine.risk.results import Forecast, PortfolioRisk
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import MoveRange


class Realised:
    """What the prices really did over each horizon. NaN where a close is absent.

    This is hindsight, so their breaks are all mended.
    """

    def __init__(self, bars: Mapping[str, Bars], schedule: Schedule, end: int) -> None:
        found = {symbol: breaks_in(symbol, series) for symbol, series in bars.items()}
        self.breaks = [each for breaks in found.values() for each in breaks if each.start < end]
        self._bars = {symbol: mended(series, found[symbol]) for symbol, series in bars.items()}
        self._schedule, self._end = schedule, end
        self.symbols, horizon = tuple(sorted(bars)), schedule.horizon
        first = round_up(
            min(int(series.starts[0]) + series.seconds for series in bars.values()), horizon
        )
        times = np.arange(first, max(end, first) + 1, horizon)
        # Every whole horizon in the data, history included, with a column for each symbol.
        self.starts: Ints = times[:-1]
        self.prices = self._closes(times)  # at each start, and at the last horizon's end
        self.moves: Floats = self.prices[1:] / self.prices[:-1] - 1

    def prices_around(self, time: int) -> Floats | None:
        """Two rows: the last closes by `time`, and those a horizon later. None if yet to come."""
        row = int(self.starts.searchsorted(time))
        if row < len(self.starts) and self.starts[row] == time:
            return self.prices[row : row + 2]
        start = round_down(time, self._schedule.bar)
        end = start + self._schedule.horizon
        return self._closes(np.array([start, end])) if end <= self._end else None

    def after(self, time: int) -> Floats | None:
        """The moves over the horizon that starts at `time`."""
        prices = self.prices_around(time)
        return None if prices is None else prices[1] / prices[0] - 1

    def close_by(self, symbol: str, time: int) -> float:
        bars = self._bars[symbol]
        return float(bars.closes_at(np.array([round_down(time, bars.seconds)]))[0])

    def _closes(self, times: Ints) -> Floats:
        return np.column_stack([self._bars[symbol].closes_at(times) for symbol in self.symbols])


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
    conditionals: list[Conditional] = field(default_factory=list)
    skipped: int = 0
    first_skipped: tuple[int, Missing] | None = None
    last_missing: Missing | None = None
    failed_fits: int = 0
    proxied: Counter[str] = field(default_factory=Counter)  # the forecasts in which each was
    others: list["Backtest"] = field(default_factory=list)  # of its further portfolios

    def record(
        self,
        forecast: Forecast,
        risk: PortfolioRisk,
        season: Season | None,
        quotes: QuoteHistory | None,
    ) -> None:
        if risk.missing:
            self.skipped, self.last_missing = self.skipped + 1, risk.missing
            self.first_skipped = self.first_skipped or (forecast.time, risk.missing)
            return
        assert forecast.outlook
        self.proxied.update([*risk.proxied, *["an option's quote"] * bool(risk.estimated)])
        self.times.append(forecast.time)
        self.figures.append([(measure.var, measure.cvar) for measure in risk.measures])
        self.distributions.append(forecast.outlook)
        self.seasons.append(season)
        self.losses.append(_loss(forecast, risk, self.realised, quotes))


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

    The config's portfolios all share one walk of the model. Any `mapper` but `map` makes the fits
    ahead of that walk, which changes no figure.
    """
    (schedule,), horizon = config.schedules, config.horizons[0]
    realised = Realised({s: bars[s] for s in config.symbols}, schedule, end)
    alone = (replace(config, portfolios=(portfolio,)) for portfolio in config.portfolios)
    test, *others = tests = [Backtest(each, realised, history or {}) for each in alone]
    fitter = fit if mapper is map else FitsAhead(config, bars, start, end, mapper)
    # It reports no alarms, so it looks only for those on which a forecast depends.
    replay = Replay(
        replace(config, alarm_kinds=ASK_FOR_A_REFIT & config.alarm_kinds),
        bars,
        fitter=fitter,
        quotes=quotes,
    )
    forecasts = (
        _at_times(replay, history, quotes, start, end) if history else replay.walk(start, end)
    )
    for forecast in forecasts:
        progress(forecast.time)
        for each, risk in zip(tests, forecast.portfolios, strict=True):
            each.record(forecast, risk, replay.monitor.season(horizon), quotes)
        if given and not forecast.portfolios[0].missing:
            test.conditionals += _conditionals(replay, forecast, given, realised)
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


def _at_times(
    replay: Replay,
    history: Mapping[int, Portfolio],
    quotes: QuoteHistory | None,
    start: int,
    end: int,
) -> Iterator[Forecast]:
    """Each book's forecast at its own time, from the bars that had closed by then."""
    config = replay.monitor.config
    (schedule,), horizon = config.schedules, config.horizons[0]
    replay.monitor.reconfigure(replace(config, portfolios=()))
    for time, portfolio in history.items():
        if start <= time <= end:
            replay.advance_to(round_down(time, schedule.bar))
            market = replace(replay.monitor.market(horizon), time=time)
            if quotes:
                market = replace(market, options=quotes.at(time, portfolio.options))
            calculator = RiskCalculator(replace(config, portfolios=(portfolio,)), horizon)
            risks = calculator.portfolios(market)
            yield Forecast(time, horizon, risks, market.distribution, market.prices, {}, True)


def _loss(
    forecast: Forecast, risk: PortfolioRisk, realised: Realised, quotes: QuoteHistory | None
) -> float:
    prices = realised.prices_around(forecast.time)
    if prices is None or not risk.measures[0].contributions:
        return math.nan
    start, end = (dict(zip(realised.symbols, row, strict=True)) for row in prices.tolist())
    # The book's sizes are in the units of its own time, and these prices in the latest.
    units = {s: forecast.prices.get(s, price) / price for s, price in start.items()}
    start, end = ({s: price * units[s] for s, price in row.items()} for row in (start, end))
    if quotes and (held := options_held([risk])):
        then = forecast.time + forecast.horizon
        end |= quotes.at(then, held).marks(held, then, end) | {
            symbol: option.payoff(realised.close_by(option.underlying, option.expiry))
            for symbol, option in held.items()
            if option.expiry <= then
        }
    loss = realised_loss(
        risk.exposures, risk.positions, start, end, forecast.time, forecast.horizon
    )
    if loss is None:
        return math.nan
    # A proxy that follows another symbol is already in `exposures`, as that symbol.
    alone = {s: each for s, each in risk.proxied.items() if not each.follows}
    return loss - sum(each.dollars * (end[s] / start[s] - 1) for s, each in alone.items())


def _conditionals(
    replay: Replay, forecast: Forecast, given: str, realised: Realised
) -> list[Conditional]:
    distribution, after = forecast.outlook, realised.after(forecast.time)
    if after is None or not distribution or given not in distribution.symbols:
        return []
    moves = dict(zip(realised.symbols, after.tolist(), strict=True))
    if not math.isfinite(moves[given]):
        return []
    scenario = Scenario("given", forecast.horizon, (Shock(given, moves[given]),))
    return [
        Conditional(forecast.time, moves[given], symbol, quantiles, moves[symbol])
        for symbol, quantiles in replay.monitor.stress(distribution, scenario).moves().items()
        if symbol != given
    ]
