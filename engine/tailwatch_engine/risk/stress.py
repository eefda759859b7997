"""Conditional stress: the distribution of every move, given some of them.

Given k of its coordinates at squared distance d², a multivariate t is again t, with ν + k degrees
of freedom and its scale stretched by √((ν + d²)/(ν + k)) (Ding 2016). Fixed moves use that
directly. Bounded moves are drawn one after another from their truncated conditionals, and each
draw is weighted by the chance of the bounds (Genz and Bretz 2002), which conditions them jointly.
The skewed copula is a t with one more bound, on its hidden coordinate.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from tailwatch_engine.core.numeric import Floats, floats
from tailwatch_engine.core.student import scores_to_t, t_cdf, t_quantile, t_to_scores
from tailwatch_engine.model.copulas import vine as vines
from tailwatch_engine.model.copulas.elliptical import StudentCopula
from tailwatch_engine.model.copulas.families.base import EDGE
from tailwatch_engine.model.copulas.skewed import selected_quantiles
from tailwatch_engine.model.distribution import ReturnDistribution
from tailwatch_engine.portfolio.valuation import Valuation
from tailwatch_engine.risk.draws import Draws
from tailwatch_engine.risk.measures import quantiles
from tailwatch_engine.risk.sampling import Sample, moves_of_t
from tailwatch_engine.risk.scenarios import Scenario
from tailwatch_engine.risk.shocks import ScoreShock, ShockedFactors

_LEVELS = (0.05, 0.5, 0.95)
_MOST_CORRELATION_PUSH = 0.9999
_NEAREST_DRAWS = 128


@dataclass(frozen=True)
class MoveRange:
    p05: float
    median: float
    p95: float


@dataclass(frozen=True)
class StressLoss:
    median: float
    p95: float
    naive: float  # with the shocked symbols at their stated moves, and all others still


@dataclass(frozen=True)
class StressParts:
    """Each symbol's part of a `StressLoss`."""

    median: Mapping[str, float]
    p95: Mapping[str, float]


