"""From a window of bars to a fitted model. `fit` is pure, so it can run in any process."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import special

from tailwatch_engine.core.errors import FitError, TailwatchError
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.data.bars import Panel
from tailwatch_engine.model.copulas.correlation_fit import fit_correlation
from tailwatch_engine.model.copulas.pair_dependence import fit_pair_dependences
from tailwatch_engine.model.copulas.vine_fit import fit_vine
from tailwatch_engine.model.joint_model import Marginals, Model, bar_residuals
from tailwatch_engine.model.marginals.components import fit_components
from tailwatch_engine.model.marginals.garch import Garch, GarchFilter, fit_garch
from tailwatch_engine.model.marginals.innovations import Innovations, fit_pooled_tails, fit_skewed_t
from tailwatch_engine.model.marginals.outcomes import OutcomeFilter
from tailwatch_engine.model.marginals.returns import ReturnFilter, Returns
from tailwatch_engine.model.marginals.tail_calibration import TailCalibration
from tailwatch_engine.model.marginals.volatility import VolatilityFilter

ModelName = Literal["default", "classic", "vine"]

BACKCAST_HORIZONS = 120

_GARCH_ROWS = 8_000
_NEARLY_INTEGRATED = 0.9999
_WARM_UP_BARS = 20
_ROWS_AT_ONCE = 2_000
_PAIRS_WARM_UP_BARS = 1_000  # their recursions are slow to run, and forget what is older
WEIGHT_OF_FALLS = 0.95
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
    outcomes: Floats | None = None  # the scores of the window's returns over whole horizons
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
    returns = ReturnFilter(len(request.symbols)).update(request.panel)
    garch = _screen(request, returns.close, left_out)
    symbols = tuple(symbol for symbol in request.symbols if symbol not in left_out)
    if not symbols:
        raise FitError("; ".join(f"{symbol}: {why}" for symbol, why in left_out.items()))
    panel = request.panel
    if left_out:
        panel = panel.select([request.symbols.index(symbol) for symbol in symbols])
        returns = ReturnFilter(len(symbols)).update(panel)

    volatility: VolatilityFilter = (
        GarchFilter(garch, bars) if garch else fit_components(returns, bars)
    )
    path = volatility.copy().update(returns)
    cold = np.cumsum(np.isfinite(returns.close), axis=0) <= _WARM_UP_BARS
    residuals = bar_residuals(returns, np.where(cold, np.nan, path.bar))
    forecasts = np.where(cold, np.nan, path.horizon)
    outcomes = OutcomeFilter(len(symbols), request.horizon).update(returns, forecasts)
    if garch:
        marginals = _classic_marginals(volatility, garch, outcomes.z, spec)
    else:
        marginals = _default_marginals(volatility, residuals, returns, forecasts, bars)

    scores = marginals.bar_innovations.to_scores(residuals)
    outcome_scores = marginals.innovations.to_scores(outcomes.z)
    components, falls = (1, 0.5) if garch else (2, WEIGHT_OF_FALLS)
    correlation = fit_correlation(scores, outcomes.rows[:-1], outcome_scores[1:], components, falls)
    columns = [(symbols.index(a), symbols.index(b)) for a, b in spec.pairs if {a, b} <= {*symbols}]
    pairs = fit_pair_dependences(columns, "product" if garch else "score", scores, residuals)
    vine = None
    if spec.name == "vine":
        given = frozenset(symbols.index(symbol) for symbol in spec.given if symbol in symbols)
        vine = fit_vine(special.ndtr(outcome_scores), given)
    model = Model(symbols, request.horizon, marginals, correlation, (), vine)
    split = len(panel) - bars * min(BACKCAST_HORIZONS, len(panel) // bars // 2)
    before, after = panel.split(split)
    long_ago, lately = before.split(max(len(before) - _PAIRS_WARM_UP_BARS, 0))
    while len(long_ago):  # in pieces, as a step's working arrays are several times its rows
        piece, long_ago = long_ago.split(_ROWS_AT_ONCE)
        model.update(piece)
    model.pairs = pairs
    model.update(lately)
    earlier = before.end, model.copy()
    model.update(after)
    _check(model, outcome_scores)
    integrated = tuple(
        s for s, g in zip(symbols, garch, strict=False) if g.persistence > _NEARLY_INTEGRATED
    )
    return Fit(
        request.horizon, request.cutoff, model, "", left_out, outcome_scores, earlier, integrated
    )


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


def _classic_marginals(
    volatility: VolatilityFilter, garch: list[Garch], z: Floats, spec: ModelSpec
) -> Marginals:
    if not np.isfinite(z).any(axis=0).all():
        raise FitError("a symbol has no whole horizon without a gap")
    nu, skew = np.array([(g.nu, g.skew) for g in garch]).T
    innovations = fit_skewed_t(z, skewed=spec.innovations == "skewt")
    return Marginals(volatility, Innovations.skewed_t(nu, skew), innovations, tail_calibration=None)


def _default_marginals(
    volatility: VolatilityFilter, residuals: Floats, returns: Returns, forecasts: Floats, bars: int
) -> Marginals:
    # Horizons that start at every bar overlap, but still say more of the tail than aligned ones.
    prices = np.where(returns.age <= bars / 2, returns.log_price, np.nan)
    z = (prices[bars:] - prices[:-bars]) / forecasts[:-bars]
    if not (np.isfinite(z).any() and np.isfinite(residuals).any()):
        raise FitError("the bars have too many gaps")
    rows = np.isfinite(z).any(axis=1).sum()
    innovations = fit_pooled_tails(z, 1.5 * rows / bars)
    bar_innovations = fit_pooled_tails(residuals, 1.5 * rows) if bars > 1 else innovations
    return Marginals(volatility, bar_innovations, innovations, TailCalibration(innovations))


def _check(model: Model, outcome_scores: Floats) -> None:
    distribution = model.distribution()
    if not (np.isfinite(distribution.copula.factor).all() and (distribution.volatility > 0).all()):
        raise FitError("the fitted model gives no finite forecast")
    in_tails = (np.abs(outcome_scores) > special.ndtri(0.975)).sum()
    seen = np.isfinite(outcome_scores).sum()
    if in_tails > _MOST_IN_TAILS * seen:
        raise FitError(f"{in_tails / seen:.0%} of its own window falls in its 5% tails")
