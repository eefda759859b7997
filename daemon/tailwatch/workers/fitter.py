"""The daemon's jobs for its worker process, each with a deadline."""

import logging
from functools import partial

from tailwatch.workers.process import Worker, WorkerError
from tailwatch.workers.warm_up import warm_up
from tailwatch_engine.model.fitting import Fit, FitRequest, ModelName, fit
from tailwatch_engine.research.live.scoreboard import ChallengerJob, ChallengerResult, challenge

log = logging.getLogger(__name__)


class Fitter:
    def __init__(self, deadline: float) -> None:
        self.deadline, self._worker = deadline, Worker()

    async def fit(self, request: FitRequest) -> Fit:
        """A worker that dies or runs late gives a failed fit."""
        try:
            return await self._worker.run(partial(fit, request), self.deadline)
        except WorkerError as error:
            return Fit(request.horizon, request.cutoff, None, str(error))

    async def challenge(self, job: ChallengerJob) -> ChallengerResult:
        try:
            return await self._worker.run(partial(challenge, job), self.deadline)
        except WorkerError as error:
            return ChallengerResult(failure=str(error))

    async def compile_kernels(self, model: ModelName) -> None:
        """Fill the cache of compiled kernels, so that no refresh has to wait for the compiler."""
        log.info("preparing the kernels; the very first start has to compile them")
        try:
            await self._worker.run(partial(warm_up, model), self.deadline, is_urgent=True)
        except WorkerError as error:
            log.warning("the kernels were not compiled in advance: %s", error)

    async def close(self) -> None:
        await self._worker.stop()
