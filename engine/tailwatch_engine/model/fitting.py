"""From a window of bars to a fitted model. `fit` is pure, so it can run in any process."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import FitError, TailwatchError
from tailwatch_engine.core.numeric import Flags, Floats, Ints
from tailwatch_engine.data.bars import Panel
from tailwatch_engine.data.calendar import Calendar
from tailwatch_engine.model.copulas.correlation_fit import fit_correlation
from tailwatch_engine.model.copulas.horizon_fit import HorizonSample, fit_horizon
from tailwatch_engine.model.copulas.own_risk import OwnRiskFilter
from tailwatch_engine.model.copulas.own_scale import PastMarginals
from tailwatch_engine.model.copulas.pair_dependence import (
    PairDependence,
    fit_classic_pairs,
    fit_score_pairs,
)
from tailwatch_engine.model.copulas.vine_fit import fit_classic_vine, fit_vine
from tailwatch_engine.model.factors.listing import Listing
from tailwatch_engine.model.factors.spreads import Factors, SpreadFilter, fit_spreads
from tailwatch_engine.model.factors.structure import Structure, find_structure
from tailwatch_engine.model.joint_model import CopulaFilters, Marginals, Model, price_scores
from tailwatch_engine.model.marginals.garch import Garch, GarchFilter, fit_garch
from tailwatch_engine.model.marginals.outcomes import OutcomeFilter, Outcomes
from tailwatch_engine.model.marginals.returns import ReturnFilter, Returns, longest_closures
from tailwatch_engine.model.marginals.volatility import VolatilityFilter, VolatilityPath
from tailwatch_engine.model.marginals_fit import (
    classic_shapes,
    factor_pools,
    fit_coins_trend,
    fit_volatility,
    pooled_shapes,
)

ModelName = Literal["default", "classic", "vine"]

BACKCAST_HORIZONS = 120
MIN_HORIZONS = 90  # of history, for a series to decide its own parameters

_GARCH_ROWS = 8_000
_NEARLY_INTEGRATED = 0.9999
_WARM_UP_BARS = 20
_ROWS_AT_ONCE = 2_000
_PAIRS_WARM_UP_BARS = 1_000  # their recursions are slow to run, and forget what is older
# A fit is dropped if more than this share of its own window falls in its two 2.5% tails.
_MOST_IN_TAILS = 0.2


@dataclass(frozen=True)
class ModelSpec:
    name: ModelName = "default"
    # For "classic" only: the form of its marginals.
    variance: Literal["garch", "gjr"] = "garch"
    innovations: Literal["t", "skewt"] = "t"
    pairs: tuple[tuple[str, str], ...] = ()
    given: tuple[str, ...] = ()  # for "vine": the symbols on which its stress is exact
    listings: tuple[Listing, ...] = ()
    # For "classic", whose vine is built on the `pairs`: whether they are also published.
    pair_gauges: bool = True
    calendar: Calendar = field(default_factory=Calendar)


@dataclass(frozen=True)
class FitRequest:
    spec: ModelSpec
    horizon: int
    symbols: tuple[str, ...]
    panel: Panel  # it ends at the cut-off

    @property
    def cutoff(self) -> int:
        return self.panel.end


@dataclass(frozen=True)
class Fit:
    """A model standing at the cut-off, or the reason that there is none."""

    horizon: int
    cutoff: int
    model: Model | None
    failure: str = ""
    left_out: Mapping[str, str] = field(default_factory=dict)  # symbols, and why
    outcomes: Floats | None = None  # the scores of each symbol's coin, over the window's horizons
    earlier: tuple[int, Model] | None = None  # the same model, standing some horizons before
    integrated: tuple[str, ...] = ()  # symbols whose GARCH has no long-run variance to return to


def fit(request: FitRequest) -> Fit:
    """Fit a model. Data that give none yield a failed `Fit`, not an exception."""
    left_out: dict[str, str] = {}
    try:
        return _fit(request, left_out)
    except (TailwatchError, np.linalg.LinAlgError) as error:
        return Fit(request.horizon, request.cutoff, None, str(error), left_out)


def _fit(request: FitRequest, left_out: dict[str, str]) -> Fit:
    spec, bars = request.spec, request.horizon // request.panel.seconds
    closures = longest_closures(request.panel)
    returns = ReturnFilter(len(request.symbols), closures).update(request.panel)
    garch = _screen(request, returns.close, left_out)
    symbols = tuple(symbol for symbol in request.symbols if symbol not in left_out)
    if not symbols:
        raise FitError("; ".join(f"{symbol}: {why}" for symbol, why in left_out.items()))
    panel = request.panel
    if left_out:
        panel = panel.select([request.symbols.index(symbol) for symbol in symbols])
        closures = longest_closures(panel)
        returns = ReturnFilter(len(symbols), closures).update(panel)

    marginals, window = _fit_marginals(request, symbols, returns, garch)
    del returns  # for a large desk it is a quarter of the fit's memory
    structure, residuals = marginals.structure, window.price_residuals
    watched = [(symbols.index(a), symbols.index(b)) for a, b in spec.pairs if {a, b} <= {*symbols}]
    dependence = _fit_dependence(request, symbols, marginals, window)
    if garch:
        dependence = _with_classic_pairs(dependence, spec, watched, marginals, window)
    else:
        scores = price_scores(residuals, structure, marginals.shapes.bar_innovations)
        pairs = fit_score_pairs(watched, scores, residuals)
    model = Model(symbols, request.horizon, marginals, dependence, closures)
    split = len(panel) - bars * min(BACKCAST_HORIZONS, len(panel) // bars // 2)
    before, after = panel.split(split)
    long_ago, lately = before.split(max(len(before) - _PAIRS_WARM_UP_BARS, 0))
    while len(long_ago):  # in pieces, as a step's working arrays are several times its rows
        piece, long_ago = long_ago.split(_ROWS_AT_ONCE)
        model.update(piece)
    if not garch:
        model.pairs = pairs
    model.update(lately)
    earlier = before.end, model.copy()
    model.update(after)
    _check(model, window.outcome_scores[:, window.coins])
    integrated = tuple(
        s for s, g in zip(symbols, garch, strict=False) if g.persistence > _NEARLY_INTEGRATED
    )
    past = window.outcome_scores[:, structure.anchors]
    return Fit(request.horizon, request.cutoff, model, "", left_out, past, earlier, integrated)


def _screen(request: FitRequest, returns: Floats, left_out: dict[str, str]) -> list[Garch]:
    """Note the symbols that cannot be modelled. For "classic", give the others' GARCH fits."""
    spec, fits = request.spec, []
    for symbol, column in zip(request.symbols, returns.T, strict=True):
        sample = column[np.isfinite(column)]
        if np.count_nonzero(sample) < _WARM_UP_BARS:
            left_out[symbol] = "the price hardly ever moves"
        elif spec.name == "classic":
            try:
                asymmetric = spec.variance == "gjr"
                fits.append(
                    fit_garch(
                        sample[-_GARCH_ROWS:], asymmetric=asymmetric, innovations=spec.innovations
                    )
                )
            except FitError as error:
                left_out[symbol] = str(error)
    return fits


