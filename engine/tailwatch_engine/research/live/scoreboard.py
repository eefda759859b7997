"""Live challengers: other models of a pair, scored against the default on the same outcomes.

The `Scoreboard` only keeps rows and sums. All fitting is in `challenge`, a pure function for a
worker process. Each job fits afresh on the rows before those it scores, so every score is out of
sample, and a job that is lost costs nothing but time.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from tailwatch_engine.alarms.evaluator import outcome_of
from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.numeric import Floats
from tailwatch_engine.model.challenger_names import MOST_CHALLENGERS, check_model
from tailwatch_engine.model.fitting import Fit
from tailwatch_engine.research.challengers.rows import Rows
from tailwatch_engine.research.challengers.trials import FEWEST_ROWS, Trial, attempt
from tailwatch_engine.research.compare.ranking import WINDOW
from tailwatch_engine.risk.results import Forecast

MOST_WAITING = 250  # rows that a challenger may fall behind, before the oldest go unscored
REMEMBERED = 1_000  # rows in the running score


@dataclass(frozen=True)
class Challenger:
    model: str  # as `analyze compare` names it
    pair: tuple[str, str]
    horizon: int

    def __post_init__(self) -> None:
        check_model(self.model)
        if self.pair[0] == self.pair[1]:
            raise InputError(f"a pair needs two symbols, not {self.pair[0]} twice")


@dataclass(frozen=True)
class ChallengerForecast:
    """About the horizon that starts at `time`. A model leaves out what it does not have."""

    time: int
    rho: float | None = None
    rho_band: tuple[float, float] | None = None  # GPCC's 10% and 90% points
    high_regime: float | None = None  # the hidden Markov model's probability of the higher ρ


@dataclass(frozen=True)
class Score:
    challenger: Challenger
    rows: int  # in the running score
    gain: float | None  # mean log-density over the default's, in nats; None before the first row
    # None unless it is about the horizon now running, or the one before.
    prediction: ChallengerForecast | None
    failure: str  # empty unless the latest job failed


@dataclass(frozen=True, eq=False)
class ChallengerJob:
    challenger: Challenger
    time: int
    trial: Trial  # its last row stands in for the horizon that starts at `time`
    defaults: Floats  # the default's log-density of each row to be scored
    through: int  # how many live rows the pair had had


@dataclass(frozen=True)
class ChallengerResult:
    gains: tuple[float, ...] = ()
    prediction: ChallengerForecast | None = None
    failure: str = ""


def challenge(job: ChallengerJob) -> ChallengerResult:
    """Takes up to a few seconds, and may compile kernels: run it in a worker process."""
    result = attempt(job.trial)
    if not (path := result.path):
        return ChallengerResult(failure=result.failure)
    now = {name: float(values[-1]) for name, values in path.series().items()}
    band = (now["rho_low"], now["rho_high"]) if "rho_low" in now else None
    prediction = ChallengerForecast(job.time, now.get("rho"), band, now.get("high_regime"))
    return ChallengerResult(tuple((path.log_density[:-1] - job.defaults).tolist()), prediction)


@dataclass(eq=False)
class _Ledger:
    """One pair at one horizon."""

    # A row each: the two normal scores, the first's volatility, and the default's log-density.
    table: Floats
    live: int = 0  # rows ever added after the first fill
    time: int = 0  # of the latest forecast
    volatility: float = math.nan  # the first symbol's, in that forecast


@dataclass
class _Record:
    gains: deque[float] = field(default_factory=lambda: deque(maxlen=REMEMBERED))
    through: int = 0  # the live rows dealt with
    time: int = 0  # of the last job answered
    answer: ChallengerResult = field(default_factory=ChallengerResult)


class Scoreboard:
    """`observe` each closed forecast, run `next_job` through `challenge`, `accept`, and `read`.

    Its memory is bounded. It is not safe to call from two threads at once.
    """

    def __init__(self, challengers: Iterable[Challenger] = ()) -> None:
        self._records: dict[Challenger, _Record] = {}
        self._ledgers: dict[tuple[tuple[str, str], int], _Ledger] = {}
        self._last: dict[int, Forecast] = {}
        self.reconfigure(challengers)

    def reconfigure(self, challengers: Iterable[Challenger]) -> None:
        """Those that stay keep their scores. A newcomer is scored from the next close."""
        chosen = list(dict.fromkeys(challengers))
        if len(chosen) > MOST_CHALLENGERS:
            raise InputError(f"{len(chosen)} challengers are too many: {MOST_CHALLENGERS} at most")
        pairs = {(challenger.pair, challenger.horizon) for challenger in chosen}
        self._ledgers = {key: ledger for key, ledger in self._ledgers.items() if key in pairs}
        horizons = {challenger.horizon for challenger in chosen}
        self._last = {h: forecast for h, forecast in self._last.items() if h in horizons}
        records = {}
        for challenger in chosen:
            ledger = self._ledgers.get((challenger.pair, challenger.horizon))
            fresh = _Record(through=ledger.live if ledger else 0)
            records[challenger] = self._records.get(challenger, fresh)
        self._records = records

    def observe(self, forecast: Forecast, serving: Fit | None) -> None:
        """Take each forecast of `Monitor.advance`, with the fit that serves its horizon."""
        horizon, distribution = forecast.horizon, forecast.outlook and forecast.outlook.of_prices
        pairs = {challenger.pair for challenger in self._records if challenger.horizon == horizon}
        last = self._last.get(horizon)
        if not pairs or (last and forecast.time <= last.time):
            return
        self._last[horizon] = forecast
        outcome = outcome_of(last, forecast) if last else None
        for pair in pairs:
            ledger = self._ledgers.get((pair, horizon))
            if ledger and outcome and (columns := _columns(pair, outcome.distribution.symbols)):
                scores = outcome.scores[columns]
                if np.isfinite(scores).all():
                    default = float(outcome.distribution.copula.select(columns).log_density(scores))
                    row = [*scores, outcome.distribution.volatility[columns[0]], default]
                    ledger.table = np.vstack((ledger.table[1 - WINDOW - MOST_WAITING :], row))
                    ledger.live += 1
            if not ledger and (past := _past(pair, serving, forecast.time)) is not None:
                ledger = self._ledgers[pair, horizon] = _Ledger(past)
            if ledger and distribution and (columns := _columns(pair, distribution.symbols)):
                ledger.time = forecast.time
                ledger.volatility = float(distribution.volatility[columns[0]])

    def next_job(self) -> ChallengerJob | None:
        """For the challenger that has waited longest. It is offered again until it is accepted."""
        due = [
            (challenger, ledger)
            for challenger, record in self._records.items()
            if (ledger := self._ledgers.get((challenger.pair, challenger.horizon)))
            and ledger.time > record.time
            and len(ledger.table) >= FEWEST_ROWS
        ]
        if not due:
            return None
        challenger, ledger = min(due, key=lambda each: self._records[each[0]].time)
        behind = ledger.live - self._records[challenger].through
        waiting = min(behind, MOST_WAITING, len(ledger.table) - FEWEST_ROWS)
        coming = [0.0, 0.0, ledger.volatility, math.nan]
        x, y, volatility, defaults = np.vstack((ledger.table[-WINDOW - waiting :], coming)).T.copy()
        rows = Rows(special.ndtr(x), special.ndtr(y), x * y, volatility)
        fitted = len(x) - waiting - 1
        trial = Trial(challenger.model, rows, fitted, waiting + 1)
        return ChallengerJob(challenger, ledger.time, trial, defaults[fitted:-1], ledger.live)

    def accept(self, job: ChallengerJob, answer: ChallengerResult) -> None:
        """If the worker gave nothing, pass a result with a `failure`. Its rows are kept waiting."""
        record = self._records.get(job.challenger)
        ledger = self._ledgers.get((job.challenger.pair, job.challenger.horizon))
        if not (record and ledger) or job.time <= record.time or job.through > ledger.live:
            return
        record.time, record.answer = job.time, replace(answer, gains=())
        if not answer.failure and (new := job.through - record.through) > 0:
            record.gains.extend(answer.gains[-new:])
            record.through = job.through

    def read(self) -> tuple[Score, ...]:
        scores = []
        for challenger, record in self._records.items():
            gains, prediction = record.gains, record.answer.prediction
            last = self._last.get(challenger.horizon)
            if prediction and last and prediction.time < last.time - challenger.horizon:
                prediction = None
            gain = sum(gains) / len(gains) if gains else None
            scores.append(Score(challenger, len(gains), gain, prediction, record.answer.failure))
        return tuple(scores)


def _columns(pair: tuple[str, str], symbols: tuple[str, ...]) -> list[int]:
    return [symbols.index(symbol) for symbol in pair] if set(pair) <= set(symbols) else []


def _past(pair: tuple[str, str], fit: Fit | None, time: int) -> Floats | None:
    """The fit's own window, to learn from until there are live rows. None if it is of no use."""
    if not (fit and fit.model and fit.outcomes is not None and fit.cutoff <= time):
        return None
    if not (columns := _columns(pair, fit.model.symbols)):
        return None
    scores = fit.outcomes[:, columns]
    scores = scores[np.isfinite(scores).all(axis=1)][-WINDOW:]
    return np.column_stack((scores, np.full_like(scores, np.nan)))
