"""A backtest's statistics. One that the data cannot give is None, or is left out with a note."""

from dataclasses import dataclass, field

import numpy as np

from tailwatch_engine.core.errors import FitError
from tailwatch_engine.core.numeric import Floats, Ints, floats
from tailwatch_engine.core.times import format_time
from tailwatch_engine.research.backtest import baselines, var_tests
from tailwatch_engine.research.backtest.copula_checks import CopulaCheck, check_copula
from tailwatch_engine.research.backtest.hedging import PolicyVerdict
from tailwatch_engine.research.backtest.outcome import Result, outcome_of
from tailwatch_engine.research.backtest.walk import Backtest, Conditional

LARGE_FALL = -0.02


@dataclass(frozen=True)
class Comparison:
    """A model's mean losses, and the p-values that they equal Tailwatch's."""

    model: str
    breach_rate: float
    quantile_loss: float
    quantile_loss_p: float | None
    fissler_ziegel_loss: float | None
    fissler_ziegel_p: float | None


@dataclass(frozen=True)
class LevelVerdict:
    confidence: float
    observations: int
    breaches: int
    breach_rate: float
    kupiec_p: float
    christoffersen_p: float | None
    traffic_light: str
    realised_shortfall: float | None  # the mean loss over the breaches
    predicted_shortfall: float | None  # the mean CVaR over them
    tail_ratio: float | None  # the mean of their ratio
    shortfall_p: float | None
    loss_ratio: float | None  # the quantile loss over GARCH-t's
    comparisons: list[Comparison]


@dataclass(frozen=True)
class ConditionalVerdict:
    """How often the other symbols' real moves came in under each quantile."""

    when: str
    observations: int
    under_p05: float
    under_median: float
    under_p95: float


@dataclass(frozen=True)
class Verdict:
    model: str
    horizon_seconds: int
    start: str
    end: str
    forecasts: int
    skipped: int
    risk: list[LevelVerdict]
    copula: CopulaCheck | None
    conditional: list[ConditionalVerdict]
    notes: list[str]
    hedging: PolicyVerdict | None = None
    also: dict[str, list[LevelVerdict]] = field(default_factory=dict)  # further books', by name
    outcome: Result = "too_short"  # of the first book
    summary: str = ""  # that, and why, in a sentence


@dataclass(frozen=True)
class Scored:
    """The forecasts whose outcome is known. Each model's has shape (2, confidences, forecasts)."""

    times: Ints
    losses: Floats
    models: dict[str, Floats]
    notes: list[str]


def score(test: Backtest) -> Scored:
    config, known = test.config, np.isfinite(test.losses)
    times, losses = np.array(test.times)[known], floats(test.losses)[known]
    models: dict[str, Floats] = {config.model: floats(test.figures).T[:, :, known]}
    notes = []
    if not len(times):
        notes.append("No forecast's horizon ends within the data, so there are no statistics.")
    elif test.history:
        notes.append("The baselines are left out, as they need a book that does not change.")
        if (np.diff(times) < config.horizons[0]).any():
            notes.append("Some forecasts' horizons overlap, so the p-values are too small.")
    elif not config.portfolios[0].is_linear:
        notes.append("The baselines are left out, as they cannot value options.")
    else:
        models |= _baselines(test, times, notes)
    return Scored(times, losses, models, notes)


def _baselines(test: Backtest, times: Ints, notes: list[str]) -> dict[str, Floats]:
    """Each is fitted to the book's past returns on its gross notional, and scaled back."""
    realised, portfolio = test.realised, test.config.portfolios[0]
    held = [realised.symbols.index(symbol) for symbol in portfolio.symbols]
    known = np.isfinite(realised.moves[:, held]).all(axis=1)
    prices, moves = realised.prices[:-1][known][:, held], realised.moves[known][:, held]
    dollars = np.zeros_like(prices)
    for position in portfolio.positions:
        column = portfolio.symbols.index(position.symbol)
        dollars[:, column] += position.size * prices[:, column] + position.notional
    gross = np.abs(dollars).sum(axis=1)
    gross[gross == 0] = 1.0
    returns = (dollars * moves).sum(axis=1) / gross
    rows = realised.starts[known].searchsorted(times)
    if rows[0] < baselines.MIN_RETURNS:
        notes.append(
            f"The baselines need {baselines.MIN_RETURNS} returns before the first forecast."
        )
        return {}
    found = {}
    for name, baseline in baselines.BASELINES.items():
        try:
            figures = baseline(returns, int(rows[0]), 1 - floats(test.config.confidences))
            found[name] = figures[:, :, rows - rows[0]] * gross[rows]
        except FitError as error:
            notes.append(f"The {name} baseline is left out: {error}.")
    return found