@dataclass(frozen=True)
class _Window:
    """A fit's bars through its marginals, less each series' first few."""

    price_residuals: Floats
    price_outcomes: Floats  # standardised returns, over the horizons that end at `ends`
    residuals: Floats  # the factors', as are the rest
    volatility: VolatilityPath
    ends: Ints  # the rows at which horizons end
    outcomes: Floats  # standardised returns over those horizons
    outcome_scores: Floats
    coins: Flags  # the price factors of the largest pool


def _fit_marginals(
    request: FitRequest, symbols: tuple[str, ...], returns: Returns, garch: list[Garch]
) -> tuple[Marginals, _Window]:
    spec, bars = request.spec, request.horizon // returns.seconds
    listings = {listing.symbol: listing for listing in spec.listings}
    structure, pools = find_structure(symbols, listings, returns, MIN_HORIZONS * bars)
    volatility = (
        GarchFilter(garch, bars)
        if garch
        else fit_volatility(returns, pools, structure, bars, spec.calendar)
    )
    listed = (listings.get(symbols[column]) for column in structure.spreads)
    expiries = np.array([listing.expiry if listing else 0 for listing in listed])
    spreads, prices, factors = _fit_factors(request, structure, expiries, returns, volatility)
    price_residuals, price_outcomes = prices.residuals, _outcomes(request, prices).z
    del prices  # to save memory
    pools = factor_pools(pools, structure)
    trend = None if garch else fit_coins_trend(factors, pools[0], structure, bars)
    factors = factors.tilted(trend and trend.copy())
    outcomes = _outcomes(request, factors)
    if garch:
        shapes = classic_shapes(garch, outcomes.z, spec.innovations)
    else:
        shapes = pooled_shapes(factors, pools, structure, bars)
    coins = np.isin(range(len(symbols)), pools[0].columns)
    scores = shapes.innovations.to_scores(outcomes.z)
    window = _Window(
        price_residuals,
        price_outcomes,
        factors.residuals,
        factors.volatility,
        outcomes.rows,
        outcomes.z,
        scores,
        coins,
    )
    return Marginals(structure, volatility, spreads, trend, shapes), window


