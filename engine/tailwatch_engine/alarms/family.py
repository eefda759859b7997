"""Does another copula family now predict a pair better?"""

import math
from functools import cache

import numpy as np
from scipy import special

from tailwatch_engine.alarms.detector import Detector, Outcome
from tailwatch_engine.alarms.kinds import Alarm, Kind
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.families import registry
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.model.copulas.pair_dependence import member_with_tau
from tailwatch_engine.model.copulas.selection import MIN_PAIRS, kendall_tau

# Those that τ and ν determine. Joe is left out: at equal τ it is all but a rotated Clayton.
MEANINGS = {
    "student": "large moves come together in both directions",
    "gaussian": "large moves are no more linked than small ones",
    "frank": "large moves are less linked than small ones",
    "gumbel180": "they fall together more than they rise together",
    "clayton": "they crash together, but rise apart",
    "gumbel": "they rise together more than they fall together",
    "clayton180": "they soar together, but fall apart",
}
NAMES = tuple(MEANINGS)

_TAUS = np.linspace(0.001, 0.96, 97)
_MOST_NU = 10.0  # above this ν the t copula cannot be told from the Gaussian
_TOLERANCE = 0.05
_MOST_PAST = 3_000
# In log-likelihood. A pair starts as the model's own t copula unless another family leads by this
# much. Otherwise some pairs would start wrong by chance, and each correction would be a false
# alarm.
_BENEFIT_OF_THE_DOUBT = 5.0


class FamilyDetector(Detector):
    """Every family is given the τ that the model forecast, so they differ only in shape."""

    KIND = Kind.FAMILY_CHANGE
    STATE = ("test", "best")

    def __init__(
        self,
        horizon: int,
        pairs: dict[str, list[int]],
        threshold: float,
        copula: StudentCopula,
        past: Floats,
    ) -> None:
        super().__init__(
            horizon, list(pairs), ShiryaevRoberts(len(pairs), [_TOLERANCE] * len(NAMES), threshold)
        )
        self._first, self._second = np.array(list(pairs.values())).T
        self.best: Ints = np.array(
            [_first_family(past[:, pair], copula.nu) for pair in pairs.values()]
        )

    @property
    def families(self) -> dict[str, str]:
        return {pair: NAMES[best] for pair, best in zip(self.subjects, self.best, strict=True)}

    def update(self, outcome: Outcome) -> list[Alarm]:
        copula, u = outcome.distribution.copula, special.ndtr(outcome.scores)
        taus = 2 / np.pi * np.arcsin(copula.correlation[self._first, self._second])
        log_density = _log_densities(u[self._first], u[self._second], taus, copula.nu)
        rows = np.arange(len(self.best))
        log_ratios = log_density - log_density[rows, self.best, None]
        log_ratios[rows, self.best] -= 50  # the incumbent is no alternative
        alarms = []
        for crossing in self.test.update(outcome.start, log_ratios):
            old, new = NAMES[self.best[crossing.subject]], NAMES[crossing.alternative]
            self.best[crossing.subject] = crossing.alternative
            summary = (
                f"{self.subjects[crossing.subject]} now looks like a {new} copula rather than a "
                f"{old} one: {MEANINGS[new]}."
            )
            alarms.append(self._alarm(outcome, crossing, summary, before=old, after=new))
        return alarms


def _first_family(scores: Floats, nu: float) -> int:
    u, v = special.ndtr(scores[np.isfinite(scores).all(axis=1)][-_MOST_PAST:].T)
    if len(u) < MIN_PAIRS or not (np.ptp(u) and np.ptp(v)):
        return NAMES.index("student")
    fits = _log_densities(u, v, np.full(len(u), kendall_tau(u, v)), nu).sum(axis=0)
    fits[NAMES.index("student")] += _BENEFIT_OF_THE_DOUBT
    return int(fits.argmax())


@cache
def _tables() -> tuple[Ints, Floats]:
    """Each family's code and rotation, and its parameter at each of `_TAUS`."""
    members = [
        [member_with_tau(name, PairCopula.from_tau("student", tau)) for tau in _TAUS]
        for name in NAMES
    ]
    kinds = np.array([(row[0].kind.code, row[0].rotation) for row in members])
    return kinds, floats([[member.parameters[0] for member in row] for row in members])


def _log_densities(u: Floats, v: Floats, taus: Floats, nu: float) -> Floats:
    return _evaluate(*_tables(), floats(taus), min(nu, _MOST_NU), floats(u), floats(v))


@kernel
def _evaluate(kinds: Ints, table: Floats, taus: Floats, nu: float, u: Floats, v: Floats) -> Floats:
    out = np.empty((u.size, len(kinds)))
    for row in range(u.size):
        place = min(max((abs(taus[row]) - _TAUS[0]) / (_TAUS[1] - _TAUS[0]), 0.0), _TAUS.size - 1.0)
        cell, second = min(int(place), _TAUS.size - 2), 1 - v[row] if taus[row] < 0 else v[row]
        for k in range(len(kinds)):
            if math.isnan(u[row] + v[row]):
                out[row, k] = math.nan
                continue
            value = table[k, cell] + (place - cell) * (table[k, cell + 1] - table[k, cell])
            out[row, k] = registry.log_density(kinds[k, 0], kinds[k, 1], u[row], second, value, nu)
    return out
