"""The joint distribution of the symbols' moves over one horizon, as forecast at one moment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, Ints, floats, kernel
from tailwatch_engine.core.student import scores_to_t
from tailwatch_engine.model.copulas.elliptical import (
    StudentCopula,
    spherical_to_scores,
    t_copula_log_density,
    unit_diagonal,
)
from tailwatch_engine.model.copulas.families.base import EDGE
from tailwatch_engine.model.copulas.skewed import (
    SkewedCopula,
    SkewedMarginals,
    skewed_log_density,
)
from tailwatch_engine.model.copulas.vine import Vine
from tailwatch_engine.model.factors.structure import Structure
from tailwatch_engine.model.marginals.innovations import Innovations

# With t tails in logs a rise has no finite mean, and a short position no CVaR. So past +25% the
# price grows along the tangent of the exponential.
TEMPER_FROM = 1.25
_KNEE = math.log(TEMPER_FROM)
_LEAST_OWN = 1e-6  # share of a price's variance
_LEAST_LEFT = 1e-6  # of a price, since a fall far out in its tail rounds to 100%

# One fit's forecasts then share one object, by which their tables are cached.
select_innovations = lru_cache(16)(Innovations.select)


def tempered_moves(log_returns: Floats) -> Floats:
    bent = np.minimum(log_returns, _KNEE)
    return np.asarray(_expm1(bent) + TEMPER_FROM * (log_returns - bent))


def _expm1(x: Floats) -> Floats:
    """In single precision NumPy's tanh runs as vectors, and its expm1 does not."""
    if x.dtype != np.float32:
        return np.expm1(x)
    half = np.tanh(x / 2)
    return np.asarray(2 * half / (1 - half))


@dataclass(frozen=True, eq=False)
class Baseline:
    """What a forecast is on an ordinary day. Surges and large moves are measured against it."""

    volatility: Floats
    spread: Floats  # the standard deviation of the volatility's log
    correlation: Floats
    widths: tuple[Floats | float, Floats | float] = (1.0, 1.0)  # with no trend


@dataclass(frozen=True)
class Response:
    """A column whose log-move is on_falls·max(−r, 0) + on_rises·max(r, 0) − drift + b·asinh(e/b).

    Here r is the log-return of the column `to`, and e the column's own. Beyond b, its `bend`, that
    grows only as a log. Else a crash far out in one heavy tail would be absurd in a heavier one.
    """

    column: int
    to: int
    bend: float
    on_falls: float = 0.0
    on_rises: float = 0.0
    drift: float = 0.0

    def whole(self, moves: Floats) -> Floats:
        """Its move, from its own and that of the column `to`."""
        x = _log_return(moves[self.column]) / self.bend
        asinh = np.copysign(np.log(np.abs(x) + np.sqrt(1 + x * x)), x)  # `arcsinh` is far slower
        return np.asarray(np.exp(self.bend * asinh + self._explained(moves)) - 1)

    def own(self, moves: Floats) -> Floats:
        """The inverse of `whole`."""
        left = (_log_return(moves[self.column]) - self._explained(moves)) / self.bend
        return np.asarray(np.expm1((self.bend * np.sinh(left.clip(-20, 20))).clip(-30, 30)))

    def _explained(self, moves: Floats) -> Floats:
        r = _log_return(moves[self.to])
        return np.asarray(
            self.on_rises * r - (self.on_rises + self.on_falls) * np.minimum(r, 0) - self.drift
        )


def _log_return(moves: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(1 + moves, _LEAST_LEFT)))