def _outcomes(request: FitRequest, factors: Factors) -> Outcomes:
    return OutcomeFilter(factors.drift.shape[1], request.horizon).update(
        factors.returns, factors.volatility.horizon, factors.drift, factors.tilts
    )


def _fit_factors(
    request: FitRequest,
    structure: Structure,
    expiries: Ints,
    returns: Returns,
    volatility: VolatilityFilter,
) -> tuple[SpreadFilter | None, Factors, Factors]:
    """The spreads' filter, and the window as prices and as factors."""
    path, spreads = volatility.copy().update(returns), None
    factors = prices = Factors.of_prices(returns, path)
    if structure.spreads:
        spreads = fit_spreads(structure, expiries, returns, path, request.horizon)
        factors = spreads.copy().update(returns, path)
    for each in (prices, factors):  # no forecast counts until a series has had a few bars
        cold = np.cumsum(np.isfinite(each.returns.close), axis=0, dtype=np.int32) <= _WARM_UP_BARS
        each.volatility.bar[cold] = each.volatility.horizon[cold] = np.nan
    return spreads, prices, factors


def _fit_dependence(
    request: FitRequest, symbols: tuple[str, ...], marginals: Marginals, window: _Window
) -> CopulaFilters:
    spec, shapes, residuals = request.spec, marginals.shapes, window.residuals
    scores, origins = shapes.bar_innovations.to_scores(residuals), window.ends[:-1]
    correlation = fit_correlation(scores, window.coins)
    own_risk = signals = vine = None
    if spec.name == "default" and window.coins.sum() > 1:
        bars = request.horizon // request.panel.seconds
        own_risk = OwnRiskFilter(correlation.dynamics.level, window.coins, bars)
        signals = own_risk.copy().update(residuals, window.volatility)[origins]
    past = PastMarginals(window.volatility.horizon[origins], shapes.innovations)
    sample = HorizonSample(scores, origins, window.outcome_scores[1:], window.coins, signals, past)
    if spec.name == "vine":
        anchors = marginals.structure.anchors
        given = frozenset(anchors[symbols.index(s)] for s in spec.given if s in symbols)
        vine = fit_vine(special.ndtr(window.outcome_scores), given)
    return CopulaFilters(
        fit_horizon(correlation, sample, skewed=spec.name == "default"), own_risk, vine
    )


def _with_classic_pairs(
    copulas: CopulaFilters,
    spec: ModelSpec,
    watched: list[tuple[int, int]],
    marginals: Marginals,
    window: _Window,
) -> CopulaFilters:
    """The vine, and the watched pairs. Those in its first tree are fitted once, for both."""
    structure, z = marginals.structure, window.price_outcomes
    # The vine joins factors, and a spread's factor is not the price that its pairs describe.
    of_factors = [pair for pair in watched if set(pair).isdisjoint(structure.spreads)]
    vine, first_tree = fit_classic_vine(window.outcome_scores, window.outcomes, of_factors)
    if not spec.pair_gauges:
        return replace(copulas, vine=vine)
    fitted = {  # both families are the same with their columns exchanged
        pair: PairDependence(pair, each.student.copy(), each.gumbel.copy(), each.family)
        for each in first_tree
        for pair in (each.columns, each.columns[::-1])
        if pair in of_factors
    }
    rest = [pair for pair in watched if pair not in fitted]
    scores = price_scores(z, structure, marginals.shapes.innovations)
    fitted |= {each.columns: each for each in fit_classic_pairs(rest, scores, z)}
    return replace(copulas, vine=vine, pairs=[fitted[pair] for pair in watched if pair in fitted])


def _check(model: Model, outcome_scores: Floats) -> None:
    distribution = model.distribution()
    if not (np.isfinite(distribution.copula.factor).all() and (distribution.volatility > 0).all()):
        raise FitError("the fitted model gives no finite forecast")
    in_tails = (np.abs(outcome_scores) > special.ndtri(0.975)).sum()
    seen = np.isfinite(outcome_scores).sum()
    if in_tails > _MOST_IN_TAILS * seen:
        raise FitError(f"{in_tails / seen:.0%} of its own window falls in its 5% tails")
