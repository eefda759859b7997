"""Has dependence left its slow level?"""

import numpy as np

from tailwatch_engine.alarms.detector import Detector, Outcome
from tailwatch_engine.alarms.kinds import BOOK, Alarm, Kind
from tailwatch_engine.alarms.sequential import Crossing, ShiryaevRoberts
from tailwatch_engine.copulas.elliptical import StudentCopula, fisher, from_fisher, unit_diagonal
from tailwatch_engine.numeric import Floats, Ints
from tailwatch_engine.student import scores_to_t
from tailwatch_engine.times import format_duration, format_time

# Changes in Fisher's z. From ρ = 0.8 they lead to −0.29, 0.38, 0.63, 0.90 and 0.95.
SHIFTS = np.array([-1.4, -0.7, -0.35, 0.35, 0.7])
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
        for x in scores_to_t(past[-3 * MEMORY :], copula.nu)[:, self._columns]:
            self._learn(self._products(x, unit_diagonal(self.level)[:, None], copula.nu)[1][:, 0])

    def update(self, outcome: Outcome) -> list[Alarm]:
        nu = outcome.outlook.copula.nu
        x = scores_to_t(outcome.scores, nu)[self._columns]
        usual = unit_diagonal(self.level)
        candidates = from_fisher(fisher(usual)[:, None] + np.append(0.0, SHIFTS)[:, None, None])
        log_density, products = self._products(x, candidates, nu)
        log_ratios = np.where(
            self.counts[:, None] < LEARNING, np.nan, log_density[:, 1:] - log_density[:, :1]
        )
        running = self.test.cusums[..., None, None] > 0
        self.recent = running * self.recent + np.nan_to_num(products[:, 1:])
        crossings = self.test.update(outcome.start, log_ratios)
        self._learn(products[:, 0])
        return [self._shift(outcome, c, candidates[c.subject]) for c in crossings]

    def _products(self, x: Floats, correlations: Floats, nu: float) -> tuple[Floats, Floats]:
        """Under each group's correlations: the log-density of x up to a constant, and w·xxᵀ."""
        outer = (x[:, :, None] * x[:, None, :])[:, None]
        distance = (np.linalg.inv(correlations) * outer).sum(axis=(-2, -1))
        power = nu + self._size
        log_density = -(np.linalg.slogdet(correlations)[1] + power * np.log1p(distance / nu)) / 2
        return log_density, (power / (nu + distance))[..., None, None] * outer

    def _learn(self, products: Floats) -> None:
        seen = np.isfinite(products).all(axis=(1, 2))
        self.counts = np.minimum(self.counts + seen, MEMORY)
        self.level[seen] += (products[seen] - self.level[seen]) / self.counts[seen, None, None]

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
