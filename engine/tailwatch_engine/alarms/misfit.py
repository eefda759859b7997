"""Are the model's probability transforms still uniform?"""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import special

from tailwatch_engine.alarms.detector import Detector, Outcome
from tailwatch_engine.alarms.kinds import COPULA, Alarm, Kind
from tailwatch_engine.alarms.sequential import ShiryaevRoberts
from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.core.times import format_duration

_EDGES = np.array([0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99, 1])
_SCORES, _CHANCES = special.ndtri(_EDGES), np.diff(_EDGES)
_TOLERANCE = 0.1
_ROLLING_DECAY = 0.998
_FEWEST_FOR_A_P_VALUE = 50


def _normal(mean: float, deviation: float) -> Floats:
    return floats(np.diff(special.ndtr((_SCORES - mean) / deviation)))


def _heavy_tail() -> Floats:
    chances = _CHANCES * np.array([6, 2.5, 1, 1, 1, 1, 1, 1, 1])
    return np.asarray(chances / chances.sum())


# Each way of being wrong, as the chances that it gives the bins.
_FAULTS = {
    "larger than forecast": _normal(0, 1.5),
    "smaller than forecast": _normal(0, 0.6),
    "in the lower tail too often": _heavy_tail(),
    "in the upper tail too often": _heavy_tail()[::-1],
    "lower than forecast": _normal(-0.6, 1),
    "higher than forecast": _normal(0.6, 1),
}
_LOG_RATIOS = floats(np.log(np.array(list(_FAULTS.values())) / _CHANCES).T)


class MisfitDetector(Detector):
    """Bins each marginal's transform, and each later coordinate of the Rosenblatt transform.

    The bins include both 1% tails. If the model is right, each has a known chance whatever came
    before, so the ratios of chances are exact likelihood ratios.
    """

    KIND = Kind.MODEL_MISFIT
    STATE = ("test", "counts", "squares")

    def __init__(self, horizon: int, symbols: tuple[str, ...], threshold: float) -> None:
        subjects = [*symbols, *[COPULA] * (len(symbols) - 1)]
        super().__init__(
            horizon,
            subjects,
            ShiryaevRoberts(len(subjects), [_TOLERANCE] * len(_FAULTS), threshold),
        )
        self.counts: Floats = np.zeros((len(subjects), len(_CHANCES)))
        self.squares: Floats = np.zeros(len(subjects))  # of the weights in `counts`

    @property
    def symbols(self) -> list[str]:
        return self.subjects[: (len(self.subjects) + 1) // 2]

    @property
    def keys(self) -> Sequence[Hashable]:
        return [*self.symbols, *((COPULA, symbol) for symbol in self.symbols[1:])]

    @property
    def p_values(self) -> dict[str, float]:
        """Pearson's χ² on about the last 1,000 outcomes, whose weights decay."""
        totals = self.counts.sum(axis=1)
        enough = totals >= _FEWEST_FOR_A_P_VALUE
        excess = (self.counts - totals[:, None] * _CHANCES) ** 2 / _CHANCES
        values = special.chdtrc(len(_CHANCES) - 1, excess.sum(axis=1) / np.maximum(self.squares, 1))
        found: dict[str, list[float]] = {}
        for index in np.flatnonzero(enough):
            found.setdefault(self.subjects[index], []).append(float(values[index]))
        # Šidák's rule joins the copula's coordinates, which are independent.
        return {subject: 1 - (1 - min(each)) ** len(each) for subject, each in found.items()}

    def update(self, outcome: Outcome) -> list[Alarm]:
        distribution, scores = outcome.distribution, outcome.scores.copy()
        structure = outcome.structure
        if structure and structure.still:
            scores[list(structure.still)] = np.nan
        spreads = structure.spreads if structure else ()  # a coin counts once
        present = [
            c for c, x in enumerate(scores.tolist()) if math.isfinite(x) and c not in spreads
        ]
        if len(present) == len(scores):
            innovations = distribution.rosenblatt(scores)
        else:
            innovations = scores * np.nan
            if len(present) > 1:
                innovations[present] = distribution.copula.select(present).rosenblatt(
                    scores[present]
                )
        first = int(distribution.vine.structure.order[0]) if distribution.vine else 0
        others = [column for column in range(len(scores)) if column != first]
        tested = np.concatenate((scores, innovations.take(others)))
        log_ratios = _count(tested, self.counts, self.squares)
        alarms = []
        for crossing in self.test.update(outcome.start, log_ratios):
            fault = list(_FAULTS)[crossing.alternative]
            moves = f"{format_duration(self.horizon)} moves"
            if crossing.subject < len(scores):
                part, symbol = "margin", distribution.symbols[crossing.subject]
                summary = f"The model of {symbol} no longer fits: its {moves} have been {fault}."
            else:
                part = "copula"
                symbol = distribution.symbols[others[crossing.subject - len(scores)]]
                summary = (
                    f"The copula no longer fits: given the others, the {moves} of {symbol} "
                    f"have been {fault}."
                )
            alarms.append(
                self._alarm(outcome, crossing, summary, part=part, symbol=symbol, fault=fault)
            )
        return alarms


@kernel
def _count(scores: Floats, counts: Floats, squares: Floats) -> Floats:
    """Add a row to the rolling counts, and give its log-likelihood ratios."""
    log_ratios = np.empty((scores.size, _LOG_RATIOS.shape[1]))
    for i in range(scores.size):
        seen, chosen = math.isfinite(scores[i]), 0
        while seen and scores[i] > _SCORES[chosen + 1]:
            chosen += 1
        for fault in range(_LOG_RATIOS.shape[1]):
            log_ratios[i, fault] = _LOG_RATIOS[chosen, fault] if seen else math.nan
        if seen:
            for each in range(_CHANCES.size):
                counts[i, each] = counts[i, each] * _ROLLING_DECAY + (each == chosen)
            squares[i] = squares[i] * _ROLLING_DECAY**2 + 1
    return log_ratios
