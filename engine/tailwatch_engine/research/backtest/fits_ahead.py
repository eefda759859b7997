"""Making a walk's fits before it asks for them, so that other processes can do that meanwhile."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import tee

import numpy as np

from tailwatch_engine.core.mapping import Mapper
from tailwatch_engine.core.times import round_up
from tailwatch_engine.data.bars import Bars
from tailwatch_engine.model.fitting import Fit, FitRequest, fit
from tailwatch_engine.monitor.config import MonitorConfig
from tailwatch_engine.monitor.replay import Replay


class FitsAhead:
    """Stands in for `fit` in a walk over one horizon.

    Scheduled fits can be foreseen, but not those that an alarm asks for, which are made on the
    spot. A fit made ahead is used only for a request equal to its own, bar for bar. So a wrong
    guess costs time, and can show the walk nothing of the future.
    """

    def __init__(
        self, config: MonitorConfig, bars: Mapping[str, Bars], start: int, end: int, mapper: Mapper
    ) -> None:
        self._foreseen, jobs = tee(_scheduled(config, bars, start, end))
        self._fits = mapper(fit, jobs)
        self._next = next(self._foreseen, None)

    def __call__(self, request: FitRequest) -> Fit:
        while self._next and self._next.cutoff <= request.cutoff:
            foreseen, made = self._next, next(self._fits)
            self._next = next(self._foreseen, None)
            if _same(foreseen, request):
                return made
        return fit(request)


def _scheduled(
    config: MonitorConfig, bars: Mapping[str, Bars], start: int, end: int
) -> Iterator[FitRequest]:
    """What a cold start would ask for, at the start and as each later fit takes effect."""
    (schedule,) = config.schedules
    bars = {symbol: bars[symbol].coarsen(schedule.bar) for symbol in config.symbols}
    firsts = [int(bars[symbol].starts[0]) for symbol in config.symbols]
    time = round_up(start, schedule.horizon)
    while time <= end:
        scout = Replay(config, bars)
        scout.show(time)
        yield from scout.monitor.fit_requests()
        born = max((first for first in firsts if first < time), default=time)
        time = schedule.next_cutoff(time - schedule.delay, born) + schedule.delay


def _same(a: FitRequest, b: FitRequest) -> bool:
    ours, theirs = (1 if each.panel.splits is None else each.panel.splits for each in (a, b))
    return (
        (a.panel.start, a.panel.seconds) == (b.panel.start, b.panel.seconds)
        and np.array_equal(a.panel.prices, b.panel.prices, equal_nan=True)
        and np.array_equal(ours, theirs)
        and replace(a, panel=b.panel) == b
    )
