"""The fits that the monitor awaits, one at a time; and while there are none, a challenger's."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Set

from tailwatch.workers.fitter import Fitter
from tailwatch_engine.core.times import format_duration, format_time
from tailwatch_engine.model.fitting import Fit, FitRequest
from tailwatch_engine.research.live.scoreboard import ChallengerJob, ChallengerResult

log = logging.getLogger(__name__)


class FitQueue:
    def __init__(self, fitter: Fitter, changed: Callable[[], None]) -> None:
        self.fitter, self._changed = fitter, changed
        self.seconds: dict[int, float] = {}  # the latest, by horizon
        self._wanted: list[FitRequest] = []
        self._done: list[tuple[FitRequest, Fit]] = []
        self._served: Set[int] = set()
        self._challenge: ChallengerJob | None = None
        self._answers: list[tuple[ChallengerJob, ChallengerResult]] = []
        self._wake = asyncio.Event()

    def want(
        self, requests: list[FitRequest], challenge: ChallengerJob | None, served: Set[int]
    ) -> None:
        """`served` are the horizons that have a fit already."""
        self._wanted, self._challenge, self._served = requests, challenge, served
        if requests or challenge:
            self._wake.set()

    def take_answers(self) -> list[tuple[ChallengerJob, ChallengerResult]]:
        if self._answers:  # the job on offer is the one just answered
            self._challenge = None
        answers, self._answers = self._answers, []
        return answers

    def take(self) -> list[Fit]:
        """The finished fits, less any whose request has been replaced, as after late bars."""
        done, self._done = self._done, []
        fits = [fit for request, fit in done if _among(request, self._wanted)]
        self._wanted = [r for r in self._wanted if not _among(r, (asked for asked, _ in done))]
        return fits

    async def run(self) -> None:
        while True:
            # Wait until the monitor has taken the last result, which may change what it wants.
            if self._done or self._answers or not (self._wanted or self._challenge):
                self._wake.clear()
                await self._wake.wait()
                continue
            if not self._wanted and (job := self._challenge):
                answer = await self.fitter.challenge(job)
                if answer.failure:
                    log.warning(
                        "the challenger %s failed: %s", job.challenger.model, answer.failure
                    )
                self._answers.append((job, answer))
                self._changed()
                continue
            # First those with no fit, shortest first. Then the one that has waited longest in
            # market time, so that none starves.
            request = min(
                self._wanted, key=lambda r: (r.cutoff * (r.horizon in self._served), r.horizon)
            )
            began = time.monotonic()
            fit = await self.fitter.fit(request)
            self.seconds[fit.horizon] = time.monotonic() - began
            self._done.append((request, fit))
            self._log(fit)
            self._changed()

    def _log(self, fit: Fit) -> None:
        name = f"the {format_duration(fit.horizon)} fit through {format_time(fit.cutoff)}"
        for symbol, why in fit.left_out.items():
            log.warning("%s leaves out %s: %s", name, symbol, why)
        for symbol in fit.integrated:
            log.warning("in %s, %s has a persistence of 1: a shock never fades", name, symbol)
        if fit.model:
            log.info("%s took %.1f s", name, self.seconds[fit.horizon])
        else:
            log.warning("%s failed: %s", name, fit.failure)


def _among(request: FitRequest, requests: Iterable[FitRequest]) -> bool:
    return any(request is other for other in requests)
