"""A stationary Markov chain whose memory is a copula.

The k-th pair joins values k steps apart, given those between. One pair of any family makes a
chain of order 1. Gaussian pairs make the Gaussian copula of order p, whose partial
autocorrelations they hold, so that any parameters are stationary.

A tie enters by the probability of its whole span, where a point enters by its density
(Panagiotelis, Czado and Joe 2012). Breaking ties at random would pull the fit to independence.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.core.numeric import Floats, floats, kernel
from tailwatch_engine.model.copulas.families import registry
from tailwatch_engine.model.copulas.pair import PairCopula
from tailwatch_engine.research.serial.marginals import Spans
from tailwatch_engine.research.serial.series import Stretches

_HALVINGS = 40


@dataclass(frozen=True)
class Chain:
    pairs: tuple[PairCopula, ...]  # unrotated, of one family with one parameter

    @classmethod
    def of(cls, family: str, parameters: Floats) -> "Chain":
        return cls(tuple(PairCopula.nearest(family, [value]) for value in parameters))

    @property
    def name(self) -> str:
        family = self.pairs[0].family
        return f"{family}({len(self.pairs)})" if family == "gaussian" else family

    def log_density(self, spans: Spans, stretches: Sequence[Stretches], rows: int) -> Floats:
        """ln f(xₜ | past) − ln f(xₜ) of each row, from the spans of the distinct values."""
        total, earlier, later = np.zeros(rows), spans, spans
        for lag, (pair, each) in enumerate(zip(self.pairs, stretches, strict=True), 1):
            earlier, later = earlier[each.head], later[each.tail]
            moved = None
            if lag < len(self.pairs):
                moved = _given(pair, earlier, later), _given(pair, later, earlier)
            total[each.rows] += _log_density(pair, earlier, later, moved)[each.kinds]
            earlier, later = moved or (earlier, later)
        return total

    def next_cdf(self, past: Spans, u: Floats) -> Floats:
        """P(the next probability ≤ u), after each column of `past`, which has a row a lag."""
        tied = np.vstack((past.tied, np.zeros(len(u), bool)))
        earlier = later = Spans(np.vstack((past.low, u)), np.vstack((past.high, u)), tied)
        for pair in self.pairs:
            earlier, later = earlier[:-1], later[1:]
            earlier, later = _given(pair, earlier, later), _given(pair, later, earlier)
        return floats(later.high[0])

    def next_quantile(self, past: Spans, levels: Floats) -> Floats:
        """The inverse of `next_cdf`."""
        u = np.full(levels.shape, 0.5)
        for halving in range(2, _HALVINGS):
            u -= np.sign(self.next_cdf(past, u) - levels) * 0.5**halving
        return u

    def simulate(self, count: int, rng: np.random.Generator) -> Floats:
        """Probabilities, stationary from the first. A marginal's `quantile` makes them values."""
        parameters = floats([pair.parameters[0] for pair in self.pairs])
        return _simulate(self.pairs[0].kind.code, 0, parameters, rng.random(count))


def _given(pair: PairCopula, own: Spans, other: Spans) -> Spans:
    """Where `own` stands once `other` is known. The families are exchangeable."""
    high = _conditional(pair, own.high, other)
    low = high.copy()
    if own.tied.any():
        low[own.tied] = _conditional(pair, own.low[own.tied], other[own.tied])
    return Spans(low, high, own.tied)


def _conditional(pair: PairCopula, u: Floats, other: Spans) -> Floats:
    """P(U ≤ u | V in its span)."""
    out, tied = np.empty(u.shape), other.tied
    if not tied.any():
        return pair.h_first(u, other.high)
    out[~tied] = pair.h_first(u[~tied], other.high[~tied])
    span = other[tied]
    mass = pair.cdf(u[tied], span.high) - pair.cdf(u[tied], span.low)
    out[tied] = (mass / span.width).clip(0, 1)
    return out


def _log_density(
    pair: PairCopula, first: Spans, second: Spans, moved: tuple[Spans, Spans] | None
) -> Floats:
    """`moved` is each given the other, if that is already known."""
    out, points = np.empty(first.low.shape), ~(first.tied | second.tied)
    out[points] = pair.log_density(first.high[points], second.high[points])
    for side, own, other, rows in (
        (0, first, second, first.tied & ~second.tied),
        (1, second, first, second.tied),
    ):
        span = own[rows]
        given = moved[side][rows] if moved else _given(pair, span, other[rows])
        out[rows] = np.log(given.width / span.width)
    return out


@kernel
def _simulate(code: int, rotation: int, parameters: Floats, uniforms: Floats) -> Floats:
    order = parameters.size
    out = np.empty(uniforms.size)
    # For k steps back: that value given the ones since, and the new one given those same.
    earlier, later = np.empty(order + 1), np.empty(order)
    for t in range(uniforms.size):
        u = uniforms[t]
        for k in range(min(t, order) - 1, -1, -1):
            u = later[k] = registry.inverse(code, rotation, u, earlier[k], parameters[k], 0.0)
            earlier[k + 1] = registry.conditional(
                code, rotation, earlier[k], later[k], parameters[k], 0.0
            )
        out[t] = earlier[0] = u
    return out
