"""Has dependence left its slow level?"""

import math

import numpy as np

from tailwatch_engine.alarms.detector import Detector, Outcome
from tailwatch_engine.alarms.kinds import BOOK, Alarm, Kind
from tailwatch_engine.alarms.sequential import Crossing, ShiryaevRoberts
from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.core.student import scores_to_t
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.model.copulas.elliptical import (
    MAX_RHO,
    StudentCopula,
    eliminate,
    quadratic_forms,
    unit_diagonal,
)

# Changes in Fisher's z. From ρ = 0.8 they lead to −0.29, 0.38, 0.63, 0.90 and 0.95.
SHIFTS = np.array([-1.4, -0.7, -0.35, 0.35, 0.7])
_CANDIDATE_SHIFTS = np.tanh(np.append(0.0, SHIFTS))
# The level's own error is a fair part of a small shift, and little beside a large one.
_TOLERANCES = (0.01, 0.01, 0.2, 0.2, 0.01)
MEMORY = 700  # horizons
# After a shift the new level is learned for this many horizons before it is tested in turn.
LEARNING = 150
# An alarm comes when the rows happen to overstate the change. The level it reports is therefore
# drawn back by this many rows of the old one.
_ROWS_OF_DOUBT = 4


class ShiftDetector(Detector):
    """Tests t copulas with every correlation shifted against the one with the slow level.

    Each subject is a group of columns of one size: the watched pairs, or all symbols as one.
    """

    KIND = Kind.DEPENDENCE_SHIFT
    STATE = ("test", "level", "counts", "recent")

    def __init__(
        self,
        horizon: int,
        groups: dict[str, list[int]],
        threshold: float,
        copula: StudentCopula,
        past: Floats,
    ) -> None:
        super().__init__(
            horizon, list(groups), ShiryaevRoberts(len(groups), _TOLERANCES, threshold)
        )
        self._columns: Ints = np.array(list(groups.values()))
        self._size = self._columns.shape[1]
        self.level: Floats = np.array(
            [copula.select(group).correlation for group in groups.values()]
        )
        self.counts: Floats = np.full(len(groups), 2.0 * self._size)
        # For each shift, the sum of w·xxᵀ since it began to look likely.
        self.recent: Floats = np.zeros((len(groups), len(SHIFTS), self._size, self._size))
        x = scores_to_t(past[-3 * MEMORY :], copula.nu)
        _learn(x, self._columns, copula.nu, self.level, self.counts)

    def columns_of(self, group: int) -> list[int]:
        return [int(column) for column in self._columns[group]]

    def inherit_book(self, earlier: "ShiftDetector", ours: list[int], theirs: list[int]) -> None:
        """Go on testing a book whose symbols have changed. These are the columns that both have."""
        if len(ours) < 2:
            return
        common, fresh = np.ix_(theirs, theirs), self.level[0].copy()
        self.test.take_rows(earlier.test, [0], [0])
        self.counts[0] = min(self.counts[0], earlier.counts[0])
        self.level[0] = _widened(earlier.level[0][common], ours, fresh, 1)
        for shift, rows in enumerate(earlier.test.steps[0]):
            self.recent[0, shift] = _widened(earlier.recent[0, shift][common], ours, fresh, rows)

    def update(self, outcome: Outcome) -> list[Alarm]:
        nu, size = outcome.distribution.copula.nu, self._size
        t = scores_to_t(outcome.scores, nu)
        x = t[self._columns]
        candidates = _candidates(self.level)
        forms = quadratic_forms(
            candidates.reshape(-1, size, size), x.repeat(len(_CANDIDATE_SHIFTS), axis=0)
        )
        log_ratios = _weigh(x, *forms, nu, self.counts, self.test.cusums, self.recent)
        crossings = self.test.update(outcome.start, log_ratios)
        _learn(t[None], self._columns, nu, self.level, self.counts)
        return [self._shift(outcome, c, candidates[c.subject]) for c in crossings]

    def _shift(self, outcome: Outcome, crossing: Crossing, candidates: Floats) -> Alarm:
        """Move the level to what has been seen since the change, and say so."""
        group, prior = crossing.subject, 2 * self._size
        total = (
            self.recent[group, crossing.alternative] + prior * candidates[1 + crossing.alternative]
        )
        # The rows that raised the alarm overstate the change, so they count for little.
        self.level[group], self.counts[group] = total / (crossing.steps + prior), prior
        between = np.triu_indices(self._size, 1)
        reported = unit_diagonal(total + _ROWS_OF_DOUBT * candidates[0])
        before, after = (float(r[between].mean()) for r in (candidates[0], reported))
        subject = self.subjects[group]
        what = (
            "The average correlation of all symbols"
            if subject == BOOK
            else f"The correlation of {subject}"
        )
        summary = (
            f"{what} has {'risen' if after > before else 'fallen'} from {before:.2f} "
            f"to {after:.2f} in {format_duration(self.horizon)} moves, "
            f"since about {format_time(crossing.since)[:16].replace('T', ' ')} UTC."
        )
        return self._alarm(outcome, crossing, summary, before=before, after=after)


