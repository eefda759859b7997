"""One horizon's model through time: late bars, refits, and which fit serves when.

The *settled* model has seen every symbol's bars up to one time, and every fit due by then. It
depends on closed bars alone, so a live run and a backtest agree on it. While a symbol or a fit is
late, the *current* model is a copy of it, run on over whatever bars there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tailwatch_engine.fitting import RECALLED_HORIZONS, Fit, FitRequest, ModelSpec
from tailwatch_engine.history import History
from tailwatch_engine.model import Model
from tailwatch_engine.schedule import MIN_BARS_OF_NEW_LISTING, MIN_HORIZONS, Schedule
from tailwatch_engine.snapshot import Cause, FitStatus, Missing
from tailwatch_engine.times import DAY, HOUR, format_duration, round_down, round_up

_RETRY_AFTER = HOUR
_STOPPED_AFTER, _STOPPED_AFTER_BARS = DAY, 7


@dataclass(frozen=True)
class Refit:
    """A fit that has been asked for."""

    spec: ModelSpec
    symbols: tuple[str, ...]
    cutoff: int
    effective: int


@dataclass(frozen=True)
class TrackState:
    """With the bars and the two fits, this is all that a track is."""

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


class Track:
    def __init__(
        self, schedule: Schedule, spec: ModelSpec, symbols: Sequence[str], history: History
    ) -> None:
        self.schedule, self.history = schedule, history
        self.settled: Model | None = None
        self.serving: Fit | None = None
        self.coming: Fit | None = None  # made, but not yet in effect
        self.fit_request: FitRequest | None = None
        self.time: int | None = None  # that the settled model has reached
        self._spec, self._symbols = spec, tuple(symbols)
        self._closed = False  # whether `time`, if it ends a horizon, has been dealt with
        self._refit: Refit | None = None
        self._asked_for: tuple[str, ...] = ()
        self._next_cutoff = 0
        self._short: dict[str, int] = dict.fromkeys(symbols, 0)  # bars of those with too few
        self._born = 0
        self._joining: set[str] = set()  # new symbols, for whose history nothing waits
        self._outdated = False  # whether the model or its symbols have changed since the last fit
        self._successes = self._failures = 0
        self._last_failure = ""
        self._current: tuple[int, Model] | None = None  # at a revision of the history

    @property
    def fit_status(self) -> FitStatus:
        cutoff = self.serving.cutoff if self.serving else None
        return FitStatus(cutoff, self._successes, self._failures, self._last_failure)

    def accept(self, fit: Fit) -> None:
        if self.fit_request and self.fit_request.cutoff == fit.cutoff:
            self.coming, self.fit_request = fit, None

    def save(self) -> TrackState:
        return TrackState(
            self.schedule,
            self._spec,
            self._symbols,
            self.time,
            self._closed,
            self._refit,
            self._asked_for,
            self._next_cutoff,
            dict(self._short),
            self._born,
            frozenset(self._joining),
            self._outdated,
            self._last_failure,
        )

    def restore(self, state: TrackState, serving: Fit | None, coming: Fit | None) -> None:
        """Go back to a saved state, as if the settings had changed to today's just after it."""
        today = self._spec, self._symbols
        self._spec, self._symbols = state.spec, state.symbols
        self.time, self._closed = state.time, state.closed
        self._refit, self._asked_for = state.refit, state.asked_for
        self._next_cutoff, self._short, self._born = (
            state.next_cutoff,
            dict(state.short),
            state.born,
        )
        self._joining, self._outdated = set(state.joining), state.outdated
        self._last_failure = state.last_failure
        self.serving, self.coming = serving, coming
        self.settled = self.fit_request = None
        if self.time is not None:
            self._replay(self.time)
        self.reconfigure(*today)

    def reconfigure(self, spec: ModelSpec, symbols: Sequence[str]) -> None:
        """The fit that is serving goes on until one for the new model and symbols is ready."""
        self._joining |= set(symbols) - set(self._symbols)
        self._joining &= set(symbols)
        self._outdated |= spec != self._spec or not set(self._symbols) <= set(symbols)
        self._spec, self._symbols = spec, tuple(symbols)

    def refit_soon(self) -> None:
        """Bring the next cut-off forward, onto a grid that bounds how often this can happen."""
        if self.time is not None:
            soon = round_up(self.time + 1, self.schedule.shortest_refit_interval)
            self._next_cutoff = min(self._next_cutoff, soon)

    def revise(self, symbol: str, start: int) -> None:
        """Replay from the serving fit's cut-off, if a bar of a time already settled has changed.

        A fit whose own window holds that bar is made again.
        """
        if self.time is not None and start < self.time:
            self._replay(self.time)
            self._outdated |= symbol in self._short  # its history may only have been late
            cutoffs = [fit.cutoff for fit in (self.serving, self._refit) if fit]
            self._outdated |= any(0 < cutoff - start <= self.schedule.window for cutoff in cutoffs)

    def advance(self) -> Iterator[int]:
        """Settle as far as bars and fits allow, pausing at the end of each horizon."""
        known, horizon = self.history.known_through, self.schedule.horizon
        if self.time is None:
            self._joining.clear()
        elif self._joining and self._joining <= known.keys():
            self._joining.clear()
            self._outdated = True
        awaited = [symbol for symbol in self._symbols if symbol not in self._joining]
        if not awaited or any(symbol not in known for symbol in awaited):
            return
        target = min(known[symbol] for symbol in awaited)
        oldest = self.history.end - self.schedule.history
        if target < oldest:
            return
        if self.time is None or self.time < oldest:
            self._start_cold(round_down(target, horizon))
        assert self.time is not None
        if self.time > target:
            return
        if self._refit and not (self.coming or self.fit_request):
            self._request(self._refit)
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
        model, first = model.copy(), round_down(self.time, horizon) - RECALLED_HORIZONS * horizon
        for stop in range(max(time, first), self.time + 1, horizon):
            model.update(self.history.panel(model.symbols, time, stop))
            time = stop
            yield time, model

    def missing(self, model: Model | None) -> dict[str, Missing]:
        """The symbols for which this model of the track has no forecast, and why."""
        bar = self.schedule.bar
        idle = dict(zip(model.symbols, model.returns.age * bar, strict=True)) if model else {}
        gone = Missing(Cause.UNPRICED, "it is no longer watched")
        missing = {symbol: gone for symbol in idle if symbol not in self._symbols}
        for symbol in self._symbols:
            if symbol not in idle:
                missing[symbol] = self._why_unmodelled(symbol)
            elif idle[symbol] > max(_STOPPED_AFTER, _STOPPED_AFTER_BARS * bar):
                detail = f"{symbol} has not traded for {format_duration(int(idle[symbol]))}"
                missing[symbol] = Missing(Cause.STOPPED, detail)
        return missing

    def _why_unmodelled(self, symbol: str) -> Missing:
        if self.time is None or symbol in self._joining or self._outdated:
            return Missing(Cause.LOADING, "history is loading")
        if symbol in self._short:
            horizon = self.schedule.horizon
            held = self._short[symbol] * self.schedule.bar // horizon
            return Missing(
                Cause.SHORT_HISTORY,
                f"too little history: {symbol} has {held} of the {MIN_HORIZONS} horizons "
                f"of {format_duration(horizon)} that it needs",
            )
        if self.serving and symbol in self.serving.left_out:
            return Missing(Cause.FIT_FAILED, f"{symbol}: {self.serving.left_out[symbol]}")
        if self._refit or not self._last_failure:
            return Missing(Cause.LOADING, "the model is being fitted")
        return Missing(Cause.FIT_FAILED, f"the fit failed: {self._last_failure}")

    def _refit_between_closes(self, time: int) -> None:
        """A change of settings cannot wait for the end of a horizon, which may be a day away."""
        if self._refit and self.coming and self._refit.effective <= time:
            self._adopt(self.coming, time)
        if self._outdated and not self._joining and not self.fit_request:
            cutoff, self._outdated = round_down(time, self.schedule.horizon), False
            if eligible := self._survey(cutoff):
                self._ask(eligible, cutoff, effective=cutoff)

    def _start_cold(self, time: int) -> None:
        """Ask for the fit that would be serving now had the track always run, if there is one."""
        self.time, self._closed = time, False
        self.settled = self.serving = self._refit = self.coming = self.fit_request = None
        self._asked_for, self._next_cutoff, self._outdated = (), 0, False
        eligible = self._survey(time)
        cutoff = self.schedule.last_cutoff(time - self.schedule.delay, self._born)
        if eligible and self._survey(cutoff) == eligible:
            self._ask(eligible, cutoff, effective=time)
        self._survey(time)

    def _apply_fits(self, time: int) -> bool:
        """Adopt the fit that is due, and ask for the next. False while one is awaited."""
        while True:
            if self._refit and self._refit.effective <= time:
                if not self.coming:
                    return False
                self._adopt(self.coming, time)
            if self._refit or not self._plan(time):
                return True

    def _plan(self, time: int) -> bool:
        """Ask for a fit if one is due, or if a symbol has come of age."""
        if time < self._next_cutoff and not self._short:
            return False
        eligible = self._survey(time)
        newcomers = not set(eligible) <= set(self._asked_for)
        if not eligible or (time < self._next_cutoff and not newcomers):
            return False
        if newcomers or not self.serving:
            self._ask(eligible, time, effective=time)
        else:
            # After a cold start the cut-off that is due may lie a little in the past.
            recent = time - self.schedule.delay < self._next_cutoff
            cutoff = self._next_cutoff if recent else time
            self._ask(eligible, cutoff, effective=cutoff + self.schedule.delay)
        return True

    def _ask(self, symbols: tuple[str, ...], cutoff: int, effective: int) -> None:
        self._refit, self.coming = Refit(self._spec, symbols, cutoff, effective), None
        self._request(self._refit)
        self._asked_for = symbols
        self._next_cutoff = self.schedule.next_cutoff(cutoff, self._born)

    def _request(self, refit: Refit) -> None:
        panel = self.history.panel(refit.symbols, refit.cutoff - self.schedule.window, refit.cutoff)
        self.fit_request = FitRequest(
            refit.spec, self.schedule.horizon, refit.symbols, panel.trimmed()
        )

    def _adopt(self, fit: Fit, time: int) -> None:
        self._refit = self.coming = None
        # A fit that loses a symbol is worse than the last, until the last is a quarter window old.
        recent = self.serving and time - self.serving.cutoff < self.schedule.window // 4
        lost = [s for s in fit.left_out if recent and self.settled and s in self.settled.symbols]
        if fit.model and not lost:
            self._successes += 1
            self.serving, self._last_failure = fit, ""
            self._replay(time)
            return
        self._failures += 1
        self._last_failure = fit.failure or "; ".join(f"{s}: {fit.left_out[s]}" for s in lost)
        retry = round_up(time + _RETRY_AFTER, self.schedule.horizon)
        self._next_cutoff = min(self._next_cutoff, retry) if self._next_cutoff > time else retry

    def _replay(self, time: int) -> None:
        if self.serving and self.serving.model:
            self.settled, self._current = self.serving.model.copy(), None
            self.settled.update(self.history.panel(self.settled.symbols, self.serving.cutoff, time))

    def _survey(self, cutoff: int) -> tuple[str, ...]:
        """The symbols with enough bars for a fit at `cutoff`. Notes how short the others are."""
        schedule = self.schedule
        panel = self.history.panel(self._symbols, cutoff - schedule.window, cutoff)
        present = np.isfinite(panel.prices[:, :, 0])
        counts = present.sum(axis=0)
        needed = MIN_HORIZONS * schedule.horizon // schedule.bar
        if self._spec.name != "classic" and counts.max() >= needed:
            needed = min(needed, MIN_BARS_OF_NEW_LISTING)
        enough = counts >= needed
        self._short = {s: int(n) for s, n in zip(self._symbols, counts, strict=True) if n < needed}
        self._born = panel.start + schedule.bar * int(present.argmax(axis=0)[enough].max(initial=0))
        return tuple(symbol for symbol in self._symbols if symbol not in self._short)
