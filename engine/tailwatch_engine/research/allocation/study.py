"""The allocation with least CVaR: now, along the frontier, and walked forward against rivals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.times import YEAR, format_time
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.monitor.calculator import sample_of
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.replay import Replay
from tailwatch_engine.research.allocation.rebalancing import Ledger, Record
from tailwatch_engine.risk.allocation import Limits, least_cvar_weights, least_variance
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.results import Forecast
from tailwatch_engine.risk.sampling import Sample

PAST_HORIZONS = 365  # from which means and the rival's covariance are taken
STRATEGIES = ("least_cvar", "minimum_variance", "equal_weights")

_FEWEST_PAST = 30
_FRONTIER_POINTS = 9


@dataclass(frozen=True)
class AllocationRules:
    usual_bounds: tuple[float, float] = (0.0, 1.0)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # where they differ
    target_return: float | None = None  # a year
    rebalance: int = 7  # horizons
    cost: float = 0.00075  # of each dollar traded


@dataclass(frozen=True)
class Allocation:
    weights: dict[str, float]
    expected_return: float  # a year: the mean of the past horizons, not a forecast of the model
    var: float
    cvar: float
    contributions: Mapping[str, float]


@dataclass(frozen=True)
class WalkForward:
    times: Ints  # the ends of horizons, from the first rebalance on
    rebalances: int
    records: dict[str, Record]


@dataclass(frozen=True)
class AllocationStudy:
    time: int
    allocations: dict[str, Allocation]  # by strategy
    frontier: list[Allocation]
    walk: WalkForward | None
    notes: list[str]


@dataclass(frozen=True)
class _Choice:
    """What is known at one moment of the symbols that can be held."""

    symbols: list[str]
    sample: Sample
    covariance: Floats
    limits: Limits
    confidence: float

    def weights(self) -> dict[str, Floats]:
        ways = (
            least_cvar_weights(self.sample, self.confidence, self.limits),
            least_variance(self.covariance, self.limits),
            np.full(len(self.symbols), 1 / len(self.symbols)),
        )
        return dict(zip(STRATEGIES, ways, strict=True))

    def describe(self, weights: Floats) -> Allocation:
        weights = np.where(np.abs(weights) < 1e-9, 0.0, weights)
        (risk,) = measure(self.sample, self.symbols, weights, [self.confidence])
        held = dict(zip(self.symbols, weights.tolist(), strict=True))
        expected = float(self.limits.means @ weights)
        return Allocation(held, expected, risk.var, risk.cvar, risk.contributions)

    def frontier(self) -> list[Allocation]:
        def at(target: float | None) -> Allocation:
            limits = replace(self.limits, target=target)
            return self.describe(least_cvar_weights(self.sample, self.confidence, limits))

        safest, best = at(None), self.limits.best_return - 1e-9
        if best <= safest.expected_return:
            return [safest]
        return [safest, *map(at, np.linspace(safest.expected_return, best, _FRONTIER_POINTS)[1:])]


def _choice_at(
    forecast: Forecast, config: MonitorConfig, bars: Mapping[str, Bars], rules: AllocationRules
) -> _Choice:
    """Nothing after the forecast's time is read."""
    distribution = forecast.outlook
    times = forecast.time - forecast.horizon * np.arange(PAST_HORIZONS, -1, -1)
    closes = {s: _last_closes(bars[s], times) for s in forecast.prices}
    symbols = [s for s, past in closes.items() if np.isfinite(past).sum() > _FEWEST_PAST]
    if not (distribution and symbols):
        raise InputError(
            f"no symbol has a recent price and enough history at {format_time(forecast.time)}"
        )
    prices = np.column_stack([closes[symbol] for symbol in symbols])
    moves = prices[1:] / prices[:-1] - 1
    means = np.nanmean(moves, axis=0)
    # Each column is scaled by its own count, which keeps the matrix positive semi-definite.
    gaps = np.nan_to_num(moves - means) / np.sqrt(np.isfinite(moves).sum(axis=0) - 1)
    low, high = floats([rules.bounds.get(s, rules.usual_bounds) for s in symbols]).T
    limits = Limits(low, high, means * YEAR / forecast.horizon, rules.target_return)
    whole = sample_of(config, distribution)
    sample = Sample(whole.moves[[distribution.symbols.index(s) for s in symbols]], whole.weights)
    return _Choice(symbols, sample, gaps.T @ gaps, limits, config.confidences[-1])