class Stress:
    """One scenario applied to one forecast distribution."""

    def __init__(self, distribution: ReturnDistribution, scenario: Scenario, draws: Draws) -> None:
        self._unstrained, self._draws = distribution, draws
        self._shocked = ShockedFactors(distribution, scenario.shocks)
        self._distribution = _strained(self._shocked.conditioned(distribution), scenario)
        self._shocks = self._shocked.price_shocks(self._distribution)
        self._sample: Sample | None = None
        self._last: tuple[Valuation, Sample, Floats] | None = None

    @property
    def copula(self) -> Literal["vine", "t"]:
        """A vine serves only for the symbols that it was built to be given."""
        vine, shocked = self._distribution.vine, {shock.column for shock in self._shocks}
        return "vine" if vine and shocked in (vine.structure.given, set()) else "t"

    @property
    def sample(self) -> Sample:
        if self._sample is None:
            distribution = self._distribution
            draw = _draw_vine if self.copula == "vine" else _draw_t
            x, weights = draw(distribution, self._shocks, self._draws)
            moves = moves_of_t(distribution, x)
            # Reversed, so that a factor that is set shares no uniforms with those that are bound.
            moves = self._shocked.symbol_moves(distribution, moves, self._draws.uniforms[::-1])
            self._sample = Sample(moves, weights / weights.sum())
        return self._sample

    def moves(self, only: Collection[str] | None = None) -> dict[str, MoveRange]:
        """The 5%, 50% and 95% quantiles of these symbols' moves; by default of every one's."""
        symbols = self._distribution.symbols
        columns = [c for c, symbol in enumerate(symbols) if only is None or symbol in only]
        rows = zip(columns, self._quantiles(columns, _LEVELS), strict=True)
        return {symbols[column]: MoveRange(*row) for column, row in rows}

    def medians(self) -> list[float]:
        return [row[0] for row in self._quantiles(range(len(self._distribution.symbols)), [0.5])]

    def _quantiles(self, columns: Sequence[int], levels: Sequence[float]) -> list[list[float]]:
        distribution, shocked = self._distribution, self._shocked
        is_plain = not (distribution.spreads or distribution.responses)
        if self.copula == "t" and shocked.is_exact and is_plain:
            table = distribution.moves(self._exact_scores(levels)).T[list(columns)].tolist()
        else:
            table = [quantiles(self.sample.moves[c], self.sample.weights, levels) for c in columns]
        return [
            [float(shocked.stated[column])] * len(levels) if column in shocked.fixed else row
            for column, row in zip(columns, table, strict=True)
        ]

    def loss(self, valuation: Valuation) -> StressLoss:
        sample, stated = self._repriced(valuation)
        median, p95 = quantiles(sample.losses(valuation.notionals), sample.weights, _LEVELS[1:])
        return StressLoss(median, p95, float(-valuation.notionals @ stated[:, 0]) + 0.0)

    def parts(self, valuation: Valuation, loss: StressLoss) -> StressParts:
        """Each is a mean over the draws whose loss is nearest to that figure."""
        sample = self.repriced(valuation)
        losses = sample.losses(valuation.notionals)

        def near(figure: float) -> dict[str, float]:
            draws = np.abs(losses - figure).argpartition(_NEAREST_DRAWS)[:_NEAREST_DRAWS]
            return valuation.loss_parts(sample.moves[:, draws].mean(axis=1))

        return StressParts(near(loss.median), near(loss.p95))

    def repriced(self, valuation: Valuation) -> Sample:
        return self._repriced(valuation)[0]

    def margin_left(self, valuation: Valuation) -> StressLoss:
        """Free margin in the scenario. Its `p95` is the bad case, as a loss's is."""
        sample, stated = self._repriced(valuation)
        shortfalls = -valuation.free_margins(sample.moves)
        median, p95 = quantiles(shortfalls, sample.weights, _LEVELS[1:])
        return StressLoss(-median, -p95, float(valuation.free_margins(stated)[0]))

    def _repriced(self, valuation: Valuation) -> tuple[Sample, Floats]:
        """The draws, and the stated moves alone. The last are kept, for `margin_left` to use."""
        if not self._last or self._last[0] is not valuation:
            stated = valuation.returns(self._shocked.stated[:, None])
            self._last = valuation, self.sample.repriced(valuation), stated
        return self._last[1:]

    def likelihood(self) -> float | None:
        """The unstrained model's chance that every shocked symbol goes at least as far.

        None for a scenario that shocks nothing.
        """
        shocks = self._shocked.price_shocks(self._unstrained)
        apart = [_beyond(shock) for shock in self._shocked.set_shocks(self._unstrained)]
        if not (shocks or apart):
            return None
        # The rarest first: that makes the weights nearly even.
        beyond = sorted(map(_beyond, shocks), key=lambda shock: shock.side * shock.score)
        if len(beyond) < 2:
            apart, together = apart + beyond, 1.0
        elif self.copula == "vine":
            together = float(_draw_vine(self._unstrained, beyond, self._draws)[1].mean())
        else:
            copula, latent = _latent(self._unstrained.copula, beyond)
            part = copula.select([shock.column for shock in latent])
            weights = _draw_shocked(part, latent, self._draws.uniforms)[1]
            together = float(weights.mean()) * 2**self._unstrained.copula.HIDDEN
        return together * math.prod(float(special.ndtr(x.side * x.score)) for x in apart)

    def _exact_scores(self, chances: Sequence[float]) -> Floats:
        """Given fixed moves each symbol is t, or with a hidden coordinate a selection from one."""
        hidden, known = self._distribution.copula.HIDDEN, len(self._shocks)
        latent, shocks = _latent(self._distribution.copula, self._shocks)
        copula, order = _shocked_first(latent, shocks)
        white = _draw_shocked(copula, shocks[:known], self._draws.uniforms[:1])[0][:, 0]
        factor, freedom = copula.factor[np.argsort(order)], copula.nu + known
        centres, lengths = factor[:, :known] @ white, np.linalg.norm(factor[:, known:], axis=1)
        spreads = lengths * np.sqrt((copula.nu + white @ white) / freedom)
        levels = special.ndtri(np.array(chances))[:, None]
        if hidden:
            loadings = factor[1:, known] / np.maximum(lengths[1:], 1e-12)
            levels = selected_quantiles(
                floats(chances), loadings, -centres[0] / spreads[0], freedom
            )
        x = centres[hidden:] + spreads[hidden:] * scores_to_t(levels, freedom)
        return self._distribution.copula.from_latent(t_to_scores(x, copula.nu))


