"""Fitting every risk factor's marginal: its volatility, and its innovations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.times import YEAR
from tailwatch_engine.data.calendar import Calendar
from tailwatch_engine.model.factors.spreads import Factors
from tailwatch_engine.model.factors.structure import Pool, Structure
from tailwatch_engine.model.marginals.components import fit_components
from tailwatch_engine.model.marginals.events import LASTS
from tailwatch_engine.model.marginals.garch import Garch
from tailwatch_engine.model.marginals.innovations import (
    NU_RANGE,
    Innovations,
    fit_pooled_tails,
    fit_skewed_t,
)
from tailwatch_engine.model.marginals.pools import (
    PooledTailCalibration,
    PooledVolatility,
    pool_of_each_column,
)
from tailwatch_engine.model.marginals.returns import Returns
from tailwatch_engine.model.marginals.tail_calibration import TailCalibration
from tailwatch_engine.model.marginals.trend import TrendFilter, fit_trend, untilted
from tailwatch_engine.model.marginals.volatility import VolatilityFilter

_FEWEST_SHOCKS = 20  # with fewer that are not zero, a pool gets the t with `_USUAL_NU`
_USUAL_NU = 4.0
_EVENTS_AHEAD = YEAR  # far longer than a fit serves
# Spreads and pegs blow out once in years, so a window that lacks such a day is not believed.
_MOST_NU_OF_A_SPREAD = 5.0


@dataclass(frozen=True)
class Shapes:
    bar_innovations: Innovations
    innovations: Innovations  # of the return over the horizon
    tail_calibration: TailCalibration | PooledTailCalibration | None


def fit_volatility(
    returns: Returns, pools: Sequence[Pool], structure: Structure, bars: int, calendar: Calendar
) -> VolatilityFilter:
    """One filter for each pool. A stablecoin's has no scheduled events, as they do not move it."""
    events = calendar.between(returns.start - LASTS, int(returns.ends[-1]) + _EVENTS_AHEAD)
    parts = [
        fit_components(
            returns.select(list(p.columns)),
            bars,
            np.isin(p.columns, p.fitted),
            () if p.fitted[0] in structure.pegs else events,
        )
        for p in pools
    ]
    return parts[0] if len(parts) == 1 else PooledVolatility([p.columns for p in pools], parts)


def factor_pools(pools: Sequence[Pool], structure: Structure) -> list[Pool]:
    """A spread is like no price, so each leaves its anchor's pool for one of its own."""
    prices = [
        Pool(tuple(c for c in pool.columns if c not in structure.spreads), pool.fitted)
        for pool in pools
    ]
    return prices + [Pool((column,), (column,)) for column in structure.spreads]


def overlapping_outcomes(factors: Factors, bars: int) -> Floats:
    """Of the horizons that start at every bar. They say more of the tail than aligned ones."""
    returns, forecasts = factors.returns, factors.volatility.horizon
    prices = np.where(returns.age <= bars / 2, returns.log_price, np.nan)
    z = (prices[bars:] - prices[:-bars] - factors.drift[:-bars]) / forecasts[:-bars]
    return untilted(z, factors.tilts[:-bars])


def fit_coins_trend(factors: Factors, coins: Pool, structure: Structure, bars: int) -> TrendFilter:
    columns = range(len(structure.anchors))
    applied = np.isin(columns, coins.columns) & ~np.isin(columns, structure.pegs)
    z = overlapping_outcomes(factors, bars)
    return fit_trend(factors.residuals, z, np.isin(columns, coins.fitted), applied, bars)


def pooled_shapes(
    factors: Factors, pools: Sequence[Pool], structure: Structure, bars: int
) -> Shapes:
    z, residuals = overlapping_outcomes(factors, bars), factors.residuals
    if not (np.isfinite(z).any() and np.isfinite(residuals).any()):
        raise FitError("the bars have too many gaps")
    of_horizons = [_tails(z, pool, structure, bars) for pool in pools]
    of_bars = [_tails(residuals, pool, structure, 1) for pool in pools] if bars > 1 else of_horizons
    parts = [TailCalibration(innovations) for innovations in of_horizons]
    columns, fitted = [p.columns for p in pools], [p.fitted for p in pools]
    return Shapes(
        _side_by_side(of_bars, pools),
        _side_by_side(of_horizons, pools),
        parts[0] if columns == fitted[:1] else PooledTailCalibration(columns, fitted, parts),
    )


def _tails(z: Floats, pool: Pool, structure: Structure, bars: int) -> Innovations:
    z, jumps = z[:, pool.fitted], pool.fitted[0] in (*structure.spreads, *structure.pegs)
    if np.count_nonzero(np.nan_to_num(z)) < _FEWEST_SHOCKS:
        return Innovations.skewed_t(np.full(z.shape[1], _USUAL_NU), np.zeros(z.shape[1]))
    independent_rows = 1.5 * np.isfinite(z).any(axis=1).sum() / bars
    return fit_pooled_tails(z, independent_rows, _MOST_NU_OF_A_SPREAD if jumps else NU_RANGE[1])


def _side_by_side(shapes: Sequence[Innovations], pools: Sequence[Pool]) -> Innovations:
    firsts = floats([shape.table[:, 0] for shape in shapes])
    return Innovations(*floats(firsts[pool_of_each_column([pool.columns for pool in pools])].T))


def classic_shapes(garch: Sequence[Garch], z: Floats, family: Literal["t", "skewt"]) -> Shapes:
    if not np.isfinite(z).any(axis=0).all():
        raise FitError("a symbol has no whole horizon without a gap")
    nu, skew = np.array([(g.nu, g.skew) for g in garch]).T
    innovations = fit_skewed_t(z, skewed=family == "skewt")
    return Shapes(Innovations.skewed_t(nu, skew), innovations, tail_calibration=None)
