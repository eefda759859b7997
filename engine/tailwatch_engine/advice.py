"""Questions about trades not yet made. They read a snapshot, so any thread may ask them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from tailwatch_engine.assessment import Assessor
from tailwatch_engine.config import MonitorConfig
from tailwatch_engine.errors import InputError
from tailwatch_engine.numeric import floats
from tailwatch_engine.risk.hedge import Bound, Lot, best_order, least_cvar, worst_use
from tailwatch_engine.risk.positions import Portfolio, Position
from tailwatch_engine.snapshot import PortfolioRisk, Snapshot

# Fresh draws give a slightly different figure, so they may miss a target by this share.
SAMPLING_SLACK = 0.03


@dataclass(frozen=True)
class Target:
    """The most that one of a portfolio's figures may be after a hedge, in dollars."""

    measure: Literal["var", "cvar", "stress"]
    horizon: int
    level: float  # the confidence, or the quantile of a scenario's loss
    scenario: str | None
    most: float


@dataclass(frozen=True)
class Hedge:
    quantities: Mapping[str, float]  # negative to sell; empty if no trade helps
    after: tuple[float, ...]  # each target's figure, on draws that the search never saw
    sufficient: bool


@dataclass(frozen=True)
class LeastCvar:
    symbol: str
    weight: float  # to add
    cvar: float


def what_if(
    config: MonitorConfig, snapshot: Snapshot, portfolio: Portfolio, trades: Sequence[Position]
) -> dict[int, tuple[PortfolioRisk, ...]]:
    """By horizon, the portfolio's risk before the trades and after them."""
    both = replace(
        config,
        portfolios=(portfolio, replace(portfolio, positions=(*portfolio.positions, *trades))),
    )
    horizons = (h for h in snapshot.horizons if h.horizon in config.horizons)
    return {
        h.horizon: Assessor(both, h.horizon).portfolios(h.market, explained=True) for h in horizons
    }


def find_hedge(
    config: MonitorConfig,
    snapshot: Snapshot,
    portfolio: Portfolio,
    targets: Sequence[Target],
    lots: Mapping[str, Lot],
) -> Hedge:
    """The smallest order in `lots` that meets every target, or else the one that comes nearest."""

    def bounds(seed: int) -> list[Bound]:
        return [
            _bound(replace(config, seed=seed), snapshot, portfolio, t, list(lots)) for t in targets
        ]

    searched, fresh = bounds(config.seed), bounds(config.seed + 1)
    quantities = best_order(searched, list(lots.values()))
    trade = quantities * floats([lot.dollars for lot in lots.values()])
    return Hedge(
        {symbol: float(q) for symbol, q in zip(lots, quantities, strict=True) if q},
        tuple(bound.figure(trade)[0] for bound in fresh),
        bool(worst_use(searched, trade) <= 1.001 and worst_use(fresh, trade) <= 1 + SAMPLING_SLACK),
    )


def worst_use_around(
    config: MonitorConfig,
    snapshot: Snapshot,
    portfolio: Portfolio,
    targets: Sequence[Target],
    trade: Mapping[str, float],
) -> tuple[float, float]:
    """The highest of the targets' figures over its `most`, before a trade in dollars and after."""
    bounds = [_bound(config, snapshot, portfolio, target, list(trade)) for target in targets]
    dollars = floats(list(trade.values()))
    return worst_use(bounds, 0 * dollars), worst_use(bounds, dollars)


def least_cvar_hedge(config: MonitorConfig, snapshot: Snapshot, symbol: str) -> LeastCvar:
    """For the config's first portfolio and horizon, at its highest confidence."""
    target = Target("cvar", config.horizons[0], max(config.confidences), None, 0.0)
    bound = _bound(config, snapshot, config.portfolios[0], target, [symbol])
    return LeastCvar(
        symbol, *least_cvar(bound.sample, bound.exposures, bound.columns[0], target.level)
    )


def _bound(
    config: MonitorConfig,
    snapshot: Snapshot,
    portfolio: Portfolio,
    target: Target,
    instruments: list[str],
) -> Bound:
    market = next(h.market for h in snapshot.horizons if h.horizon == target.horizon)
    missing, outlook = market.why_not([*portfolio.symbols, *instruments]), market.outlook
    if missing or not outlook:
        raise InputError(str(missing))
    assessor = Assessor(config, target.horizon)
    scenario = next((s for s in config.scenarios if s.name == target.scenario), None)
    sample = assessor.stress(outlook, scenario).sample if scenario else assessor.sample(outlook)
    columns = [outlook.symbols.index(symbol) for symbol in instruments]
    exposures = portfolio.exposures(outlook.symbols, market.prices)
    return Bound(sample, exposures, columns, target.level, target.measure == "cvar", target.most)