@dataclass(frozen=True, eq=False)
class ReturnDistribution:
    """A factor's log-return = drift + volatility · width · z, with z from `innovations`.

    Each symbol has a column, which is its price's factor or, as `structure` says, its spread's. A
    copula joins the factors. Scores are the factors', and moves are the symbols' simple returns.
    Arrays passed in have the columns on their last axis.
    """

    symbols: tuple[str, ...]
    volatility: Floats
    innovations: Innovations
    copula: StudentCopula
    widths: tuple[Floats | float, Floats | float] = (1.0, 1.0)  # of falls, and of rises
    vine: Vine | None = None  # when given, it replaces the t copula wherever it can
    structure: Structure | None = None
    drift: Floats | None = None  # only spreads have any
    implied: tuple[int, ...] = ()  # the columns that are options' factors, and no symbol's price
    responses: tuple[Response, ...] = ()
    baseline: Baseline | None = None  # without one, a large move has the same copula as any other

    @property
    def covariance(self) -> Floats:
        return floats(np.outer(self.volatility, self.volatility) * self.copula.correlation)

    @property
    def spreads(self) -> list[int]:
        return self.structure.spreads if self.structure else []

    @property
    def pegs(self) -> tuple[int, ...]:
        return self.structure.pegs if self.structure else ()

    @property
    def non_prices(self) -> list[int]:
        """The factors that have no direction in common with the market."""
        return [*self.spreads, *self.pegs, *self.implied]

    def anchor(self, column: int) -> int:
        return self.structure.anchors[column] if self.structure else column

    def moves(self, scores: Floats) -> Floats:
        return self.add_anchors(np.ascontiguousarray(self.factor_moves(scores).T)).T

    def factor_moves(self, scores: Floats, columns: list[int] | None = None) -> Floats:
        """Each factor's own, before any drift. `scores` may be those of some `columns` only."""
        innovations = self.innovations.select(columns) if columns else self.innovations
        falls, rises = ((w * self.volatility)[columns or slice(None)] for w in self.widths)
        z = innovations.from_scores(scores)
        return tempered_moves(z * np.where(z < 0, falls, rises))

    def add_anchors(self, moves: Floats) -> Floats:
        """Turn `factor_moves` into the symbols', in place. The columns are on the first axis."""
        self._carry(moves)
        for each in self.responses:
            moves[each.column] = each.whole(moves)
        return moves

    def scores(self, moves: Floats) -> Floats:
        return _scores(self.innovations, self.volatility, *self.widths, self.less_anchors(moves))

    def less_anchors(self, moves: Floats) -> Floats:
        """From the symbols' moves to `factor_moves`."""
        own, spreads = floats(moves).copy(), self.spreads
        if spreads:
            carried = own.T.copy()
            carried[spreads] = 0.0
            self._carry(carried)
            own[..., spreads] = (1 + own[..., spreads]) / (1 + carried[spreads].T) - 1
        for each in self.responses:
            own[..., each.column] = each.own(moves.T).T
        return own

    def _carry(self, moves: Floats) -> None:
        """Compound each spread's move with its anchor's, in place. `moves` is contiguous."""
        if self.structure and self.spreads:
            drift = np.zeros(len(moves)) if self.drift is None else np.expm1(self.drift)
            _carry(moves.reshape(len(moves), -1), self.structure.links, drift.astype(moves.dtype))

    def factor_exposures(self, exposures: Floats) -> Floats:
        """From dollars in each symbol to dollars in each factor."""
        return exposures @ self.structure.loadings if self.structure and self.spreads else exposures

    @cached_property
    def of_prices(self) -> "ReturnDistribution":
        """Nearly the same distribution with each symbol's price as its factor, as users see it."""
        if not (self.structure and self.spreads):
            return self
        anchors = list(self.structure.anchors)
        scaled = self.structure.loadings * self.volatility
        covariance = scaled @ self.copula.correlation @ scaled.T
        # A symbol and its anchor are all but the same, and this keeps the matrix positive definite.
        correlation = unit_diagonal(covariance + np.diag(_LEAST_OWN * covariance.diagonal()))
        falls, rises = (np.broadcast_to(each, len(anchors))[anchors] for each in self.widths)
        return ReturnDistribution(
            self.symbols,
            np.sqrt(covariance.diagonal()),
            select_innovations(self.innovations, self.structure.anchors),
            replace(self.copula.select(anchors), correlation=correlation),
            (falls, rises),
        )

    def rosenblatt(self, scores: Floats) -> Floats:
        """One row's Rosenblatt transform under the copula, as scores."""
        if not self.vine:
            return self.copula.rosenblatt(scores)
        return np.asarray(special.ndtri(self.vine.evaluate(_uniforms(scores))[0][0]))

    def log_density(self, scores: Floats) -> float:
        """One row's, under the copula."""
        if not self.vine:
            return float(self.copula.log_density(scores))
        return float(self.vine.evaluate(_uniforms(scores))[1][0])


