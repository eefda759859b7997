"""One horizon's model through time: stepping it over bars, late ones too, and changing its fit.

The *settled* model has seen every symbol's bars up to one time, and every fit due by then. It
depends on closed bars alone, so a live run and a backtest agree on it. While a symbol or a fit is
late, the *current* model is a copy of it, stepped on over whatever bars there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tailwatch_engine.core.missing import Cause, Missing
from tailwatch_engine.core.times import DAY, format_duration, round_down
from tailwatch_engine.data.history import History
from tailwatch_engine.model.fitting import BACKCAST_HORIZONS, Fit, ModelSpec
from tailwatch_engine.model.joint_model import Model
from tailwatch_engine.model.rolling.eligibility import too_little_history
from tailwatch_engine.model.rolling.refits import Refit, RefitScheduler
from tailwatch_engine.model.rolling.schedule import Schedule

_STOPPED_AFTER, _STOPPED_AFTER_BARS = DAY, 7


@dataclass(frozen=True)
class FitStatus:
    cutoff: int | None  # of the fit that is serving
    successes: int
    failures: int
    last_failure: str  # empty unless the latest fit failed


@dataclass(frozen=True)
class RollingModelState:
    """With the bars and the two fits, this is all that a rolling model needs to resume."""

    schedule: Schedule
    spec: ModelSpec
    symbols: tuple[str, ...]
    time: int | None
    closed: bool
    refit: Refit | None
    asked_for: tuple[str, ...]
    next_cutoff: int
    short: dict[str, int]
    born: int
    joining: frozenset[str]
    outdated: bool
    last_failure: str


class RollingModel:
    def __init__(
        self, schedule: Schedule, spec: ModelSpec, symbols: Sequence[str], history: History
    ) -> None:
        self.schedule, self.history = schedule, history
        self.refits = RefitScheduler(
            schedule, history, spec, tuple(symbols), short=dict.fromkeys(symbols, 0)
        )
        self.settled: Model | None = None
        self.serving: Fit | None = None
        self.time: int | None = None  # that the settled model has reached
        self._closed = False  # whether `time`, if it ends a horizon, has been dealt with
        self._joining: set[str] = set()  # new symbols, for whose history nothing waits
        self._successes = self._failures = 0
        self._last_failure = ""
        self._current: tuple[int, Model] | None = None  # at a revision of the history

    @property
    def fit_status(self) -> FitStatus:
        cutoff = self.serving.cutoff if self.serving else None
        return FitStatus(cutoff, self._successes, self._failures, self._last_failure)

    def save(self) -> RollingModelState:
        refits = self.refits
        return RollingModelState(
            self.schedule,
            refits.spec,
            refits.symbols,
            self.time,
            self._closed,
            refits.pending,
            refits.asked_for,
            refits.next_cutoff,
            dict(refits.short),
            refits.born,
            frozenset(self._joining),
            refits.outdated,
            self._last_failure,
        )

    def restore(self, state: RollingModelState, serving: Fit | None, coming: Fit | None) -> None:
        """Go back to a saved state, as if the settings had changed to today's just after it."""
        today = self.refits.spec, self.refits.symbols
        self.refits = RefitScheduler(
            self.schedule,
            self.history,
            state.spec,
            state.symbols,
            short=dict(state.short),
            pending=state.refit,
            coming=coming,
            asked_for=state.asked_for,
            next_cutoff=state.next_cutoff,
            born=state.born,
            outdated=state.outdated,
        )
        self.time, self._closed, self._joining = state.time, state.closed, set(state.joining)
        self.serving, self.settled, self._last_failure = serving, None, state.last_failure
        if self.time is not None:
            self._replay(self.time)
        self.reconfigure(*today)

    def reconfigure(self, spec: ModelSpec, symbols: Sequence[str]) -> None:
        """The fit that is serving goes on until one for the new model and symbols is ready."""
        refits = self.refits
        self._joining |= set(symbols) - set(refits.symbols)
        self._joining &= set(symbols)
        refits.outdated |= spec != refits.spec or not set(refits.symbols) <= set(symbols)
        refits.spec, refits.symbols = spec, tuple(symbols)

    def revise(self, symbol: str, start: int) -> None:
        """Replay from the serving fit's cut-off, if a bar of a time already settled has changed.

        A fit whose own window holds that bar is made again.
        """
        refits = self.refits
        if self.time is not None and start < self.time:
            self._replay(self.time)
            refits.outdated |= symbol in refits.short  # its history may only have been late
            cutoffs = [fit.cutoff for fit in (self.serving, refits.pending) if fit]
            refits.outdated |= any(0 < cutoff - start <= self.schedule.window for cutoff in cutoffs)

    def advance(self) -> Iterator[int]:
        """Settle as far as bars and fits allow, pausing at the end of each horizon."""
        known, horizon = self.history.known_through, self.schedule.horizon
        if self.time is None:
            self._joining.clear()
        elif self._joining and self._joining <= known.keys():
            self._joining.clear()
            self.refits.outdated = True
        awaited = [symbol for symbol in self.refits.symbols if symbol not in self._joining]
        if not awaited or any(symbol not in known for symbol in awaited):
            return
        target = min(known[symbol] for symbol in awaited)
        oldest = self.history.end - self.schedule.history
        if target < oldest:
            return
        if self.time is None or self.time < oldest:
            self.time, self._closed = round_down(target, horizon), False
            self.settled = self.serving = None
            self.refits.start_cold(self.time)
        if self.time > target:
            return
        self.refits.repeat_lost_request()
        if self._closed:
            self._refit_between_closes(self.time)
        while True:
            if not self._closed:
                if not self._apply_fits(self.time):
                    return
                self._closed = True
                yield self.time
            if self.time >= target:
                return
            stop = min(target, round_down(self.time, horizon) + horizon)
            if self.settled:
                self.settled.update(self.history.panel(self.settled.symbols, self.time, stop))
            self.time, self._closed = stop, stop % horizon != 0

    def current(self) -> Model | None:
        """The model at the latest close that any symbol has reached."""
        if not self.settled or self.time is None or self.time == self.history.end:
            return self.settled
        key = self.history.revision
        if not self._current or self._current[0] != key:
            model = self.settled.copy()
            model.update(self.history.panel(model.symbols, self.time, self.history.end))
            self._current = key, model
        return self._current[1]

    def rewind(self) -> Iterator[tuple[int, Model]]:
        """The serving fit's model at the end of each recent horizon, up to the settled time."""
        if not (self.serving and self.serving.earlier and self.time):
            return
        (time, model), horizon = self.serving.earlier, self.schedule.horizon
        model, first = model.copy(), round_down(self.time, horizon) - BACKCAST_HORIZONS * horizon
        for stop in range(max(time, first), self.time + 1, horizon):
            model.update(self.history.panel(model.symbols, time, stop))
            time = stop
            yield time, model

    def missing(self, model: Model | None) -> dict[str, Missing]:
        """The symbols for which the settled or the current model has no forecast, and why."""
        bar, symbols = self.schedule.bar, self.refits.symbols
        idle = (
            dict(zip(model.symbols, (model.returns.age * bar).tolist(), strict=True))
            if model
            else {}
        )
        gone = Missing(Cause.UNPRICED, "it is no longer watched")
        missing = {symbol: gone for symbol in idle if symbol not in symbols}
        for symbol in symbols:
            if symbol not in idle:
                missing[symbol] = self._why_unmodelled(symbol)
            elif idle[symbol] > max(_STOPPED_AFTER, _STOPPED_AFTER_BARS * bar):
                detail = f"{symbol} has not traded for {format_duration(int(idle[symbol]))}"
                missing[symbol] = Missing(Cause.STOPPED, detail)
        return missing

    def _why_unmodelled(self, symbol: str) -> Missing:
        refits = self.refits
        if self.time is None or symbol in self._joining or refits.outdated:
            return Missing(Cause.LOADING, "history is loading")
        if symbol in refits.short:
            return too_little_history(symbol, refits.short[symbol], self.schedule)
        if self.serving and symbol in self.serving.left_out:
            return Missing(Cause.FIT_FAILED, f"{symbol}: {self.serving.left_out[symbol]}")
        if refits.pending or not self._last_failure:
            return Missing(Cause.LOADING, "the model is being fitted")
        return Missing(Cause.FIT_FAILED, f"the fit failed: {self._last_failure}")

    def _refit_between_closes(self, time: int) -> None:
        """A change of settings cannot wait for the end of a horizon, which may be a day away."""
        if self.refits.is_due(time) and (fit := self.refits.take()):
            self._adopt(fit, time)
        if not self._joining:
            self.refits.ask_if_outdated(time)

    def _apply_fits(self, time: int) -> bool:
        """Adopt the fit that is due, and ask for the next. False while one is awaited."""
        refits = self.refits
        while True:
            if refits.is_due(time):
                if not (fit := refits.take()):
                    return False
                self._adopt(fit, time)
            if refits.pending or not refits.ask_if_due(time, has_fit=bool(self.serving)):
                return True

    def _adopt(self, fit: Fit, time: int) -> None:
        # A fit that loses a symbol is refused, until the serving one is a quarter of a window old.
        recent = self.serving and time - self.serving.cutoff < self.schedule.window // 4
        lost = [s for s in fit.left_out if recent and self.settled and s in self.settled.symbols]
        if fit.model and not lost:
            self._successes += 1
            self.serving, self._last_failure = fit, ""
            self._replay(time)
            return
        self._failures += 1
        self._last_failure = fit.failure or "; ".join(f"{s}: {fit.left_out[s]}" for s in lost)
        self.refits.retry_after_failure(time)

    def _replay(self, time: int) -> None:
        if self.serving and self.serving.model:
            self.settled, self._current = self.serving.model.copy(), None
            self.settled.update(self.history.panel(self.settled.symbols, self.serving.cutoff, time))
