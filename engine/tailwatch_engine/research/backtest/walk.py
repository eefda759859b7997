"""Walking a monitor forward over history, and recording what it said and what happened."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tailwatch_engine.alarms.kinds import ASK_FOR_A_REFIT
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.mapping import Mapper
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.core.times import format_time, round_up
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.model.fitting import fit
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.replay import Replay
from tailwatch_engine.research.backtest.fits_ahead import FitsAhead
from tailwatch_engine.risk.scenarios import Scenario, Shock
from tailwatch_engine.risk.stress import MoveRange


@dataclass(frozen=True)
class Realised:
    """Every whole horizon in the data, history included. NaN where a close is absent."""

    symbols: tuple[str, ...]
    starts: Ints
    moves: Floats  # shape (horizons, symbols)

    @classmethod
    def of(cls, bars: Mapping[str, Bars], horizon: int, end: int) -> "Realised":
        symbols = tuple(sorted(bars))
        first = round_up(
            min(int(series.starts[0]) + series.seconds for series in bars.values()), horizon
        )
        times = np.arange(first, max(end, first) + 1, horizon)
        closes = np.column_stack([bars[symbol].closes_at(times) for symbol in symbols])
        return cls(symbols, times[:-1], closes[1:] / closes[:-1] - 1)

    def after(self, time: int) -> Floats | None:
        row = int(self.starts.searchsorted(time))
        found = row < len(self.starts) and self.starts[row] == time
        return self.moves[row] if found else None


@dataclass(frozen=True)
class Conditional:
    time: int
    given_move: float
    symbol: str
    range: MoveRange
    realised: float  # NaN if unknown


@dataclass
class Backtest:
    """Of the config's one portfolio, held at fixed notionals, over its one horizon."""

    config: MonitorConfig
    realised: Realised
    times: list[int] = field(default_factory=list)
    figures: list[list[tuple[float, float]]] = field(
        default_factory=list
    )  # (VaR, CVaR) by confidence
    distributions: list[ReturnDistribution] = field(default_factory=list)
    conditionals: list[Conditional] = field(default_factory=list)
    skipped: int = 0
    first_skipped: tuple[int, Missing] | None = None
    failed_fits: int = 0


def run_backtest(
    config: MonitorConfig,
    bars: Mapping[str, Bars],
    start: int,
    end: int,
    given: str | None = None,
    progress: Callable[[int], None] = lambda time: None,
    mapper: Mapper = map,
) -> Backtest:
    """Any `mapper` but `map` makes the fits ahead of the walk, which changes no figure."""
    (horizon,) = config.horizons
    test = Backtest(config, Realised.of({s: bars[s] for s in config.symbols}, horizon, end))
    fitter = fit if mapper is map else FitsAhead(config, bars, start, end, mapper)
    # It reports no alarms, so it looks only for those on which a forecast depends.
    replay = Replay(
        replace(config, alarm_kinds=ASK_FOR_A_REFIT & config.alarm_kinds), bars, fitter=fitter
    )
    missing = None
    for forecast in replay.walk(start, end):
        progress(forecast.time)
        (risk,), distribution = forecast.portfolios, forecast.outlook
        if risk.missing:
            missing = risk.missing
            test.skipped += 1
            test.first_skipped = test.first_skipped or (forecast.time, missing)
            continue
        assert distribution
        test.times.append(forecast.time)
        test.figures.append([(measure.var, measure.cvar) for measure in risk.measures])
        test.distributions.append(distribution)
        after = test.realised.after(forecast.time)
        if given in distribution.symbols and after is not None:
            moves = dict(zip(test.realised.symbols, after.tolist(), strict=True))
            if np.isfinite(moves[given]):
                scenario = Scenario("given", horizon, (Shock(given, moves[given]),))
                test.conditionals += [
                    Conditional(forecast.time, moves[given], symbol, quantiles, moves[symbol])
                    for symbol, quantiles in replay.monitor.stress(distribution, scenario)
                    .moves()
                    .items()
                    if symbol != given
                ]
    if not test.times:
        raise InputError(
            f"no forecast can be made from {format_time(start)} to {format_time(end)}: "
            + (missing.detail if missing else "no multiple of the horizon lies between them")
        )
    test.failed_fits = replay.monitor.fit_status(horizon).failures
    return test
