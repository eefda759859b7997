"""The dependence of one watched pair, bar by bar."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.core.state import Filter
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.recursion import (
    Driver,
    DynamicPair,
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
    family: str  # the one that predicts best, as in "gumbel180"
    tau: float
    lower_tail: float  # of that family, at this τ
    upper_tail: float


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

    def __init__(self, columns: tuple[int, int], student: DynamicPair, gumbel: DynamicPair) -> None:
        self.columns, self.student, self.gumbel = columns, student, gumbel

    def update(self, scores: Floats, residuals: Floats) -> None:
        rows = _rows(self.columns, scores, residuals)
        self.student.update(*rows)
        self.gumbel.update(*rows)

    def read(self, family: str = "student") -> Dependence:
        student, gumbel = (tuple(each.linked.tolist()) for each in (self.student, self.gumbel))
        return _dependence(family, student, gumbel)


@lru_cache(2_048)  # a pair is read at every refresh, and changes only at a close
def _dependence(
    family: str, student_linked: tuple[float, ...], gumbel_linked: tuple[float, ...]
) -> Dependence:
    student = PairCopula.from_linked("student", student_linked)
    best, (rho, nu) = member_with_tau(family, student), student.parameters
    delta = PairCopula.from_linked("gumbel", gumbel_linked).parameters[0]
    return Dependence(rho, nu, delta, best.name, student.tau, *best.tail_dependence)


def _rows(
    columns: tuple[int, int], scores: Floats, residuals: Floats
) -> tuple[Floats, Floats, Floats]:
    a, b = columns
    return special.ndtr(scores[:, a]), special.ndtr(scores[:, b]), residuals[:, a] * residuals[:, b]


def fit_pair_dependences(
    pairs: Sequence[tuple[int, int]], driver: Driver, scores: Floats, residuals: Floats
) -> list[PairDependence]:
    """Fit on the latest bars, less any pair whose symbols have too few in common.

    How fast a score-driven pair moves is noisy to estimate, and much the same for all pairs. So
    with many pairs only a few are fitted in full. The rest share their speeds, and fit only a
    level.
    """
    samples = {pair: rows for pair in pairs if (rows := _sample(pair, scores, residuals))}
    most = max((len(u) for u, _, _ in samples.values()), default=0)
    longest = [pair for pair, (u, _, _) in samples.items() if len(u) > most / 2]
    spread = np.linspace(0, len(longest) - 1, min(_PAIRS_SEARCHED, len(longest))).round()
    searched = [longest[int(place)] for place in spread] if driver == "score" else list(samples)
    fitted = {
        pair: [
            fit_dynamic_pair(fit_pair(*samples[pair][:2], *f).copula, driver, *samples[pair])
            for f in _FAMILIES
        ]
        for pair in searched
    }
    kin = list(zip(*fitted.values(), strict=True))
    for pair in samples.keys() - fitted.keys():
        statics = (fit_pair(*samples[pair][:2], *family, "tau").copula for family in _FAMILIES)
        fitted[pair] = list(map(_moving_like, kin, statics))
    return [PairDependence(pair, *fitted[pair]) for pair in samples]


def _sample(
    pair: tuple[int, int], scores: Floats, residuals: Floats
) -> tuple[Floats, Floats, Floats] | None:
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
