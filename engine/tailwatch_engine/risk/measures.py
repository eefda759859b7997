"""Quantiles, VaR and CVaR of a weighted sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.numeric import Floats
from tailwatch_engine.risk.sampling import Sample

_BINS = 1024


@dataclass(frozen=True)
class Measure:
    """Losses are positive, in the unit of the exposures."""

    confidence: float
    var: float
    cvar: float
    contributions: Mapping[str, float]  # they sum to `cvar`


def quantile_draws(values: Floats, weights: Floats, levels: Sequence[float]) -> list[int]:
    """For each level, the first draw in order of value at which the weights add up to it.

    A histogram finds the bin, so that only that bin is sorted.
    """
    low, high = float(values.min()), float(values.max())
    if high - low < 1e-30:
        return [0] * len(levels)
    bins = ((values - low) * (_BINS / (high - low))).astype(np.intp)
    reached = np.cumsum(np.bincount(bins, weights))
    found = []
    for level in levels:
        target = min(level, reached[-1])
        chosen = int(reached.searchsorted(target))
        members = np.flatnonzero(bins == chosen)
        members = members[values[members].argsort()]
        within = np.cumsum(weights[members]) + (reached[chosen - 1] if chosen else 0.0)
        found.append(int(members[min(int(within.searchsorted(target)), len(members) - 1)]))
    return found


def quantiles(values: Floats, weights: Floats, levels: Sequence[float]) -> list[float]:
    return [float(values[draw]) for draw in quantile_draws(values, weights, levels)]


def tail_moves(sample: Sample, losses: Floats, draw: int, confidence: float) -> Floats:
    """Each symbol's mean move in the tail that begins at `draw`, which makes up its weight."""
    tail = np.flatnonzero(losses > losses[draw])
    shares = sample.weights[tail] / (1 - confidence)
    return np.asarray(sample.moves[:, tail] @ shares + sample.moves[:, draw] * (1 - shares.sum()))


def measure(
    sample: Sample, symbols: Sequence[str], exposures: Floats, confidences: Sequence[float]
) -> tuple[Measure, ...]:
    """VaR is the loss's c-quantile, and CVaR = VaR + E[(loss − VaR)⁺]/(1 − c).

    That is Rockafellar and Uryasev (2002). A position contributes its own mean loss over the same
    tail, which is Euler's allocation (Tasche 1999).
    """
    losses = sample.losses(exposures)
    measures = []
    for confidence, draw in zip(
        confidences, quantile_draws(losses, sample.weights, confidences), strict=True
    ):
        moves = tail_moves(sample, losses, draw, confidence)
        parts = {s: -float(e * m) for s, e, m in zip(symbols, exposures, moves, strict=True) if e}
        measures.append(
            Measure(confidence, float(losses[draw]) + 0.0, sum(parts.values(), 0.0), parts)
        )
    return tuple(measures)
