"""Where batch studies do their work: in this process, in a pool of processes, or on Dask.

Jobs are pure functions of their arguments, which travel with them. So workers need no shared disk,
a lost job is simply run again, and the results are the same wherever they are computed.
"""

import multiprocessing
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from functools import partial
from importlib.metadata import version
from itertools import islice
from typing import Any, Protocol

from tailwatch.workers import process
from tailwatch_engine.core.errors import InputError, TailwatchError
from tailwatch_engine.core.mapping import Job, Mapper, Result

JOB_DEADLINE = 900.0  # seconds; a job is one fit

_CONNECT_DEADLINE = 10.0
_QUEUED_PER_WORKER = 8
_MOST_RESTARTS = 3


class _Future(Protocol):
    def result(self, timeout: float) -> Any: ...


@contextmanager
def open_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Mapper]:
    """By default a process for each core. With one worker, it is the built-in `map`."""
    if scheduler is not None and workers is not None:
        raise InputError("give --workers or --scheduler, not both")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler: the address is empty")
    if workers is not None and workers < 1:
        raise InputError(f"--workers: it must be at least 1, not {workers}")
    count = workers or _cores()
    if scheduler is None and count == 1:
        yield map
        return
    with closing(_Processes(count) if scheduler is None else _Cluster(scheduler)) as pool:
        yield pool.map


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _start_worker() -> None:
    process.follow_parent()
    process.lower_priority()


def _run(pickled: bytes) -> Any:
    function, job = pickle.loads(pickled)
    return function(job)


def _in_order(submit: Callable[[Job], _Future], jobs: Iterable[Job], workers: int) -> Iterator[Any]:
    """Keeps a bounded number of jobs under way, and gives their results in order."""
    waiting, running = iter(jobs), deque[tuple[Job, _Future]]()
    while True:
        for job in islice(waiting, _QUEUED_PER_WORKER * workers - len(running)):
            running.append((job, submit(job)))
        if not running:
            return
        job, future = running.popleft()
        try:
            yield future.result(JOB_DEADLINE)
        except BrokenProcessPool:
            running.appendleft((job, submit(job)))
        except TimeoutError:
            raise TailwatchError(f"no worker answered in {JOB_DEADLINE:g} s") from None


class _Processes:
    def __init__(self, workers: int) -> None:
        self._workers, self._restarts = workers, 0
        self._start()

    def map(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
        return _in_order(partial(self._submit, function), jobs, self._workers)

    def _start(self) -> None:
        self._others = set(multiprocessing.active_children())
        self._executor = ProcessPoolExecutor(self._workers, process.CONTEXT, _start_worker)

    def _submit(self, function: Callable[[Job], Result], job: Job) -> _Future:
        try:
            # The executor would pickle it on another thread, while this one may cache a property.
            return self._executor.submit(_run, pickle.dumps((function, job)))
        except BrokenProcessPool:
            self._restart()
            return self._submit(function, job)

    def _restart(self) -> None:
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            raise TailwatchError("worker processes keep dying: is memory short? Try --workers 1")
        self.close()
        self._start()

    def close(self) -> None:
        # Whatever is still running is no longer wanted.
        for worker in set(multiprocessing.active_children()) - self._others:
            worker.kill()
        self._executor.shutdown(cancel_futures=True)


class _Cluster:
    """Dask itself runs a dead worker's jobs again elsewhere."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler: it needs Dask: install tailwatch[cluster]") from None
        self._lost = distributed.KilledWorker, distributed.client.FutureCancelledError, OSError
        try:
            # A client given a malformed address would hang as the process ends.
            if not 0 < distributed.comm.get_address_host_port(address)[1] < 65_536:
                raise ValueError("a port is 1 to 65535")
            self._client = distributed.Client(
                address, timeout=_CONNECT_DEADLINE, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: cannot reach {address}: {error}") from None
        try:
            self._workers = self._count_threads(address)
        except BaseException:
            self.close()
            raise

    def _count_threads(self, address: str) -> int:
        """Refuses workers with another release, whose figures might differ."""
        try:
            self._client.wait_for_workers(1, timeout=_CONNECT_DEADLINE)
        except TimeoutError:
            raise InputError(f"--scheduler: {address} has no workers") from None
        ours = version("tailwatch")
        for worker, theirs in self._client.run(version, "tailwatch", on_error="return").items():
            if theirs != ours:
                found = theirs if isinstance(theirs, str) else "none"
                raise InputError(f"--scheduler: {worker} needs tailwatch {ours}, and has {found}")
        return max(1, int(sum(self._client.nthreads().values())))

    def map(self, function: Callable[[Job], Result], jobs: Iterable[Job], /) -> Iterator[Result]:
        submit = partial(self._client.submit, function, pure=False)
        try:
            yield from _in_order(submit, jobs, self._workers)
        except self._lost as error:
            raise TailwatchError(f"the cluster lost a job: {error}") from None

    def close(self) -> None:
        self._client.close(timeout=_CONNECT_DEADLINE)
