"""When one horizon's next fit is asked for, and when it takes effect."""

from dataclasses import dataclass

from tailwatch_engine.core.times import HOUR, round_down, round_up
from tailwatch_engine.data.history import History
from tailwatch_engine.model.fitting import Fit, FitRequest, ModelSpec
from tailwatch_engine.model.rolling.eligibility import eligibility
from tailwatch_engine.model.rolling.schedule import Schedule

_RETRY_AFTER = HOUR


@dataclass(frozen=True)
class Refit:
    """A fit that has been asked for."""

    spec: ModelSpec
    symbols: tuple[str, ...]
    cutoff: int
    effective: int


@dataclass
class RefitScheduler:
    """At most one refit is pending at a time. It is `request`ed, and then `coming`."""

    schedule: Schedule
    history: History
    spec: ModelSpec
    symbols: tuple[str, ...]
    short: dict[str, int]  # the symbols with too few bars, and how many they have
    pending: Refit | None = None
    request: FitRequest | None = None
    coming: Fit | None = None  # made, but not yet in effect
    asked_for: tuple[str, ...] = ()  # the symbols of the latest request
    next_cutoff: int = 0
    born: int = 0  # as in `Eligibility`
    outdated: bool = False  # whether the model or its symbols have changed since the last fit

    def accept(self, fit: Fit) -> None:
        if self.request and self.request.cutoff == fit.cutoff:
            self.coming, self.request = fit, None

    def is_due(self, time: int) -> bool:
        return bool(self.pending and self.pending.effective <= time)

    def take(self) -> Fit | None:
        """The pending fit if it has been made, which then is pending no more."""
        fit = self.coming
        if fit:
            self.pending = self.coming = None
        return fit

    def start_cold(self, time: int) -> None:
        """Ask for the fit that would be serving now had the model always run, if there is one."""
        self.pending = self.coming = self.request = None
        self.asked_for, self.next_cutoff, self.outdated = (), 0, False
        eligible = self._eligible(time)
        cutoff = self.schedule.last_cutoff(time - self.schedule.delay, self.born)
        if eligible and self._eligible(cutoff) == eligible:
            self._ask(eligible, cutoff, effective=time)
        self._eligible(time)

    def repeat_lost_request(self) -> None:
        """A request is not part of a checkpoint, so after a restart it is made again."""
        if self.pending and not (self.coming or self.request):
            self._request(self.pending)

    def ask_if_due(self, time: int, *, has_fit: bool) -> bool:
        """Ask for a fit if a cut-off has passed, or a symbol has gained enough history."""
        if time < self.next_cutoff and not self.short:
            return False
        eligible = self._eligible(time)
        newcomers = not set(eligible) <= set(self.asked_for)
        if not eligible or (time < self.next_cutoff and not newcomers):
            return False
        if newcomers or not has_fit:
            self._ask(eligible, time, effective=time)
        else:
            # After a cold start the cut-off that is due may lie a little in the past.
            recent = time - self.schedule.delay < self.next_cutoff
            cutoff = self.next_cutoff if recent else time
            self._ask(eligible, cutoff, effective=cutoff + self.schedule.delay)
        return True

    def ask_if_outdated(self, time: int) -> None:
        if self.outdated and not self.request:
            cutoff, self.outdated = round_down(time, self.schedule.horizon), False
            if eligible := self._eligible(cutoff):
                self._ask(eligible, cutoff, effective=cutoff)

    def bring_forward(self, time: int) -> None:
        """Move the next cut-off earlier, onto a grid that limits how often this can happen."""
        soon = round_up(time + 1, self.schedule.shortest_refit_interval)
        self.next_cutoff = min(self.next_cutoff, soon)

    def retry_after_failure(self, time: int) -> None:
        retry = round_up(time + _RETRY_AFTER, self.schedule.horizon)
        self.next_cutoff = min(self.next_cutoff, retry) if self.next_cutoff > time else retry

    def _ask(self, symbols: tuple[str, ...], cutoff: int, effective: int) -> None:
        self.pending, self.coming = Refit(self.spec, symbols, cutoff, effective), None
        self._request(self.pending)
        self.asked_for = symbols
        self.next_cutoff = self.schedule.next_cutoff(cutoff, self.born)

    def _request(self, refit: Refit) -> None:
        panel = self.history.panel(refit.symbols, refit.cutoff - self.schedule.window, refit.cutoff)
        self.request = FitRequest(refit.spec, self.schedule.horizon, refit.symbols, panel.trimmed())

    def _eligible(self, cutoff: int) -> tuple[str, ...]:
        """It also updates `short` and `born`."""
        found = eligibility(self.history, self.schedule, self.spec, self.symbols, cutoff)
        self.short, self.born = found.short, found.born
        return found.symbols
