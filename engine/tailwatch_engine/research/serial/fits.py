"""Fitting a chain three ways.

EML fits the Burr marginal and the copula together. IFM fits the marginal first, and the copula on
its probabilities. CML fits the copula on ranks. The two-step errors include the first step's.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg, special

from tailwatch_engine.core.concordance import kendall_at_lag
from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Flags, Floats, floats
from tailwatch_engine.model.copulas.pair import PairCopula, family_named
from tailwatch_engine.research.serial.chain import Chain
from tailwatch_engine.research.serial.estimation import (
    Optimum,
    curvature,
    find_optimum,
    sandwich,
    slopes,
)
from tailwatch_engine.research.serial.marginals import (
    Burr,
    Empirical,
    Marginal,
    Spans,
    TwoSidedBurr,
)
from tailwatch_engine.research.serial.series import Series, stretches

Method = Literal["eml", "ifm", "cml"]

_FEWEST_DISTINCT_A_SIDE = 10
# Of ln α and ln λ. At λ's upper end Burr III is Fréchet's distribution in all but name.
_SHAPE_BOUNDS = [(math.log(0.02), math.log(200)), (math.log(0.01), math.log(200))]


@dataclass(frozen=True)
class Estimate:
    name: str
    value: float
    error: float | None  # None on a bound, or if the fit did not converge


@dataclass(frozen=True)
class ChainFit:
    method: Method
    chain: Chain
    marginal: Marginal
    parameters: tuple[Estimate, ...]  # the copula's
    marginal_parameters: tuple[Estimate, ...]
    log_likelihood: float  # under CML, of the copula alone
    converged: bool

    @property
    def aic(self) -> float:
        return 2 * (len(self.parameters) + len(self.marginal_parameters) - self.log_likelihood)


class BurrFit:
    """The marginal alone. A point is each side's ln α, ln λ and ln median, then logits of mass."""

    def __init__(self, x: Floats) -> None:
        self._sides = [sign for sign in (-1, 1) if (sign * x > 0).any()]
        start, bounds = list[float](), list[tuple[float, float]]()
        for sign in self._sides:
            logs = np.log(sign * x[sign * x > 0])
            if len(np.unique(logs)) < _FEWEST_DISTINCT_A_SIDE:
                raise FitError(
                    f"too few distinct values lie {'below' if sign < 0 else 'above'} zero"
                )
            centre = float(np.median(logs))
            start += [math.log(1.8 / logs.std()), 0.0, centre]  # as if log-logistic
            bounds += [*_SHAPE_BOUNDS, (centre - 5, centre + 5)]
        self._signs, counts = np.unique(np.sign(x), return_counts=True)
        start += np.log(counts[:-1] / counts[-1]).tolist()
        self.bounds = floats(bounds + [(-30, 30)] * (len(counts) - 1))

        def rows(point: Floats) -> Floats:
            return self.marginal(point).log_density(x)

        self.peak = find_optimum(rows, np.clip(start, *self.bounds.T), self.bounds)
        self.curvature = curvature(rows, self.peak.point, self.bounds)

    def marginal(self, point: Floats) -> TwoSidedBurr:
        shapes, logits = np.split(point, [3 * len(self._sides)])
        burrs = [Burr.with_median(*side) for side in np.exp(shapes).reshape(-1, 3).tolist()]
        sides = dict(zip(self._sides, burrs, strict=True))
        masses = dict(zip(self._signs, special.softmax([*logits, 0.0]).tolist(), strict=True))
        return TwoSidedBurr(masses.get(-1, 0.0), masses.get(1, 0.0), sides.get(-1), sides.get(1))

    def named(self, point: Floats) -> dict[str, float]:
        """The paper's parameters, in the order of the point's."""
        marginal, values = self.marginal(point), dict[str, float]()
        for side, burr in (("below", marginal.below), ("above", marginal.above)):
            if burr:
                names = (f"{name}_{side}" for name in ("alpha", "lambda", "tau"))
                values |= dict(zip(names, (burr.alpha, burr.lam, burr.tau), strict=True))
        masses = {-1: ("mass_below", marginal.mass_below)}
        masses[0] = ("mass_at_zero", 1 - marginal.mass_below - marginal.mass_above)
        return values | dict(masses[sign] for sign in self._signs[:-1])


def fit_on_ranks(series: Series, family: str, order: int = 1) -> ChainFit:
    marginal = Empirical(np.sort(series.values))
    spans, bounds = marginal.spans(series.distinct), _bounds(family, order)
    layout = stretches(series.kinds, series.runs, order)

    def rows(point: Floats) -> Floats:
        return Chain.of(family, point).log_density(spans, layout, len(series.values))

    peak = find_optimum(rows, _start(series, family, order), bounds)
    scores = peak.scores + _rank_influence(series, spans[series.kinds], family, peak)
    covariance = sandwich(curvature(rows, peak.point, bounds), scores, peak.free)
    estimates = _estimates(_named(family, peak.point), covariance, peak.free & peak.converged)
    chain = Chain.of(family, peak.point)
    return ChainFit("cml", chain, marginal, estimates, (), peak.log_likelihood, peak.converged)