def study_allocation(
    config: MonitorConfig,
    bars: Mapping[str, Bars],
    rules: AllocationRules,
    start: int,
    end: int,
    progress: Callable[[int], None] = lambda time: None,
) -> AllocationStudy:
    """Over the config's one horizon, at its highest confidence."""
    replay = Replay(config, bars)
    ledgers = {name: Ledger(len(bars), rules.cost) for name in STRATEGIES}
    times, forecast, waited = list[int](), None, rules.rebalance
    rebalances, lowered, refusals = 0, 0, list[str]()
    for forecast in replay.walk(start, end):
        progress(forecast.time)
        prices = floats([_last_closes(b, np.array([forecast.time]))[0] for b in bars.values()])
        if rebalances:
            times.append(forecast.time)
            for ledger in ledgers.values():
                ledger.mark(prices)
        waited += 1
        if waited < rules.rebalance or forecast.time + forecast.horizon > end:
            continue
        try:
            choice = _choice_at(forecast, config, bars, rules)
        except InputError as error:
            refusals.append(str(error))
            continue
        if _out_of_reach(choice.limits):
            limits = replace(choice.limits, target=choice.limits.best_return - 1e-9)
            choice, lowered = replace(choice, limits=limits), lowered + 1
        for name, weights in choice.weights().items():
            held = dict(zip(choice.symbols, weights, strict=True))
            ledgers[name].rebalance(floats([held.get(symbol, 0.0) for symbol in bars]), prices)
        times = times or [forecast.time]
        rebalances, waited = rebalances + 1, 0
    if not forecast:
        raise InputError("no multiple of the horizon lies between the start and the end")
    missing = replay.monitor.snapshot().horizons[0].missing
    if not forecast.outlook:
        raise InputError(f"there is no forecast: {next(iter(missing.values())).detail}")
    choice = _choice_at(forecast, config, bars, rules)
    if _out_of_reach(choice.limits):
        raise InputError(
            f"the target return of {rules.target_return:.1%} a year is out of reach: "
            f"the bounds allow at most {choice.limits.best_return:.1%}"
        )
    notes = [
        f"{symbol} is left out: "
        f"{missing[symbol].detail if symbol in missing else 'it has too few recent prices'}."
        for symbol in bars
        if symbol not in choice.symbols
    ]
    if refusals:
        notes.append(f"A rebalance was put off {len(refusals)} times, first because {refusals[0]}.")
    if lowered:
        notes.append(
            f"At {lowered} of {rebalances} rebalances the target was out of reach, "
            "and the highest return within the bounds was taken."
        )
    if failures := replay.monitor.fit_status(forecast.horizon).failures:
        notes.append(f"{failures} fits failed; the last good one served in their place.")
    walk = None
    if rebalances:
        periods = YEAR / forecast.horizon
        records = {name: each.record(choice.confidence, periods) for name, each in ledgers.items()}
        walk = WalkForward(np.array(times), rebalances, records)
    else:
        notes.append("No horizon could be walked forward, so there is no comparison.")
    allocations = {name: choice.describe(weights) for name, weights in choice.weights().items()}
    return AllocationStudy(forecast.time, allocations, choice.frontier(), walk, notes)


def _out_of_reach(limits: Limits) -> bool:
    return limits.target is not None and limits.target > limits.best_return


def _last_closes(bars: Bars, times: Ints) -> Floats:
    """The latest close at or before each time; NaN before the first."""
    rows = bars.starts.searchsorted(times - bars.seconds, side="right") - 1
    return np.where(rows >= 0, bars.close[rows], np.nan)
