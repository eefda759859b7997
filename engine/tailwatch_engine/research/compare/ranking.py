"""Ranking models of a pair's dependence by their rolling one-step predictive log-density."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from tailwatch_engine.core.errors import FitError, InputError
from tailwatch_engine.core.mapping import Mapper
from tailwatch_engine.core.numeric import Floats, Ints
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.research.backtest.var_tests import diebold_mariano
from tailwatch_engine.research.challengers.rows import CopulaPath, Rows
from tailwatch_engine.research.challengers.trials import (
    BASELINE,
    DEFAULT,
    FEWEST_ROWS,
    Attempt,
    Trial,
    attempt,
)
from tailwatch_engine.research.compare.marginals import MarginalJob, transform
from tailwatch_engine.research.sample import common_returns

# The windows of Hernández-Lobato, Lloyd and Hernández-Lobato (2013).
WINDOW, MARGINAL_WINDOW = 1_000, 2_016

_USUAL_SCORED, _USUAL_STRIDE = 1_000, 50


@dataclass(frozen=True)
class Protocol:
    """The last `scored` rows are predicted, with everything refitted every `stride` rows."""

    scored: int
    stride: int
    window: int  # the rows in a copula's fit
    marginal_window: int  # the most rows in a marginal's fit
    paper: bool  # the paper's marginals, out of sample even for the rows that copulas are fitted on

    @classmethod
    def for_rows(
        cls,
        count: int,
        *,
        scored: int | None = None,
        stride: int | None = None,
        window: int | None = None,
        paper: bool = False,
    ) -> Self:
        """Fill in what is not given, to suit `count` returns."""
        if window is None:
            spare = count - scored if scored else count * 2 // 3
            window = WINDOW if paper else max(min(WINDOW, spare), FEWEST_ROWS)
        if window < FEWEST_ROWS:
            raise InputError(f"a window needs at least {FEWEST_ROWS} rows, not {window}")
        if any(value is not None and value < 1 for value in (scored, stride)):
            raise InputError("the rows scored, and those between refits, must be at least 1")
        before = window + MARGINAL_WINDOW * paper
        if count < before + (scored or 1):
            raise InputError(
                f"the series is too short: it has {count:,} returns, and needs {before:,} "
                f"to fit on and then {scored or 1:,} to score"
            )
        scored = scored or (count - before if paper else min(count - before, _USUAL_SCORED))
        marginal_window = MARGINAL_WINDOW if paper else max(MARGINAL_WINDOW, window)
        return cls(scored, min(stride or _USUAL_STRIDE, scored), window, marginal_window, paper)


@dataclass(frozen=True, eq=False)
class ModelScore:
    """One model's result. If any of its fits failed, it has no path, no figure and no rank."""

    model: str
    fits: int
    failures: tuple[str, ...]
    path: CopulaPath | None = None
    rank: int | None = None
    log_density: float | None = None  # the mean, in nats a row
    gain: float | None = None  # over the constant t copula
    p_against_best: float | None = None  # Diebold and Mariano's, two-sided
    p_against_default: float | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    symbols: tuple[str, ...]
    protocol: Protocol
    times: Ints  # of the rows scored
    standings: tuple[ModelScore, ...]  # best first; then those not ranked
    marginal_failures: tuple[str, ...]  # no model was given the rows that these fits were for