def _beyond(shock: ScoreShock) -> ScoreShock:
    return replace(shock, side=shock.side or (1 if shock.score < 0 else -1))


def _strained(distribution: ReturnDistribution, scenario: Scenario) -> ReturnDistribution:
    distribution = replace(distribution, volatility=distribution.volatility * scenario.volatility)
    if not scenario.correlation:
        return distribution
    push = min(scenario.correlation, _MOST_CORRELATION_PUSH)
    prices = ~np.isin(range(len(distribution.symbols)), distribution.non_prices)
    together = np.maximum(np.outer(prices, prices), np.eye(len(prices)))
    pushed = (1 - push) * distribution.copula.correlation + push * together
    return replace(distribution, copula=StudentCopula(pushed, distribution.copula.nu), vine=None)


def _latent(
    copula: StudentCopula, shocks: list[ScoreShock]
) -> tuple[StudentCopula, list[ScoreShock]]:
    """The symmetric copula behind this one, with the same shocks on it, and then its own."""
    scores = np.zeros(len(copula.correlation))
    scores[[shock.column for shock in shocks]] = [shock.score for shock in shocks]
    latent = copula.to_latent(scores)
    stated = [ScoreShock(x.column + copula.HIDDEN, latent[x.column], x.side) for x in shocks]
    return copula.latent, stated + [ScoreShock(column, 0.0, 1) for column in range(copula.HIDDEN)]


def _shocked_first(
    copula: StudentCopula, shocks: list[ScoreShock]
) -> tuple[StudentCopula, list[int]]:
    order = [shock.column for shock in shocks]
    order += [column for column in range(len(copula.correlation)) if column not in order]
    return copula.select(order), order


def _draw_shocked(
    copula: StudentCopula, shocks: list[ScoreShock], uniforms: Floats
) -> tuple[Floats, Floats]:
    """The uncorrelated t coordinates of the copula's first columns, and each draw's weight."""
    white, weights = np.zeros((len(shocks), len(uniforms))), np.ones(len(uniforms))
    edges = scores_to_t(floats([shock.score for shock in shocks]), copula.nu)
    for j, shock in enumerate(shocks):
        white[j] = (edges[j] - copula.factor[j, :j] @ white[:j]) / copula.factor[j, j]
        if shock.side:
            freedom = copula.nu + j
            stretch = shock.side * np.sqrt((copula.nu + (white[:j] ** 2).sum(axis=0)) / freedom)
            chance = t_cdf(white[j] / stretch, freedom)
            white[j] = stretch * t_quantile(uniforms[:, j] * chance, freedom)
            weights *= chance
    return white, weights


def _draw_t(
    distribution: ReturnDistribution, shocks: list[ScoreShock], draws: Draws
) -> tuple[Floats, Floats]:
    copula, shocks = _latent(distribution.copula, shocks)
    copula, order = _shocked_first(copula, shocks)
    known = len(shocks)
    white, weights = _draw_shocked(copula, shocks, draws.uniforms)
    factor = copula.factor[np.argsort(order)[distribution.copula.HIDDEN :]].astype(np.float32)
    coordinates = np.empty((len(order), len(weights)), np.float32)
    coordinates[:known] = white
    if known < len(order):
        stretch = np.sqrt((copula.nu + (white**2).sum(axis=0)) / (copula.nu + known))
        # Pushed correlations leave a hidden coordinate out, and the draws then have one to spare.
        free = draws.spherical(copula.nu + known, known)[: len(order) - known]
        np.multiply(free, stretch.astype(np.float32), out=coordinates[known:])
        weights = weights * draws.weights
    return factor @ coordinates, weights


def _draw_vine(
    distribution: ReturnDistribution, shocks: list[ScoreShock], draws: Draws
) -> tuple[Floats, Floats]:
    assert distribution.vine
    relations = np.full(len(distribution.symbols), vines.FREE)
    edges = np.zeros(len(distribution.symbols))
    for shock in shocks:
        relations[shock.column] = (vines.AT_LEAST, vines.EXACTLY, vines.AT_MOST)[shock.side + 1]
        edges[shock.column] = np.clip(special.ndtr(shock.score), EDGE, 1 - EDGE)
    u, weights = distribution.vine.sample(draws.uniforms, relations, edges)
    return t_quantile(u.T, distribution.copula.nu), np.maximum(weights, 1e-300)
