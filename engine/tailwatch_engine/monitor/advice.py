"""Questions about trades not yet made. They read a snapshot, so any thread may ask them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.missing import Missing
from tailwatch_engine.core.numeric import floats
from tailwatch_engine.monitor.calculator import RiskCalculator
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.present import present_greeks, present_margins
from tailwatch_engine.monitor.snapshot import Snapshot
from tailwatch_engine.portfolio.positions import Portfolio, Position
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.greeks import CoinGreeks
from tailwatch_engine.risk.hedge import Bound, Lot, best_order, least_cvar, worst_use
from tailwatch_engine.risk.liquidation import Margin
from tailwatch_engine.risk.results import PortfolioRisk
from tailwatch_engine.risk.stress import StressLoss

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


@dataclass(frozen=True)
class Supposed:
    """One portfolio's figures, as if it were held."""

    risks: Mapping[int, PortfolioRisk]  # by horizon
    margin: Margin | Missing | None
    margin_left: Mapping[str, StressLoss]  # by scenario
    greeks: Mapping[str, CoinGreeks]  # by coin


def what_if(
    config: MonitorConfig, snapshot: Snapshot, portfolio: Portfolio, trades: Sequence[Position]
) -> tuple[Supposed, Supposed]:
    """The portfolio's figures before the trades, and after them."""
    untraded = replace(portfolio.plus(trades), margin=None)
    valued = (h.market.value(untraded) for h in snapshot.horizons)
    valuation = next((each for each in valued if isinstance(each, Valuation)), None)
    account = valuation.traded(portfolio.margin, trades) if valuation else None
    after = replace(untraded, margin=account)
    return _suppose(config, snapshot, portfolio), _suppose(config, snapshot, after)


def _suppose(config: MonitorConfig, snapshot: Snapshot, portfolio: Portfolio) -> Supposed:
    alone, name = replace(config, portfolios=(portfolio,)), portfolio.name
    risks, left = {}, {}
    for h in snapshot.horizons:
        calculator = RiskCalculator(alone, h.horizon)
        for risk in calculator.portfolios(h.market, explained=True):
            risks[h.horizon] = risk
        for result in calculator.scenarios(h.market) if portfolio.margin else ():
            if name in result.margin_left:
                left[result.scenario] = result.margin_left[name]
    horizons = [
        replace(h, portfolios=(risks[h.horizon],) if h.horizon in risks else ())
        for h in snapshot.horizons
    ]
    margins = present_margins(alone, horizons, horizons[0].market.marks)
    return Supposed(risks, margins.get(name), left, present_greeks(alone, horizons).get(name, {}))


def find_hedge(
    config: MonitorConfig,
    snapshot: Snapshot,
    portfolio: Portfolio,
    targets: Sequence[Target],
    lots: Mapping[str, Lot],
) -> Hedge:
    """The smallest order in `lots` that meets every target, or else the one that comes nearest."""

    tradable = [Position(symbol, instrument=lot.instrument) for symbol, lot in lots.items()]

    def bounds(seed: int) -> list[Bound]:
        seeded = replace(config, seed=seed)
        return [_bound(seeded, snapshot, portfolio, target, tradable) for target in targets]

    searched, fresh = bounds(config.seed), bounds(config.seed + 1)
    quantities = best_order(searched, list(lots.values()))
    trade = quantities * floats([lot.dollars for lot in lots.values()])
    return Hedge(
        {symbol: float(q) for symbol, q in zip(lots, quantities, strict=True) if q},
        tuple(bound.figure(trade)[0] for bound in fresh),
        bool(worst_use(searched, trade) <= 1.001 and worst_use(fresh, trade) <= 1 + SAMPLING_SLACK),
    )


def worst_use_of(
    config: MonitorConfig, snapshot: Snapshot, portfolio: Portfolio, targets: Sequence[Target]
) -> float:
    """The highest of the targets' figures, each as a share of its `most`."""
    return worst_use([_bound(config, snapshot, portfolio, t, []) for t in targets], np.zeros(0))


def least_cvar_hedge(config: MonitorConfig, snapshot: Snapshot, symbol: str) -> LeastCvar:
    """For the config's first portfolio and horizon, at its highest confidence."""
    target = Target("cvar", config.horizons[0], max(config.confidences), None, 0.0)
    bound = _bound(config, snapshot, config.portfolios[0], target, [Position(symbol)])
    return LeastCvar(
        symbol, *least_cvar(bound.sample, bound.notionals, bound.columns[0], target.level)
    )


def _bound(
    config: MonitorConfig,
    snapshot: Snapshot,
    portfolio: Portfolio,
    target: Target,
    tradable: Sequence[Position],
) -> Bound:
    """`tradable` are positions of no size, one in each instrument that a hedge may use."""
    market = next(h.market for h in snapshot.horizons if h.horizon == target.horizon)
    untradable = market.why_not(factor for position in tradable for factor in position.factors)
    valuation = untradable or market.value(portfolio.plus(tradable))
    if isinstance(valuation, Missing):
        raise InputError(str(valuation))
    calculator, distribution = (
        RiskCalculator(config, target.horizon),
        market.distribution_for(valuation),
    )
    if scenario := next((s for s in config.scenarios if s.name == target.scenario), None):
        sample = calculator.stress(distribution, scenario).sample
    else:
        sample = calculator.sample(distribution)
    return Bound(
        sample.repriced(valuation),
        valuation.notionals,
        [valuation.row_of(position) for position in tradable],
        target.level,
        target.measure == "cvar",
        target.most,
    )
