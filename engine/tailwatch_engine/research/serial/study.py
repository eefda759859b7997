"""Everything that `analyze serial` says of one series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.concordance import Concordance, auto_concordance, lagged
from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.research.serial import kendall
from tailwatch_engine.research.serial.fits import (
    BurrFit,
    ChainFit,
    Method,
    fit_on_burr,
    fit_on_ranks,
)
from tailwatch_engine.research.serial.marginals import Empirical
from tailwatch_engine.research.serial.series import Series

LEVELS = (0.05, 0.5, 0.95)
PAST_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


@dataclass(frozen=True)
class NextValue:
    """Quantiles of the next value, if as many as the chain reads had all been `after`."""

    past_level: float | None  # the quantile that `after` is; None for the series' own last values
    after: float
    p05: float
    median: float
    p95: float


@dataclass(frozen=True)
class Lambdas:
    """λ at each point of `kendall.GRID`."""

    sample: Floats
    band: Floats
    models: dict[str, Floats]  # independence, and each chain of order 1 that converged on ranks


@dataclass(frozen=True)
class SerialStudy:
    series: Series
    tied_share: float
    concordance: list[Concordance]
    fits: dict[Method, list[ChainFit]]  # best first by AIC; those that did not converge come last
    burr_distance: float | None  # Kolmogorov's, of the Burr marginal alone from the sample
    lambdas: Lambdas
    best: ChainFit | None  # by the method asked for
    next_values: list[NextValue]
    notes: list[str]


def study_series(
    series: Series,
    order: int,
    lags: int,
    method: Method,
    progress: Callable[[float], None] = lambda share: None,
) -> SerialStudy:
    chains = dict.fromkeys(
        [("gaussian", 1), ("gaussian", order), ("gumbel", 1), ("joe", 1), ("frank", 1)]
    )
    notes, found, ranks = [], list[ChainFit](), Empirical(np.sort(series.values))
    try:
        burr = BurrFit(series.values)
    except FitError as error:
        burr = None
        notes.append(f"The {series.name} have no Burr marginal, so no EML or IFM: {error}.")
    for done, (family, lag_count) in enumerate(chains, 1):
        found.append(fit_on_ranks(series, family, lag_count))
        found += fit_on_burr(series, burr, family, lag_count) if burr else ()
        progress(done / len(chains))
    fits: dict[Method, list[ChainFit]] = {"eml": [], "ifm": [], "cml": []}
    for fit in sorted(found, key=lambda fit: (not fit.converged, fit.aic)):
        fits[fit.method].append(fit)
        if not fit.converged:
            notes.append(
                f"The {fit.chain.name} chain of {series.name} did not converge "
                f"by {fit.method.upper()}, and is not ranked."
            )
    best = next((fit for fit in fits[method] if fit.converged), None)
    return SerialStudy(
        series,
        float(ranks.spans(series.values).tied.mean()),
        auto_concordance(series.gapped, lags),
        fits,
        _distance(burr, ranks.ordered) if burr else None,
        _lambdas(series, ranks, fits["cml"]),
        best,
        _next_values(series, best) if best else [],
        notes,
    )


def simulate(fit: ChainFit, count: int, seed: int) -> Floats:
    return fit.marginal.quantile(fit.chain.simulate(count, np.random.default_rng(seed)))


def _distance(burr: BurrFit, ordered: Floats) -> float:
    spans, count = burr.marginal(burr.peak.point).spans(ordered), len(ordered)
    below, through = (ordered.searchsorted(ordered, side) / count for side in ("left", "right"))
    return float(max(np.abs(spans.low - below).max(), np.abs(spans.high - through).max()))


def _lambdas(series: Series, ranks: Empirical, fits: Sequence[ChainFit]) -> Lambdas:
    pairs = {"independent": PairCopula("gaussian", (0.0,))} | {
        fit.chain.name: fit.chain.pairs[0]
        for fit in fits
        if fit.converged and len(fit.chain.pairs) == 1
    }
    sample = lagged(series.gapped, 1)
    return Lambdas(
        kendall.sample_lambda(*sample),
        kendall.lambda_band(*sample),
        {name: kendall.model_lambda(pair, ranks) for name, pair in pairs.items()},
    )


def _next_values(series: Series, fit: ChainFit) -> list[NextValue]:
    order = len(fit.chain.pairs)
    steady = fit.marginal.quantile(floats(PAST_LEVELS))
    pasts: dict[float | None, Floats] = {
        level: np.full(order, value) for level, value in zip(PAST_LEVELS, steady, strict=True)
    }
    if np.isfinite(series.gapped[-order:]).all():
        pasts[None] = series.gapped[-order:]
    spans = fit.marginal.spans(np.column_stack([*pasts.values()]).repeat(len(LEVELS), axis=1))
    u = fit.chain.next_quantile(spans, np.tile(LEVELS, len(pasts)))
    rows = fit.marginal.quantile(u).reshape(len(pasts), -1).tolist()
    return [
        NextValue(level, float(past[-1]), *row)
        for (level, past), row in zip(pasts.items(), rows, strict=True)
    ]
