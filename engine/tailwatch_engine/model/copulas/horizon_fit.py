"""Fitting the copula of whole horizons, given the filter that follows the bars."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tailwatch_engine.core.numeric import Flags, Floats, Ints, floats
from tailwatch_engine.core.search import most_probable
from tailwatch_engine.core.student import scores_to_t
from tailwatch_engine.model.copulas.correlation import CorrelationFilter, HorizonMap
from tailwatch_engine.model.copulas.correlation_fit import ETA_RANGE, core_columns, t_values_of
from tailwatch_engine.model.copulas.elliptical import fisher, quadratic_forms
from tailwatch_engine.model.copulas.own_risk import SIGNALS, OwnRiskResponse, market_loadings
from tailwatch_engine.model.copulas.own_scale import PastMarginals, fit_own_scale
from tailwatch_engine.model.copulas.skewed import (
    Skew,
    SkewedMarginals,
    loadings_of,
    skewed_log_density,
)

_MOST_OUTCOMES = 4_000


@dataclass(frozen=True)
class _Prior:
    """Normal. With few outcomes the fit stays at the centre."""

    centre: float
    spread: float
    bounds: tuple[float, float]


# The horizon is taken to look like the bars, until its outcomes say otherwise.
_LEVEL, _RESPONSE, _ETA_SPREAD = _Prior(1, 0.1, (0.5, 1.6)), _Prior(1, 0.25, (0, 1.5)), 0.05
# The common shock, as a multiple of each symbol's correlation with the market. Coins give 0.8 to
# 1.1. From about 1.3 the shock would need more variance than the market has.
_SHOCK = _Prior(0.8, 0.3, (0, 1.25))
# θ of own risk. Hourly coins give about 0.4, 0.4 and 0.5; the centres are nearer to no effect.
_OWN_RISK = tuple(_Prior(centre, 0.15, (0, 1)) for centre in (0.25, 0.25, 0.3))


@dataclass(frozen=True)
class HorizonSample:
    bar_scores: Floats
    origins: Ints  # the rows after which each horizon starts
    scores: Floats  # of the returns over those horizons
    coins: Flags | None = None  # by default, every column
    signals: Floats | None = None  # of own risk, at the origins
    marginals: PastMarginals | None = None  # to give own risk its scale


def fit_horizon(
    bars: CorrelationFilter, sample: HorizonSample, *, skewed: bool
) -> CorrelationFilter:
    """The same filter, with its `HorizonMap` fitted to the horizons' outcomes."""
    dynamics, size = bars.dynamics, len(bars.usual)
    if size == 1:
        return bars
    coins = np.ones(size, bool) if sample.coins is None else sample.coins
    core = core_columns(sample.bar_scores, dynamics.level, coins)
    usable = np.flatnonzero(np.isfinite(sample.scores[:, core]).all(axis=1))[-_MOST_OUTCOMES:]
    if not len(usable):
        return bars
    level, scores = floats(dynamics.level[np.ix_(core, core)]), sample.scores[np.ix_(usable, core)]
    x = scores_to_t(sample.bar_scores[:, core], dynamics.nu)
    path = CorrelationFilter(replace(dynamics, level=level)).update_t(x, sample.origins[usable])
    before, usual, t_values = fisher(path.kept), fisher(level), t_values_of(scores)
    skewed, market = skewed and bool(coins.sum() > 1), market_loadings(dynamics.level, coins)
    signals = None if sample.signals is None else sample.signals[np.ix_(usable, core)]
    centres = (
        np.zeros(SIGNALS) if signals is None else np.ma.masked_invalid(signals).mean((0, 1)).data
    )

    @lru_cache(2)
    def mapped(scale: float, response: float) -> Floats:
        return HorizonMap(scale, response, dynamics.nu).of_fisher(before, usual)

    @lru_cache(2)
    def marginals(eta: float, shock: float) -> SkewedMarginals:
        return SkewedMarginals.of(scores, Skew(loadings_of(shock * market[core]), 1 / eta))

    def forecasts(point: Floats) -> Floats:
        if signals is None:
            return mapped(point[0], point[1])
        response = OwnRiskResponse(floats(point[-SIGNALS:]), centres, np.ones(len(core), bool))
        return response.apply(mapped(point[0], point[1]), level, signals)

    def rows(point: Floats) -> Floats:
        correlations, eta = forecasts(point), point[2]
        if skewed:
            return skewed_log_density(correlations, marginals(eta, point[3]))
        t, fixed = t_values(eta)
        distance, log_determinant = quadratic_forms(correlations, t)
        return floats(
            fixed - (log_determinant + (1 / eta + len(core)) * np.log1p(eta * distance)) / 2
        )

    priors = [_LEVEL, _RESPONSE, _Prior(1 / dynamics.nu, _ETA_SPREAD, ETA_RANGE)]
    priors += [_SHOCK] * skewed + list(() if signals is None else _OWN_RISK)
    point = most_probable(
        rows, [p.centre for p in priors], [p.spread for p in priors], [p.bounds for p in priors]
    )
    nu = 1 / float(point[2])
    skew = Skew(loadings_of(point[3] * market), nu) if skewed else None
    own_risk = (
        None if signals is None else OwnRiskResponse(floats(point[-SIGNALS:]), centres, coins)
    )
    if own_risk and skew and sample.marginals:
        past, of_core = sample.marginals.select(usable, core), skew.select(core.tolist())
        log_scale = fit_own_scale(scores, past, forecasts(point), level, of_core)
        own_risk = replace(own_risk, log_scale=log_scale)
    return CorrelationFilter(
        dynamics, HorizonMap(float(point[0]), float(point[1]), nu, skew, own_risk)
    )
