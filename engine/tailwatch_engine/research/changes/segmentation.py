"""Dating changes of copula: of family by binary segmentation, and of parameter by Zₙ.

Every family's log-density is summed once, on a grid of τ (and of ν). Any stretch's maximum
likelihood is then a difference of running sums and a parabola, so every cut can be tried.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import member_with_tau

MIN_SEGMENT = 60
LEVEL = 0.05  # of Zₙ, over all the family segments together

_NUS = (2.5, 3.2, 4.0, 5.0, 6.5, 9.0, 13.0, 20.0, 40.0)
_SHAPES = [("student", nu) for nu in _NUS] + [
    (name, 5.0) for name in ("gaussian", "frank", "gumbel", "gumbel180", "clayton", "clayton180")
]
_NAMES = np.array([name for name, _ in _SHAPES])
_EXTRA_PARAMETERS = (_NAMES == "student").astype(float)
_TAUS = np.tanh(np.arange(-2.0, 2.3, 0.08) + 0.04)
_MOST_PLACES = 2_500


@dataclass(frozen=True)
class Cut:
    row: int  # the first after the change
    kind: Literal["family", "parameter"]
    statistic: float  # for "family" the log-likelihood gained; for "parameter", √Zₙ
    p_value: float | None = None


def gombay_horvath(root: float, rows: int) -> float:
    """P(√Zₙ ≥ x) ≈ x·e^(−x²/2)/√(2π)·(H − H/x² + 4/x²), H = 2·ln((1 − g)/g), for one parameter.

    Here g = (ln n)^1.5/n (Gombay and Horváth 1996). It is a tail approximation: below its own
    peak it means nothing, and 1 is returned.
    """
    edge = math.log(rows) ** 1.5 / rows
    spread = 2 * math.log((1 - edge) / edge)
    x = np.array([root, root + 1e-6]).clip(1e-3)
    scale = x * np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    here, further = scale * (spread + (4 - spread) / (x * x))
    return float(here) if root > 1 and further <= here < 1 else 1.0


class Segmenter:
    """Cuts fall on *places*: every row, or every few rows of a long sample."""

    def __init__(self, u: Floats, v: Floats) -> None:
        self._rows: Ints = np.append(np.arange(0, len(u), math.ceil(len(u) / _MOST_PLACES)), len(u))
        self._sums = np.zeros((len(self._rows), len(_SHAPES), len(_TAUS)))
        for j, (name, nu) in enumerate(_SHAPES):
            for k, tau in enumerate(_TAUS):
                copula = member_with_tau(
                    name, PairCopula("student", (math.sin(math.pi / 2 * tau), nu))
                )
                self._sums[1:, j, k] = np.cumsum(copula.log_density(u, v))[self._rows[1:] - 1]
        self._log_rows = math.log(len(u))

    def cuts(self) -> list[Cut]:
        last = len(self._rows) - 1
        places = [0, *self._split(0, last), last]
        gains = {
            b: self._family_gain(a, b, c)
            for a, b, c in zip(places, places[1:], places[2:], strict=False)
        }
        changes = [place for place, gain in gains.items() if gain > 1 + self._log_rows / 2]
        cuts = [Cut(int(self._rows[place]), "family", gains[place]) for place in changes]
        for first, end in pairwise([0, *changes, last]):
            family = _NAMES[(self._fit(first, end) - _EXTRA_PARAMETERS).argmax()]
            cuts += self._parameter_cuts(first, end, family, LEVEL / (len(changes) + 1))
        return sorted(cuts, key=lambda cut: cut.row)

    def _fit(self, first: int | Ints, end: int | Ints) -> Floats:
        """Each shape's maximum log-likelihood between two places, or between many."""
        sums = self._sums[end] - self._sums[first]
        peak = sums.argmax(axis=-1)[..., None].clip(1, len(_TAUS) - 2)
        left, top, right = (
            np.take_along_axis(sums, peak + step, -1)[..., 0] for step in (-1, 0, 1)
        )
        inside = (top >= left) & (top >= right)
        lift = (right - left) ** 2 / (8 * np.maximum(2 * top - left - right, 1e-9))
        return floats(np.where(inside, top + lift, np.maximum(left, right)))

    def _candidates(self, first: int, end: int) -> Ints:
        rows = self._rows
        return np.flatnonzero(
            (rows >= rows[first] + MIN_SEGMENT) & (rows <= rows[end] - MIN_SEGMENT)
        )

    def _split(self, first: int, end: int) -> list[int]:
        """Cut at the likelihood's maximum, each side choosing its family, while that pays."""
        places = self._candidates(first, end)
        if not len(places):
            return []
        left, right, whole = (
            (self._fit(*ends) - _EXTRA_PARAMETERS).max(axis=-1)
            for ends in ((first, places), (places, end), (first, end))
        )
        place = int(places[(left + right).argmax()])
        if (left + right).max() - whole < 2 + 1.25 * self._log_rows:
            return []
        return [*self._split(first, place), place, *self._split(place, end)]

    def _family_gain(self, first: int, place: int, end: int) -> float:
        """What two families gain over the best single one with a change of parameters."""
        sides = np.array([self._fit(first, place), self._fit(place, end)]) - _EXTRA_PARAMETERS
        alike = max(sides[:, name == _NAMES].max(axis=1).sum() for name in set(_NAMES))
        return float(sides.max(axis=1).sum() - alike)

    def _parameter_cuts(self, first: int, end: int, family: str, level: float) -> list[Cut]:
        """Zₙ = maxₖ 2·(Lₖ + L*ₖ − Lₙ), with the t copula's ν common to both sides."""
        places, shapes = self._candidates(first, end), family == _NAMES
        if not len(places):
            return []
        split = (self._fit(first, places) + self._fit(places, end))[:, shapes].max(axis=1)
        root = math.sqrt(max(2 * (split.max() - self._fit(first, end)[shapes].max()), 0))
        p_value = gombay_horvath(root, int(self._rows[end] - self._rows[first]))
        if p_value > level:
            return []
        place = int(places[split.argmax()])
        return [
            *self._parameter_cuts(first, place, family, level / 2),
            Cut(int(self._rows[place]), "parameter", root, p_value),
            *self._parameter_cuts(place, end, family, level / 2),
        ]
