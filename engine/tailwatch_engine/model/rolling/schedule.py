"""Which bars a horizon uses, how many, and when its model is refitted. All in exchange time."""

from dataclasses import dataclass

from tailwatch_engine.core.errors import InputError
from tailwatch_engine.core.times import DAY, HOUR, MINUTE, format_duration, round_down, round_up
from tailwatch_engine.model.fitting import MIN_HORIZONS

# Under the pooled models a new listing borrows the others' parameters, and needs only this many.
MIN_BARS_OF_NEW_LISTING = 200

_BAR_SIZES = (HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE)
_LEAST_BARS_A_HORIZON = 5
_WINDOW_HORIZONS, _WINDOW_BARS = 6_000, 24_000
_LONGEST_REFIT_HORIZONS, _LONGEST_REFIT = 256, 32 * DAY
_FIT_TIME = 10 * MINUTE


def bar_for(horizon: int, finest_bar: int) -> int:
    """5m from 1m bars, 1h from 5m, 24h from 1h; or the finest bars, where those are coarser."""
    if horizon % finest_bar:
        relation = "finer than" if horizon < finest_bar else "not a multiple of"
        raise InputError(
            f"a horizon of {format_duration(horizon)} is {relation} "
            f"the {format_duration(finest_bar)} bars"
        )
    for size in _BAR_SIZES:
        fits = horizon % size == 0 and horizon >= _LEAST_BARS_A_HORIZON * size
        if fits and size % finest_bar == 0:
            return size
    return finest_bar


@dataclass(frozen=True)
class Schedule:
    horizon: int
    bar: int

    @property
    def window(self) -> int:
        """The seconds of history that a fit sees, at most."""
        usual = min(_WINDOW_HORIZONS * self.horizon, _WINDOW_BARS * self.bar)
        return round_up(max(usual, 2 * MIN_HORIZONS * self.horizon), self.horizon)

    @property
    def delay(self) -> int:
        """From a fit's cut-off to when it takes effect."""
        return round_up(_FIT_TIME, self.horizon)

    @property
    def history(self) -> int:
        """The seconds of bars with which a cold start equals a run that never stopped."""
        return self.window + self.refit_interval(self.window) + self.delay + self.horizon

    @property
    def shortest_refit_interval(self) -> int:
        """Between the refits that alarms ask for: a sixteenth of the longest."""
        return max(self.refit_interval(self.window) // 16, self.horizon)

    def refit_interval(self, age: int) -> int:
        """A power of two horizons, up to an eighth of the youngest symbol's history."""
        longest = min(age // 8, _LONGEST_REFIT_HORIZONS * self.horizon, _LONGEST_REFIT)
        return self.horizon << max(longest // self.horizon, 1).bit_length() - 1

    def last_cutoff(self, time: int, born: int) -> int:
        """The latest cut-off at or before `time`, if the youngest history began at `born`."""
        return self._search(round_down(time, self.horizon), -self.horizon, born)

    def next_cutoff(self, time: int, born: int) -> int:
        return self._search(round_down(time, self.horizon) + self.horizon, self.horizon, born)

    def _search(self, time: int, step: int, born: int) -> int:
        while time % self.refit_interval(min(time - born, self.window)):
            time += step
        return time
