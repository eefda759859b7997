"""Quantiles, VaR and CVaR of a weighted sample."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.risk.sampling import Sample

_BINS = 1024


@dataclass(frozen=True)
class Measure:
    """Losses are positive, in the unit of the notionals."""

    confidence: float
    var: float
    cvar: float
    contributions: Mapping[str, float]  # they sum to `cvar`
    by_owner: Mapping[str, float] = field(default_factory=dict)  # so do those of a firm's members


def var_shares(found: Measure) -> dict[str, float]:
    """Each symbol's part of VaR, taken to be in proportion to its part of CVaR."""
    scale = found.var / found.cvar if found.cvar else 0.0
    return {symbol: scale * part for symbol, part in found.contributions.items()}


def quantile_draws(values: Floats, weights: Floats, levels: Sequence[float]) -> list[int]:
    """For each level, the first draw in order of value at which the weights add up to it.

    A histogram finds the bin, and a selection the draw within it. `numpy.quantile` gives the same
    answer by sorting. `benchmarks/libraries.py` measures the difference.
    """
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        raise FitError("a simulated loss is not a finite number")
    if high - low < 1e-30:
        return [0] * len(levels)
    bins = ((values - low) * (_BINS / (high - low))).astype(np.uint16)
    found = _select(values, weights, floats(levels), bins, np.zeros(_BINS + 1))
    return cast(list[int], found.tolist())


@kernel
def _select(values: Floats, weights: Floats, levels: Floats, bins: Ints, mass: Floats) -> Ints:
    for i in range(values.size):
        mass[bins[i]] += weights[i]
    found, members = np.empty(levels.size, np.uint64), np.empty(values.size, np.uint64)
    for level in range(levels.size):
        chosen, wanted, passed = 0, levels[level], 0.0
        for each in range(_BINS + 1):
            if mass[each] > 0 and passed < levels[level]:
                chosen, wanted = each, levels[level] - passed
            passed += mass[each]
        count = 0
        for i in range(values.size):
            if bins[i] == chosen:
                members[count] = i
                count += 1
        while count:
            found[level] = members[count // 2]
            pivot, under, equal = values[found[level]], 0.0, 0.0
            for k in range(count):
                under += weights[members[k]] * (values[members[k]] < pivot)
                equal += weights[members[k]] * (values[members[k]] == pivot)
            if under < wanted <= under + equal:
                break
            lower, kept = wanted <= under, 0
            for k in range(count):
                if values[members[k]] < pivot if lower else values[members[k]] > pivot:
                    members[kept] = members[k]
                    kept += 1
            count, wanted = kept, wanted if lower else wanted - under - equal
    return found


def quantiles(values: Floats, weights: Floats, levels: Sequence[float]) -> list[float]:
    return [float(values[draw]) for draw in quantile_draws(values, weights, levels)]


def tail_moves(sample: Sample, losses: Floats, draw: int, confidence: float) -> Floats:
    """Each row's mean move in the tail beyond `draw`. That draw fills the rest of its mass."""
    return _tail_moves(sample.moves, sample.weights, losses, draw, 1 - confidence)


@kernel
def _tail_moves(moves: Floats, weights: Floats, losses: Floats, draw: int, mass: float) -> Floats:
    tail, count, edge = np.empty(losses.size + 3, np.uint64), 0, losses[draw]
    for j in range(losses.size):
        tail[count] = j  # written either way, since a branch here could not be predicted
        count += losses[j] > edge
    shares, rest = np.zeros(count + 3), 1.0  # padded, for the four sums below
    for k in range(count):
        shares[k] = weights[tail[k]] / mass
        rest -= shares[k]
    tail[count : count + 3] = draw
    out = np.empty(len(moves))
    for i in range(len(moves)):
        row, a, b, c, d = moves[i], 0.0, 0.0, 0.0, 0.0  # each addition to one would await the last
        for k in range(0, count, 4):
            a, b = a + shares[k] * row[tail[k]], b + shares[k + 1] * row[tail[k + 1]]
            c, d = c + shares[k + 2] * row[tail[k + 2]], d + shares[k + 3] * row[tail[k + 3]]
        out[i] = a + b + c + d + rest * row[draw]
    return out


def measure(
    sample: Sample,
    rows: Sequence[str],
    notionals: Floats,
    confidences: Sequence[float],
    owners: Mapping[str, Floats] | None = None,
) -> tuple[Measure, ...]:
    """VaR is the loss's c-quantile, and CVaR = VaR + E[(loss − VaR)⁺]/(1 − c).

    That is Rockafellar and Uryasev (2002). A position contributes its own mean loss over the same
    tail, which is Euler's allocation (Tasche 1999).
    """
    losses = sample.losses(notionals)
    measures = []
    for confidence, draw in zip(
        confidences, quantile_draws(losses, sample.weights, confidences), strict=True
    ):
        moves = tail_moves(sample, losses, draw, confidence).tolist()
        parts = {s: -e * m for s, e, m in zip(rows, notionals.tolist(), moves, strict=True) if e}
        owned = {name: -float(each @ moves) for name, each in (owners or {}).items()}
        var, cvar = float(losses[draw]) + 0.0, sum(parts.values(), 0.0)
        measures.append(Measure(confidence, var, cvar, parts, owned))
    return tuple(measures)
