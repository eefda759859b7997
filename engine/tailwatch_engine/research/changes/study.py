"""Guégan and Zhang's change analysis of one pair, from the choice of family to VaR and ES.

It looks at the whole sample at once, so nothing in it is a forecast.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.recursion import Recursion, fit_dynamic_pair
from tailwatch_engine.model.copulas.selection import PairFit, rank_families
from tailwatch_engine.model.copulas.vine import Vine, VineStructure
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.research.changes.kernel_tests import FitTest, fit_test
from tailwatch_engine.research.changes.segmentation import Cut, Segmenter
from tailwatch_engine.research.sample import FilteredSample
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import measure
from tailwatch_engine.risk.sampling import simulate

FAMILIES = ("gaussian", "student", "gumbel", "clayton", "frank")
CONFIDENCES = (0.95, 0.99)
STEPS = 5

_MOST_DATES, _DRAWS = 1_250, 4_096


@dataclass(frozen=True)
class Segment:
    first: int
    end: int
    static: PairFit
    recursions: tuple[Recursion, ...]
    dynamic_log_likelihood: float
    copulas: list[PairCopula]  # one a row


@dataclass(frozen=True)
class RiskPaths:
    """Of an equally weighted book. Each has shape (dates, confidences, 2): VaR, then ES."""

    rows: Ints
    losses: Floats
    static: Floats
    dynamic: Floats


@dataclass(frozen=True)
class ChangeAnalysis:
    ranking: list[PairFit]
    one_copula: FitTest  # T
    family: FitTest  # R
    cuts: list[Cut]
    segments: list[Segment]
    risk: RiskPaths


def analyse_changes(
    sample: FilteredSample, progress: Callable[[int], None] = lambda step: None
) -> ChangeAnalysis:
    """T and R ignore the order of the rows, so the cuts are sought whatever they say."""
    if len(sample.symbols) != 2:
        raise InputError(f"change analysis takes two symbols, not {len(sample.symbols)}")
    u, v = floats(sample.uniforms.T)
    ranking = rank_families(u, v, FAMILIES)
    progress(1)
    tests = [fit_test(u, v, ranking[0].copula, whole_family=whole) for whole in (False, True)]
    progress(2)
    cuts = Segmenter(u, v).cuts()
    progress(3)
    segments = _fit_segments(u, v, sample.residuals.prod(axis=1), cuts)
    progress(4)
    risk = _compare_risk(
        sample, ranking[0].copula, [c for segment in segments for c in segment.copulas]
    )
    return ChangeAnalysis(ranking, tests[0], tests[1], cuts, segments, risk)


def _fit_segments(u: Floats, v: Floats, products: Floats, cuts: list[Cut]) -> list[Segment]:
    """The family is chosen between changes of family, and its parameters between all cuts."""
    segments = []
    for start, stop in pairwise([0, *(cut.row for cut in cuts if cut.kind == "family"), len(u)]):
        stretches = list(
            pairwise([start, *(cut.row for cut in cuts if start < cut.row < stop), stop])
        )
        rankings = [rank_families(u[a:b], v[a:b], FAMILIES) for a, b in stretches]
        # 0° and 270° are one shape for either sign of τ, and so are 180° and 90°.
        by_shape = [
            {(f.copula.family, f.copula.rotation in (90, 180)): f for f in fits}
            for fits in rankings
        ]
        totals = {shape: sum(fits[shape].aic for fits in by_shape) for shape in by_shape[0]}
        best = min(totals, key=totals.__getitem__)
        for (first, end), fits in zip(stretches, by_shape, strict=True):
            static, rows = fits[best], (u[first:end], v[first:end], products[first:end])
            pair = fit_dynamic_pair(static.copula, "product", *rows)
            path = pair.update(*rows)
            copulas = [
                PairCopula.nearest(pair.family, values, pair.rotation) for values in path.parameters
            ]
            segments.append(
                Segment(first, end, static, pair.recursions, float(path.log_density.sum()), copulas)
            )
    return segments


def _compare_risk(
    sample: FilteredSample, static: PairCopula, dynamic: list[PairCopula]
) -> RiskPaths:
    draws, structure = Draws(_DRAWS, 2, seed=0), VineStructure.of({1: [], 0: [1]})
    book, unused = np.full(2, 0.5), StudentCopula(np.eye(2), 5.0)

    def figures(row: int, copula: PairCopula) -> list[tuple[float, float]]:
        vine = Vine(structure, (copula,))
        distribution = ReturnDistribution(
            sample.symbols, sample.volatility[row], sample.innovations, unused, vine=vine
        )
        return [
            (m.var, m.cvar)
            for m in measure(simulate(distribution, draws), sample.symbols, book, CONFIDENCES)
        ]

    rows = np.arange(0, len(dynamic), math.ceil(len(dynamic) / _MOST_DATES))
    return RiskPaths(
        rows,
        -np.expm1(sample.residuals[rows] * sample.volatility[rows]) @ book,
        floats([figures(row, static) for row in rows.tolist()]),
        floats([figures(row, dynamic[row]) for row in rows.tolist()]),
    )