def judge(test: Backtest, scored: Scored) -> Verdict:
    config, notes = test.config, list(scored.notes)
    if test.first_skipped:
        time, missing = test.first_skipped
        notes.append(
            f"{test.skipped:,} forecasts are missing. At {format_time(time)}: {missing.detail}."
        )
    notes += [f"{each}." for each in test.realised.breaks]
    notes += [f"A proxy stood in for {s} in {n:,} forecasts." for s, n in test.proxied.items()]
    if test.failed_fits:
        notes.append(f"{test.failed_fits} fits failed; the last good one served in their place.")
    known = [
        (distribution, moves)
        for time, distribution in zip(test.times, test.distributions, strict=True)
        if (moves := test.realised.after(time)) is not None
        and distribution.symbols == test.realised.symbols
        and np.isfinite(moves).all()
    ]
    falls = [row for row in test.conditionals if row.given_move < LARGE_FALL]
    groups = {"always": test.conditionals, f"after a fall of over {-LARGE_FALL:.0%}": falls}
    figures = scored.models[config.model]
    outcome = outcome_of(
        scored.times, scored.losses, figures, config.confidences, config.horizons[0]
    )
    return Verdict(
        config.model,
        config.horizons[0],
        format_time(test.times[0]),
        format_time(test.times[-1]),
        len(test.times),
        test.skipped,
        _levels(scored, config.confidences),
        check_copula([distribution for distribution, _ in known], [moves for _, moves in known]),
        list(filter(None, (_conditional(when, rows) for when, rows in groups.items()))),
        notes,
        also={
            each.config.portfolios[0].name: _levels(score(each), config.confidences)
            for each in test.others
        },
        outcome=outcome.result,
        summary=str(outcome),
    )


def _levels(scored: Scored, confidences: tuple[float, ...]) -> list[LevelVerdict]:
    return [_level(scored, i, c) for i, c in enumerate(confidences) if len(scored.times)]


def _mean(values: Floats) -> float | None:
    return float(values.mean()) if len(values) and np.isfinite(values).all() else None


def _level(scored: Scored, index: int, confidence: float) -> LevelVerdict:
    loss, tail = scored.losses, 1 - confidence
    figures = {name: both[:, index] for name, both in scored.models.items()}
    pinball = {name: var_tests.quantile_loss(loss, both[0], tail) for name, both in figures.items()}
    joint = {
        name: var_tests.fissler_ziegel_loss(loss, both[0], both[1], tail)
        for name, both in figures.items()
    }
    own = next(iter(figures))
    var, cvar = figures[own]
    breaches = loss > var
    ratios = var_tests.tail_ratios(loss, var, cvar)
    return LevelVerdict(
        confidence,
        len(loss),
        int(breaches.sum()),
        float(breaches.mean()),
        var_tests.kupiec(breaches, tail),
        var_tests.christoffersen(breaches),
        var_tests.traffic_light(breaches, tail),
        _mean(loss[breaches]),
        _mean(cvar[breaches]),
        _mean(ratios),
        var_tests.shortfall_test(ratios),
        float(pinball[own].mean() / pinball["garch-t"].mean()) if "garch-t" in pinball else None,
        [
            Comparison(
                name,
                float((loss > both[0]).mean()),
                float(pinball[name].mean()),
                var_tests.diebold_mariano(pinball[own], pinball[name]),
                _mean(joint[name]),
                var_tests.diebold_mariano(joint[own], joint[name]),
            )
            for name, both in figures.items()
        ],
    )


def _conditional(when: str, rows: list[Conditional]) -> ConditionalVerdict | None:
    under = [
        [row.realised < edge for edge in (row.range.p05, row.range.median, row.range.p95)]
        for row in rows
        if np.isfinite(row.realised)
    ]
    return ConditionalVerdict(when, len(under), *np.mean(under, axis=0).tolist()) if under else None
