"""Each fit in a worker process of its own, with a deadline."""

import asyncio
import contextlib
import gc
import logging
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from multiprocessing.connection import Connection
from types import ModuleType
from typing import TypeVar, cast

from tailwatch import heap
from tailwatch.challengers import Answer, Job, challenge
from tailwatch.rehearsal import rehearsals
from tailwatch_engine.errors import FitError
from tailwatch_engine.fitting import Fit, FitRequest, ModelName, fit
from tailwatch_engine.times import format_duration, format_time

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

# A fork shares the daemon's 200 MB of libraries. Only Linux's own are safe to fork.
_FORK = sys.platform == "linux"


class Fitter:
    """Workers are forked on the monitor's `thread`, so no kernel is running or loading then."""

    def __init__(self, thread: Executor, deadline: float) -> None:
        self._thread, self.deadline = thread, deadline

    async def fit(self, request: FitRequest) -> Fit:
        """A worker that dies or runs late gives a failed fit."""
        try:
            return await self._in_worker(partial(_fit, request))
        except FitError as error:
            return Fit(request.horizon, request.cutoff, None, str(error))

    async def challenge(self, job: Job) -> Answer:
        try:
            return await self._in_worker(partial(challenge, job))
        except FitError as error:
            return Answer(failure=str(error))

    async def compile_kernels(self, model: ModelName) -> None:
        """Fill the cache of compiled kernels, so that the daemon never holds a compiler's heap."""
        log.info("preparing the kernels; the very first start has to compile them")
        jobs = rehearsals(model)
        try:
            for job in jobs:
                await self._in_worker(job)
        except FitError as error:
            log.warning("the kernels were not compiled in advance: %s", error)
        else:  # once they are loaded here too, the first fit's worker shares them and needs no LLVM
            await asyncio.wrap_future(self._thread.submit(jobs[-1]))

    async def _in_worker(self, job: Callable[[], _Result]) -> _Result:
        context = (
            multiprocessing.get_context("fork") if _FORK else multiprocessing.get_context("spawn")
        )
        results, sender = context.Pipe(duplex=False)
        worker = context.Process(target=_work, args=(job, sender), daemon=True)
        try:
            with sender, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._thread.submit(heap.give_back)
                await asyncio.wrap_future(self._thread.submit(worker.start))
            async with asyncio.timeout(self.deadline):
                # The result is pickled only along this pipe, and never stored.
                result: _Result = await asyncio.to_thread(results.recv)
                return result
        except TimeoutError:
            raise FitError(f"it took over {self.deadline:g} s") from None
        except (OSError, EOFError) as error:
            raise FitError(f"its process gave no result ({type(error).__name__})") from None
        finally:
            if worker.pid:
                worker.kill()
                await asyncio.to_thread(worker.join)


class FitQueue:
    """The fits that the monitor awaits, one at a time; and while there are none, a challenger's."""

    def __init__(self, fitter: Fitter, changed: Callable[[], None]) -> None:
        self.fitter, self._changed = fitter, changed
        self.seconds: dict[int, float] = {}  # the latest, by horizon
        self._wanted: list[FitRequest] = []
        self._done: list[tuple[FitRequest, Fit]] = []
        self._challenge: Job | None = None
        self._answers: list[tuple[Job, Answer]] = []
        self._wake = asyncio.Event()

    def want(self, requests: list[FitRequest], challenge: Job | None) -> None:
        self._wanted, self._challenge = requests, challenge
        if requests or challenge:
            self._wake.set()

    def take_answers(self) -> list[tuple[Job, Answer]]:
        if self._answers:  # the job on offer is the one just answered
            self._challenge = None
        answers, self._answers = self._answers, []
        return answers

    def take(self) -> list[Fit]:
        """Less any whose request has since been replaced, as when late bars have come."""
        done, self._done = self._done, []
        fits = [fit for request, fit in done if _among(request, self._wanted)]
        self._wanted = [r for r in self._wanted if not _among(r, (asked for asked, _ in done))]
        return fits

    async def run(self) -> None:
        while True:
            # Only once the monitor has taken the last result. By then it has loaded the kernels,
            # which the next worker then shares.
            if self._done or self._answers or not (self._wanted or self._challenge):
                self._wake.clear()
                await self._wake.wait()
                continue
            if not self._wanted and (job := self._challenge):
                answer = await self.fitter.challenge(job)
                if answer.failure:
                    log.warning("the challenger %s failed: %s", job.entrant.model, answer.failure)
                self._answers.append((job, answer))
                self._changed()
                continue
            # The one that has waited longest in market time, so that none starves.
            request = min(self._wanted, key=lambda r: (r.cutoff, r.horizon))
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


def _work(job: Callable[[], object], results: Connection) -> None:
    gc.freeze()  # collecting the daemon's objects would copy every page of them
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all; the daemon decides
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    logging.captureWarnings(False)
    if _FORK:  # let go of the daemon's sockets
        os.closerange(3, results.fileno())
        os.closerange(results.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
    os.nice(5)
    with contextlib.suppress(BrokenPipeError):  # the daemon has been killed meanwhile
        results.send(job())
    os._exit(0)


def _fit(request: FitRequest) -> Fit:
    if request.spec.name == "classic":
        # `arch` and pandas import these if they can, and each is 30 MB that is never used.
        for unused in ("matplotlib", "pyarrow"):
            sys.modules.setdefault(unused, cast(ModuleType, None))
    return fit(request)