def fit_on_burr(
    series: Series, burr: BurrFit, family: str, order: int = 1
) -> tuple[ChainFit, ChainFit]:
    """By IFM, and from there by EML."""
    x, size, first = series.distinct, len(burr.bounds), burr.peak
    layout = stretches(series.kinds, series.runs, order)
    bounds = np.vstack((burr.bounds, _bounds(family, order)))

    def copula_rows(point: Floats) -> Floats:
        spans = burr.marginal(point[:size]).spans(x)
        return Chain.of(family, point[size:]).log_density(spans, layout, len(series.values))

    def rows(point: Floats) -> Floats:
        return burr.marginal(point[:size]).log_density(x)[series.kinds] + copula_rows(point)

    def result(method: Method, peak: Optimum, slope: Floats) -> ChainFit:
        point, known = peak.point, peak.free & peak.converged
        shown = slopes(lambda p: floats([*burr.named(p).values()]), point[:size], burr.bounds)
        change = linalg.block_diag(shown, np.eye(order))
        covariance = change @ sandwich(slope, peak.scores, peak.free) @ change.T
        named = burr.named(point[:size]) | _named(family, point[size:])
        estimates = _estimates(named, covariance, known)
        chain, marginal = Chain.of(family, point[size:]), burr.marginal(point[:size])
        return ChainFit(
            method,
            chain,
            marginal,
            estimates[size:],
            estimates[:size],
            peak.log_likelihood,
            peak.converged,
        )

    second = find_optimum(
        lambda point: copula_rows(np.append(first.point, point)),
        _start(series, family, order),
        bounds[size:],
    )
    both = Optimum(
        np.append(first.point, second.point),
        first.log_likelihood + second.log_likelihood,
        np.append(first.free, second.free),
        np.hstack((first.scores, second.scores)),
        first.converged and second.converged,
    )
    # The marginal's equations do not hold the copula's parameters: Godambe's information.
    own = np.pad(burr.curvature, ((0, 0), (0, order)))
    slope = np.vstack((own, curvature(copula_rows, both.point, bounds, size)))
    exact = find_optimum(rows, both.point, bounds)
    return result("ifm", both, slope), result("eml", exact, curvature(rows, exact.point, bounds))


def _bounds(family: str, order: int) -> Floats:
    (spec,) = family_named(family).parameters
    return floats([(spec.low, spec.high)] * order)


def _start(series: Series, family: str, order: int) -> Floats:
    first = PairCopula.from_tau(family, kendall_at_lag(series.gapped, 1) or 0.0)
    return floats([*first.parameters, *[0.0] * (order - 1)])


def _named(family: str, point: Floats) -> dict[str, float]:
    (spec,) = family_named(family).parameters
    return {f"{spec.name}_{lag}": float(value) for lag, value in enumerate(point, 1)}


def _estimates(named: dict[str, float], covariance: Floats, known: Flags) -> tuple[Estimate, ...]:
    return tuple(
        Estimate(name, value, math.sqrt(variance) if ok and variance > 0 else None)
        for (name, value), variance, ok in zip(
            named.items(), covariance.diagonal(), known, strict=True
        )
    )


def _rank_influence(series: Series, spans: Spans, family: str, peak: Optimum) -> Floats:
    """What each value adds to the score by raising the ranks of those above (Chen and Fan 2006).

    That needs the score's slope in every probability. A row reads order + 1 neighbours, so every
    (order + 1)-th can be nudged at once.
    """
    x, order, count = series.values, len(peak.point), len(series.values)
    bounds, places = _bounds(family, order), np.arange(count)
    rising, layout = np.argsort(x), stretches(places, series.runs, order)
    influence = np.zeros(peak.scores.shape)
    # A point's two ends move together, and a tie's lower end counts only the values under it.
    for lower in (False, True)[: 1 + spans.tied.any()]:
        ends = spans.low if lower else spans.high
        movable = spans.tied if lower else np.ones(count, bool)
        steps = 1e-3 * ends * (1 - ends) * np.where(spans.tied, spans.width, 1.0) * movable
        slope = np.zeros(peak.scores.shape)
        for phase in range(order + 1):
            nudge = np.where(places % (order + 1) == phase, steps, 0.0)
            moved = Spans(
                spans.low + nudge * (lower | ~spans.tied),
                spans.high + nudge * (not lower),
                spans.tied,
            )

            def rows(point: Floats, moved: Spans = moved) -> Floats:
                return Chain.of(family, point).log_density(moved, layout, count)

            change = slopes(rows, peak.point, bounds) - peak.scores
            nudged = places - (places - phase) % (order + 1)
            np.add.at(slope, nudged[phase:], change[phase:])
        slope /= np.where(steps > 0, steps, np.inf)[:, None]
        above = np.vstack((np.cumsum(slope[rising][::-1], axis=0)[::-1], np.zeros(order)))
        influence += above[x[rising].searchsorted(x, side="right" if lower else "left")] / count
    return floats(influence - influence.mean(axis=0))
