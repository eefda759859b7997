"""The dependence of one watched pair, bar by bar."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tailwatch_engine.copulas.pair import PairCopula
from tailwatch_engine.copulas.recursion import Driver, DynamicPair, fit_dynamic_pair
from tailwatch_engine.copulas.selection import MIN_PAIRS, fit_pair
from tailwatch_engine.numeric import Floats
from tailwatch_engine.state import Filter

_MOST_ROWS = 3_000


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


class PairWatch(Filter):
    """A time-varying t copula and a time-varying rotated Gumbel on the same two columns."""

    STATE = ("student", "gumbel")

    def __init__(self, columns: tuple[int, int], student: DynamicPair, gumbel: DynamicPair) -> None:
        self.columns, self.student, self.gumbel = columns, student, gumbel

    def update(self, scores: Floats, residuals: Floats) -> None:
        rows = _rows(self.columns, scores, residuals)
        self.student.update(*rows)
        self.gumbel.update(*rows)

    def read(self, family: str = "student") -> Dependence:
        student = self.student.copula
        best = member_with_tau(family, student)
        rho, nu = student.parameters
        delta = self.gumbel.copula.parameters[0]
        return Dependence(rho, nu, delta, best.name, student.tau, *best.tail_dependence)


def _rows(
    columns: tuple[int, int], scores: Floats, residuals: Floats
) -> tuple[Floats, Floats, Floats]:
    a, b = columns
    return special.ndtr(scores[:, a]), special.ndtr(scores[:, b]), residuals[:, a] * residuals[:, b]


def fit_watch(
    columns: tuple[int, int], driver: Driver, scores: Floats, residuals: Floats
) -> PairWatch | None:
    """Fit on the latest bars. None if the two symbols have too few in common."""
    rows = np.array(_rows(columns, scores, residuals))
    u, v, products = rows[:, np.isfinite(rows).all(axis=0)][:, -_MOST_ROWS:]
    if len(u) < MIN_PAIRS or np.ptp(u) == 0 or np.ptp(v) == 0:
        return None
    student, gumbel = (
        fit_dynamic_pair(fit_pair(u, v, *family).copula, driver, u, v, products)
        for family in (("student", 0), ("gumbel", 180))
    )
    return PairWatch(columns, student, gumbel)