def _widened(products: Floats, known: list[int], level: Floats, rows: float) -> Floats:
    """From Σxxᵀ over some rows of the `known` columns, what `level` expects it to be over all.

    That is B·Σxxᵀ·Bᵀ + rows·(level − B·level[known]), where B regresses every column on those.
    """
    regression = level[:, known] @ np.linalg.pinv(level[np.ix_(known, known)])
    return floats(regression @ products @ regression.T + rows * (level - regression @ level[known]))


@kernel
def _candidates(level: Floats) -> Floats:
    """Each group's usual correlations, then those shifted, by the rule for tanh(z + s)."""
    groups, size, _ = level.shape
    out = np.empty((groups, _CANDIDATE_SHIFTS.size, size, size))
    for group in range(groups):
        for i in range(size):
            for j in range(size):
                rho = level[group, i, j] / math.sqrt(level[group, i, i] * level[group, j, j])
                rho = 1.0 if i == j else min(max(rho, -MAX_RHO), MAX_RHO)
                for k in range(_CANDIDATE_SHIFTS.size):
                    out[group, k, i, j] = (rho + _CANDIDATE_SHIFTS[k]) / (
                        1 + rho * _CANDIDATE_SHIFTS[k]
                    )
    return out


@kernel
def _weigh(
    x: Floats,
    distance: Floats,
    log_determinant: Floats,
    nu: float,
    counts: Floats,
    cusums: Floats,
    recent: Floats,
) -> Floats:
    """Each shift's log-likelihood ratio. Its w·xxᵀ is added to `recent`, or starts it afresh."""
    groups, shifts, size, _ = recent.shape
    log_ratios = np.empty((groups, shifts))
    for group in range(groups):
        usual = group * (shifts + 1)
        for shift in range(shifts):
            own = usual + 1 + shift
            further = math.log((nu + distance[own]) / (nu + distance[usual]))
            misfit = log_determinant[own] - log_determinant[usual] + (nu + size) * further
            log_ratios[group, shift] = math.nan if counts[group] < LEARNING else -misfit / 2
            weight, running = (nu + size) / (nu + distance[own]), cusums[group, shift] > 0
            for i in range(size):
                for j in range(size):
                    product = 0.0 if math.isnan(weight) else weight * x[group, i] * x[group, j]
                    recent[group, shift, i, j] = running * recent[group, shift, i, j] + product
    return log_ratios


@kernel
def _learn(x: Floats, columns: Ints, nu: float, level: Floats, counts: Floats) -> None:
    """Move each group's level towards w·xxᵀ, for each row in which it has every value."""
    size = columns.shape[1]
    work, rest = np.empty((size, size)), np.empty(size)
    for group in range(len(columns)):
        for t in range(len(x)):
            for i in range(size):
                rest[i] = x[t, columns[group, i]] * math.sqrt(level[group, i, i])
                for j in range(i + 1):
                    work[i, j] = level[group, i, j]
            weight = (nu + size) / (nu + eliminate(work, rest, size)[0])
            if math.isnan(weight):
                continue
            counts[group] = min(counts[group] + 1, MEMORY)
            for i in range(size):
                for j in range(size):
                    product = weight * x[t, columns[group, i]] * x[t, columns[group, j]]
                    level[group, i, j] += (product - level[group, i, j]) / counts[group]
