"""The dependence of one watched pair, row by row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.recursion import (
    DynamicPair,
    PairRows,
    Recursion,
    fit_dynamic_pair,
)
from tailwatch_engine.model.copulas.selection import MIN_PAIRS, fit_pair

_MOST_ROWS = 3_000
_PAIRS_SEARCHED = 3
_FAMILIES = (("student", 0), ("gumbel", 180))


@dataclass(frozen=True)
class Dependence:
    rho: float  # of a t copula
    nu: float
    delta: float  # of a Gumbel rotated 180°
    family: str  # as in "gumbel180": the one that was chosen, or else that predicts best
    tau: float
    lower_tail: float  # of that family, at this τ
    upper_tail: float
    in_var: bool = False  # whether VaR and stress are drawn from it; otherwise it is an indicator


def member_with_tau(name: str, student: PairCopula) -> PairCopula:
    """The member of a family such as "gumbel180" with the τ of this t copula.

    For negative τ the second symbol is reflected, which turns 0° into 270° and 180° into 90°.
    """
    family, tau = name.removesuffix("180"), student.tau
    if family == "student":
        return student
    rotation = 180 if name.endswith("180") else 0
    if tau < 0 and family not in ("gaussian", "frank"):
        rotation = 270 - rotation
    return PairCopula.from_tau(family, tau, rotation)


class PairDependence(Filter):
    """A time-varying t copula and a time-varying rotated Gumbel on the same two columns."""

    STATE = ("student", "gumbel")

    family: str | None = None  # "student" or "gumbel", if its fit chose one

    def __init__(
        self,
        columns: tuple[int, int],
        student: DynamicPair,
        gumbel: DynamicPair,
        family: str | None = None,
    ) -> None:
        self.columns, self.student, self.gumbel, self.family = columns, student, gumbel, family

    @property
    def chosen(self) -> DynamicPair:
        return self.gumbel if self.family == "gumbel" else self.student

    def update(self, scores: Floats, residuals: Floats) -> None:
        rows = _rows(self.columns, scores, residuals)
        self.student.update(*rows)
        self.gumbel.update(*rows)

    def read(self, best: str = "student", *, in_var: bool = False) -> Dependence:
        """`best` is the family that predicts best, which is shown unless the fit chose one."""
        student, gumbel = (tuple(each.linked.tolist()) for each in (self.student, self.gumbel))
        return _dependence(best, self.family, student, gumbel, in_var)


@lru_cache(2_048)  # a pair is read at every refresh, and changes only at a close
def _dependence(
    best: str,
    chosen: str | None,
    student_linked: tuple[float, ...],
    gumbel_linked: tuple[float, ...],
    in_var: bool,
) -> Dependence:
    student = PairCopula.from_linked("student", student_linked)
    gumbel = PairCopula.from_linked("gumbel", gumbel_linked, 180)
    shown = gumbel if chosen == "gumbel" else member_with_tau(chosen or best, student)
    (rho, nu), (delta,) = student.parameters, gumbel.parameters
    tau = gumbel.tau if shown is gumbel else student.tau
    return Dependence(rho, nu, delta, shown.name, tau, *shown.tail_dependence, in_var)


def _rows(columns: tuple[int, int], scores: Floats, residuals: Floats) -> PairRows:
    a, b = columns
    return special.ndtr(scores[:, a]), special.ndtr(scores[:, b]), residuals[:, a] * residuals[:, b]


def fit_classic_pair(rows: PairRows, columns: tuple[int, int] = (0, 1)) -> PairDependence:
    """Guégan and Zhang's recursions for both families, and the choice between them by AIC."""
    student, gumbel = (
        fit_dynamic_pair(fit_pair(*rows[:2], *f).copula, "product", *rows, shrink=True)
        for f in _FAMILIES
    )
    return PairDependence(columns, student, gumbel, _latest_family(student, gumbel, rows))


def _latest_family(student: DynamicPair, gumbel: DynamicPair, rows: PairRows) -> str:
    """The family of the last segment, in the segmentation of the rows with the least AIC.

    A change of family costs 1 + ½·ln n in log-likelihood, so where there has been none this is
    plain AIC. Over the whole window, a recent change would be outvoted for months. The loop is
    Viterbi's, on the lead of the best segmentation that ends in Gumbel over the best in t.
    """
    gains = gumbel.copy().update(*rows).log_density - student.copy().update(*rows).log_density
    cost = 1 + math.log(len(gains)) / 2
    lead = 3.0 * (len(student.recursions) - len(gumbel.recursions))  # r₀, r₁ and s₁ of each
    for gain in gains.tolist():
        lead = min(max(lead, -cost), cost) + gain
    return "gumbel" if lead > 0 else "student"


def fit_classic_pairs(
    pairs: Sequence[tuple[int, int]], scores: Floats, residuals: Floats
) -> list[PairDependence]:
    """Fit on the latest rows, less any pair whose symbols have too few in common."""
    samples = {pair: _sample(pair, scores, residuals) for pair in pairs}
    return [fit_classic_pair(rows, pair) for pair, rows in samples.items() if rows]


def fit_score_pairs(
    pairs: Sequence[tuple[int, int]], scores: Floats, residuals: Floats
) -> list[PairDependence]:
    """As `fit_classic_pairs`, but driven by the score, and with no choice of family.

    How fast a score-driven pair moves is noisy to estimate, and much the same for all pairs. So
    with many pairs only a few are fitted in full. The rest share their speeds, and fit only a
    level.
    """
    samples = {pair: rows for pair in pairs if (rows := _sample(pair, scores, residuals))}
    most = max((len(u) for u, _, _ in samples.values()), default=0)
    longest = [pair for pair, (u, _, _) in samples.items() if len(u) > most / 2]
    spread = np.linspace(0, len(longest) - 1, min(_PAIRS_SEARCHED, len(longest))).round()
    fitted = {
        pair: [
            fit_dynamic_pair(fit_pair(*samples[pair][:2], *f).copula, "score", *samples[pair])
            for f in _FAMILIES
        ]
        for pair in [longest[int(place)] for place in spread]
    }
    kin = list(zip(*fitted.values(), strict=True))
    for pair in samples.keys() - fitted.keys():
        statics = (fit_pair(*samples[pair][:2], *family, "tau").copula for family in _FAMILIES)
        fitted[pair] = list(map(_moving_like, kin, statics))
    return [PairDependence(pair, fitted[pair][0], fitted[pair][1]) for pair in samples]


def _sample(pair: tuple[int, int], scores: Floats, residuals: Floats) -> PairRows | None:
    both = np.isfinite(scores[:, pair] + residuals[:, pair]).all(axis=1)
    latest = np.flatnonzero(both)[-_MOST_ROWS:, None]
    u, v, products = _rows((0, 1), scores[latest, pair], residuals[latest, pair])
    return None if len(u) < MIN_PAIRS or np.ptp(u) == 0 or np.ptp(v) == 0 else (u, v, products)


def _moving_like(others: Sequence[DynamicPair], static: PairCopula) -> DynamicPair:
    """With the median r₁ and s₁ of the others, about this copula as its long-run level."""
    speeds = np.median([[(r.r1, r.s1) for r in other.recursions] for other in others], axis=0)
    recursions = [
        Recursion(spec.linked(level) * (1 - s1), r1, s1)
        for spec, level, (r1, s1) in zip(
            static.kind.parameters, static.parameters, speeds.tolist(), strict=True
        )
    ]
    return DynamicPair(static, recursions, "score")