@kernel
def _carry(moves: Floats, links: Ints, drifts: Floats) -> None:
    """No 1 is added to a move, which would lose digits."""
    real: Any = moves.dtype.type
    for link in links:
        own, anchor, drift = moves[link[0]], moves[link[1]], drifts[link[0]]
        currency = moves[link[2]] if link[2] >= 0 else np.zeros_like(own)
        for j in range(own.size):
            carried = anchor[j] * drift + anchor[j] + drift - currency[j]
            carried /= max(real(1) + currency[j], real(_LEAST_LEFT))
            own[j] += carried + carried * own[j]


def score_outcomes(
    distributions: Sequence[ReturnDistribution], moves: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each row's `scores`, `rosenblatt` and `log_density` under its own distribution of prices.

    Those of one fit differ only in volatility, widths and correlation, and are taken together.
    """
    parts, first, prices = [], 0, [each.of_prices for each in distributions]
    for _, run in groupby(prices, lambda each: (each.innovations, each.copula.nu, bool(each.vine))):
        block = list(run)
        widths = np.array([each.widths for each in block]).reshape(len(block), 2, -1)
        volatility = np.array([each.volatility for each in block])
        rows = moves[first : first + len(block)]
        scores = _scores(block[0].innovations, volatility, widths[:, 0], widths[:, 1], rows)
        parts.append((scores, *_score_copulas(block, scores)))
        first += len(block)
    scores, innovations, log_density = map(np.concatenate, zip(*parts, strict=True))
    return scores, innovations, log_density


def _score_copulas(block: Sequence[ReturnDistribution], scores: Floats) -> tuple[Floats, Floats]:
    copulas = [each.copula for each in block]
    if block[0].vine or copulas[0].HIDDEN:
        pairs = list(zip(block, scores, strict=True))
        innovations = floats([each.rosenblatt(row) for each, row in pairs])
        if isinstance(copulas[0], SkewedCopula):
            rows = SkewedMarginals.of(scores, copulas[0].skew)
            return innovations, skewed_log_density(floats([c.correlation for c in copulas]), rows)
        return innovations, floats([each.log_density(row) for each, row in pairs])
    nu = copulas[0].nu
    factors, x = np.array([each.factor for each in copulas]), scores_to_t(scores, nu)
    white = np.linalg.solve(factors, x[:, :, None])[:, :, 0]
    log_determinant = 2 * np.log(factors.diagonal(0, 1, 2)).sum(axis=1)
    log_density = t_copula_log_density(x, (white**2).sum(axis=1), log_determinant, nu)
    return spherical_to_scores(white, nu), log_density


def _scores(
    innovations: Innovations,
    volatility: Floats,
    falls: Floats | float,
    rises: Floats | float,
    moves: Floats,
) -> Floats:
    bent = np.minimum(moves, TEMPER_FROM - 1)
    y = np.log1p(bent) + (moves - bent) / TEMPER_FROM
    return innovations.to_scores(y / volatility / np.where(y < 0, falls, rises))


def _uniforms(scores: Floats) -> Floats:
    return floats(special.ndtr(scores)[None].clip(EDGE, 1 - EDGE))