@dataclass(frozen=True, eq=False)
class ModelComparison:
    """A pair's returns, and how models are to be compared on them."""

    symbols: tuple[str, ...]
    times: Ints
    returns: Floats
    protocol: Protocol
    models: tuple[str, ...]

    @classmethod
    def of(
        cls,
        bars: Mapping[str, Bars],
        models: Sequence[str],
        *,
        scored: int | None = None,
        stride: int | None = None,
        window: int | None = None,
        paper: bool = False,
    ) -> Self:
        """The default and the constant t copula always take part, as the yardsticks."""
        times, returns = common_returns(bars)
        protocol = Protocol.for_rows(
            len(times), scored=scored, stride=stride, window=window, paper=paper
        )
        challengers = tuple(dict.fromkeys([*models, DEFAULT, BASELINE]))
        return cls(tuple(bars), times, returns, protocol, challengers)

    @property
    def jobs(self) -> int:
        """How many `run` hands out, if no marginal fails."""
        refits = -(-self.protocol.scored // self.protocol.stride)
        return 2 * len(self._marginal_cutoffs) + len(self.models) * refits

    def run(self, mapper: Mapper = map) -> Comparison:
        protocol = self.protocol
        rows, failures = self._rows(mapper)
        known = np.isfinite(rows.products)
        first = int(known[: protocol.window].sum())
        rows, times = rows[known], self.times[-len(known) :][known]
        if first < FEWEST_ROWS or first == len(rows):
            raise FitError(f"too few marginals could be fitted: {failures[0]}")
        cutoffs = range(first, len(rows), protocol.stride)
        trials = (
            Trial(model, rows[start : cutoff + protocol.stride], cutoff - start, protocol.stride)
            for model in self.models
            for cutoff in cutoffs
            for start in [max(cutoff - protocol.window, 0)]
        )
        attempts = mapper(attempt, trials)
        standings = [_standing(m, list(islice(attempts, len(cutoffs)))) for m in self.models]
        return Comparison(self.symbols, protocol, times[first:], ranked(standings), failures)

    @property
    def _marginal_cutoffs(self) -> range:
        protocol, count = self.protocol, len(self.times)
        first = count - protocol.scored - protocol.window * protocol.paper
        return range(first, count, protocol.stride)

    def _marginal_jobs(self) -> Iterator[MarginalJob]:
        protocol, cutoffs = self.protocol, self._marginal_cutoffs
        for column in self.returns.T:
            done = len(column) - protocol.scored - protocol.window
            for cutoff in cutoffs:
                start = max(cutoff - protocol.marginal_window, 0)
                end = min(cutoff + protocol.stride, len(column))
                returns = column[start:end].copy()
                yield MarginalJob(returns, cutoff - start, end - done, protocol.paper)
                done = end

    def _rows(self, mapper: Mapper) -> tuple[Rows, tuple[str, ...]]:
        """The scored rows and the window before them, and why any marginal's fit failed."""
        parts = list(mapper(transform, self._marginal_jobs()))
        uniforms, residuals, volatility = np.hstack(
            [(part.uniforms, part.residuals, part.volatility) for part in parts]
        ).reshape(3, 2, -1)
        failures = tuple(
            f"{self.symbols[2 * index // len(parts)]}: {part.failure}"
            for index, part in enumerate(parts)
            if part.failure
        )
        return Rows(uniforms[0], uniforms[1], residuals.prod(axis=0), volatility[0]), failures


def _standing(model: str, attempts: list[Attempt]) -> ModelScore:
    if failures := tuple(each.failure for each in attempts if not each.path):
        return ModelScore(model, len(attempts), failures)
    path = CopulaPath.joined([each.path for each in attempts if each.path])
    return ModelScore(model, len(attempts), (), path, log_density=float(path.log_density.mean()))


def ranked(standings: Sequence[ModelScore]) -> tuple[ModelScore, ...]:
    scores = {s.model: s.path.log_density for s in standings if s.path}
    order = sorted(scores, key=lambda model: -scores[model].mean())

    def p_value(model: str, other: str) -> float | None:
        return diebold_mariano(scores[model], scores[other]) if other in scores else None

    by_name = {standing.model: standing for standing in standings}
    placed = (
        replace(
            by_name[model],
            rank=rank,
            gain=float((scores[model] - scores[BASELINE]).mean()) if BASELINE in scores else None,
            p_against_best=p_value(model, order[0]),
            p_against_default=p_value(model, DEFAULT),
        )
        for rank, model in enumerate(order, 1)
    )
    return (*placed, *(standing for standing in standings if not standing.path))
